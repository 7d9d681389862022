"""Poses for the scans of a place that the walls do not show, from the known poses around them."""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.geometry import se2
from kbr_filter.geometry.se2 import between, compose, inverse
from kbr_filter.registration.chains import bridged
from kbr_filter.sensors.learner import Drives
from kbr_filter.sensors.lidar.beams import Laser, has_hits
from kbr_filter.sensors.lidar.kernel import LidarKernel
from kbr_filter.sensors.lidar.truth.correction import KEY_SPACING, correct
from kbr_filter.sensors.lidar.truth.moves import matched


def _chained(laser: Laser, scans: Drives, start: Array) -> Array:
    """The robot's poses, by matching each scan to the last keyframe."""
    mount, ranges = np.array([laser.x, laser.y, 0.0]), laser.ranges(scans.observations)
    poses, key, move = [start], 0, np.zeros(3)
    for row in range(1, len(ranges)):
        guesses = [move]
        if len(wheels := scans.increments[row]) and np.isfinite(wheels[[0, 1, 5]]).all():
            half = np.array([0.0, 0.0, wheels[5] / 2])
            guesses.insert(0, compose(half, np.array([wheels[0], wheels[1], half[2]])))
        origin = compose(poses[key], mount)
        starts = (between(origin, compose(compose(poses[-1], each), mount)) for each in guesses)
        edges, _ = matched(
            laser, ranges[[key, row]], np.array([[0, 1]]), *(s[None] for s in starts)
        )
        poses.append(compose(compose(origin, edges.moves[0]), inverse(mount)))
        move = between(poses[-2], poses[-1])
        if np.hypot(*edges.moves[0, :2]) + abs(edges.moves[0, 2]) > 2 * KEY_SPACING:
            key = row
    return np.array(poses)


def located(kernel: LidarKernel, drive: Drives, truth: Array | None) -> Array:
    """The drive's states where the scans fit the walls, with the gaps between them bridged.

    What is still unknown then is taken from the `truth`, which the scans correct first.
    """
    states, axes = drive.states.copy(), kernel.axes
    for row in np.flatnonzero(np.isfinite(states[:, 0])):
        scan = kernel.read(drive.observations[row])
        if scan is not None and kernel.score(scan, states[row : row + 1]).novelty[0] >= 1:
            states[row] = np.nan
    laser = max(kernel.lasers, key=lambda each: np.isfinite(each.ranges(drive.observations)).sum())
    rows = np.flatnonzero(has_hits([laser], drive.observations))
    known, poses = np.flatnonzero(np.isfinite(states[rows, 0])), states[:, axes]

    def chain(some: Array, start: Array) -> Array:
        scans = drive.take(rows[some])
        return _chained(laser.placed_by(scans.observations[0]), scans, start)

    poses[rows] = bridged(se2, poses[rows], drive.logs[rows], chain)
    if truth is not None and len(known):
        given = np.flatnonzero(np.isfinite(truth[:, 0]))
        if (is_open := np.isnan(poses[given, 0])).any():
            laser, rough = laser.placed_by(drive.observations[rows[0]]), truth[:, axes]
            _, correction = correct(laser, laser, drive._replace(states=rough).take(given), True)
            poses[given[is_open]] = correction.states[is_open]
    return poses[:, np.argsort(axes)]

"""Poses for the scans of a place that the walls do not show, from the known poses around them."""

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.sensors.kernel import Drives
from kbr_filter.sensors.lidar.fans import Fan, has_hits
from kbr_filter.sensors.lidar.kernel import LidarKernel
from kbr_filter.sensors.lidar.planar import between, compose, difference, inverted
from kbr_filter.sensors.lidar.truth.correction import KEY_SPACING, correct
from kbr_filter.sensors.lidar.truth.moves import matched

# A chain of matches must meet the next known pose: within so many metres and radians, and so many
# more for each metre of its way, up to a way of LONGEST_CREDIT.
CLOSURE, CLOSURE_PER_METRE, LONGEST_CREDIT = np.array([0.1, 0.03]), np.array([0.01, 0.001]), 40.0


def _chained(fan: Fan, scans: Drives, start: Array) -> Array:
    """The robot's poses, by matching each scan to the last key scan."""
    mount, ranges = np.array([fan.x, fan.y, 0.0]), fan.ranges(scans.observations)
    poses, key, move = [start], 0, np.zeros(3)
    for row in range(1, len(ranges)):
        guesses = [move]
        if len(wheels := scans.increments[row]) and np.isfinite(wheels[[0, 1, 5]]).all():
            half = np.array([0.0, 0.0, wheels[5] / 2])
            guesses.insert(0, compose(half, np.array([wheels[0], wheels[1], half[2]])))
        origin = compose(poses[key], mount)
        starts = (between(origin, compose(compose(poses[-1], each), mount)) for each in guesses)
        edges, _ = matched(fan, ranges[[key, row]], np.array([[0, 1]]), *(s[None] for s in starts))
        poses.append(compose(compose(origin, edges.moves[0]), inverted(mount)))
        move = between(poses[-2], poses[-1])
        if np.hypot(*edges.moves[0, :2]) + abs(edges.moves[0, 2]) > 2 * KEY_SPACING:
            key = row
    return np.array(poses)


def _bridge(fan: Fan, scans: Drives, start: Array, end: Array) -> Array:
    """From `start` to `end`, with the chain's miss spread along it; NaN if that is too large."""
    poses = _chained(fan.placed_by(scans.observations[0]), scans, start)
    way = np.cumsum(np.r_[0, np.abs(difference(poses[1:], poses[:-1])).sum(axis=1) + 1e-9])
    miss = difference(end, poses[-1])
    allowed = CLOSURE + CLOSURE_PER_METRE * min(way[-1], LONGEST_CREDIT)
    if (np.array([np.hypot(*miss[:2]), abs(miss[2])]) > allowed).any():
        return np.full(poses.shape, np.nan)
    from_end = compose(end, between(poses[-1], poses))
    return poses + difference(from_end, poses) * (way / way[-1])[:, None]


def located(kernel: LidarKernel, drive: Drives, truth: Array | None) -> Array:
    """The drive's states where the scans fit the walls, with the gaps between them bridged.

    What is still unknown then is taken from the `truth`, which the scans correct first.
    """
    states, axes = drive.states.copy(), kernel.axes
    for row in np.flatnonzero(np.isfinite(states[:, 0])):
        hits = kernel.read(drive.observations[row])
        if hits is not None and kernel.score(hits, states[row : row + 1]).novelty[0] >= 1:
            states[row] = np.nan
    fan = max(kernel.fans, key=lambda each: np.isfinite(each.ranges(drive.observations)).sum())
    rows = np.flatnonzero(has_hits([fan], drive.observations))
    known, poses = np.flatnonzero(np.isfinite(states[rows, 0])), states[:, axes]
    for gap in np.flatnonzero(np.diff(known) > 1):
        own = rows[known[gap] : known[gap + 1] + 1]
        poses[own[1:-1]] = _bridge(fan, drive.take(own), poses[own[0]], poses[own[-1]])[1:-1]
    if truth is not None and len(known):
        given = np.flatnonzero(np.isfinite(truth[:, 0]))
        if (is_open := np.isnan(poses[given, 0])).any():
            fan, rough = fan.placed_by(drive.observations[rows[0]]), truth[:, axes]
            _, correction = correct(fan, fan, drive._replace(states=rough).take(given), True)
            poses[given[is_open]] = correction.states[is_open]
    return poses[:, np.argsort(axes)]

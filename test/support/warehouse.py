"""A simulated warehouse, whose aisles look alike and whose pallets come and go."""

from itertools import pairwise

import numpy as np
from building import cast

from kbr_filter import Run
from kbr_filter.inference.spaces import wrap

ROWS, SLOTS, PERIOD, SPEED, TURN_RATE = 4, 16, 0.25, 1.2, 1.2
ALL_ROUND = np.radians(np.arange(-180, 180, 2.0))
# Through every aisle, and round the outside.
SURVEY = [(2, 2), (28, 2), (28, 6), (2, 6), (2, 10), (28, 10), (28, 14), (2, 14), (2, 19), (28, 19)]
SURVEY += [(28, 2), (2, 2), (2, 19)]
ERRAND = [(12, 10.2), (27.8, 10.1), (27.8, 6.2), (2.2, 6.1), (2.2, 14.1), (15, 14.2)]


def box(x, y, width, depth):
    return list(pairwise([(x, y), (x + width, y), (x + width, y + depth), (x, y + depth), (x, y)]))


def stock(seed, share=0.75):
    """Which slots hold a pallet."""
    return np.random.default_rng(seed).random((ROWS, SLOTS)) < share


def restocked(before, seed, share):
    return before ^ (np.random.default_rng(seed).random(before.shape) < share)


def walls(stocked):
    lines = box(0, 0, 30, 22)
    for row, slot in zip(*np.nonzero(stocked), strict=True):
        lines += box(4.2 + 1.375 * slot, 3.5 + 4 * row, 1.0, 1.2)
    for row, post in np.ndindex(ROWS, SLOTS // 2 + 1):
        for y in (3.4, 4.7):
            lines += box(3.96 + 2.75 * post, y + 4 * row, 0.1, 0.1)
    return np.array(lines, float)


def poses_along(corners):
    """Straight from corner to corner, with a turn on the spot at each."""
    poses, heading = [], None
    for start, end in pairwise(np.array(corners) @ [1, 1j]):
        ahead = np.angle(end - start)
        turn = 0.0 if heading is None else wrap(ahead - heading)
        for left in np.linspace(1, 0, int(np.ceil(abs(turn) / TURN_RATE / PERIOD)), endpoint=False):
            poses.append((start.real, start.imag, ahead - left * turn))
        places = np.linspace(start, end, round(abs(end - start) / SPEED / PERIOD), endpoint=False)
        poses, heading = poses + [(each.real, each.imag, ahead) for each in places], ahead
    return np.column_stack([np.array(poses)[:, :2], wrap(np.array(poses)[:, 2])])


def drive(corners, stocked, seed=0, reach=12.0):
    poses, generator, lines = poses_along(corners), np.random.default_rng(seed), walls(stocked)
    ranges = generator.normal([cast(pose, ALL_ROUND, lines) for pose in poses], 0.01)
    places, heading = poses[:, :2] @ [1, 1j], np.unwrap(poses[:, 2])
    steps = (
        np.diff(places) * np.exp(-1j * heading[:-1]) * generator.normal(1.01, 0.02, len(poses) - 1)
    )
    yaw = np.cumsum([0, *generator.normal(np.diff(heading), 0.003)])
    wheels = np.cumsum([0, *(steps * np.exp(1j * yaw[:-1]))])
    odometry = np.column_stack([wheels.real, wheels.imag, wrap(yaw)])
    t = PERIOD * np.arange(len(poses))
    return Run(poses, np.where(ranges < reach, ranges, np.nan), t=t, motion=odometry)

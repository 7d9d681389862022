"""Poses of seven values, applied to points and to each other."""

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.compiled.manifold import minus, plus, rotation_matrix
from kbr_filter.sensors import rigid
from kbr_filter.sensors.cloud.matching import KINDS, LEVER

_FIRST = np.zeros(1, np.int64)
# The tangent axes of a planar pose, and the others.
PLANAR_AXES, TILT_AXES = [0, 1, 5], [2, 3, 4]


def turn_of(pose: Array) -> Array:
    return rotation_matrix(tuple(pose[3:].tolist()))


def placed(pose: Array, points: Array) -> Array:
    return points @ turn_of(pose).T + pose[:3]


def compose(first: Array, second: Array) -> Array:
    return np.array(rigid.compose(first.tolist(), second.tolist()))


def between(start: Array, end: Array) -> Array:
    """`end` in the frame of `start`."""
    return np.array(rigid.compose(rigid.invert(start.tolist()), end.tolist()))


def step_between(start: Array, end: Array) -> Array:
    return minus(np.array([end]), _FIRST, np.array(start), KINDS)[:, 0]


def stepped(pose: Array, step: Array) -> Array:
    plus(moved := np.array(pose), np.array(step), KINDS)
    return moved


def size_of(steps: Array) -> Array:
    """About how far steps (..., 6), in voxels, move a scan's points."""
    return np.linalg.norm(steps * [1, 1, 1, LEVER, LEVER, LEVER], axis=-1)

"""Planar poses (..., 3) as x, y and yaw, composed and compared."""

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.inference.spaces import wrap


def _turned(poses: Array, angles: Array) -> Array:
    cos, sin, x, y = np.cos(angles), np.sin(angles), poses[..., 0], poses[..., 1]
    return np.stack(np.broadcast_arrays(cos * x - sin * y, sin * x + cos * y, poses[..., 2]), -1)


def _wrapped(poses: Array) -> Array:
    poses[..., 2] = wrap(poses[..., 2])
    return poses


def compose(first: Array, second: Array) -> Array:
    """`second`, which is given in the frame of `first`."""
    return _wrapped(first + _turned(second, first[..., 2]))


def between(origin: Array, poses: Array) -> Array:
    """`poses` in the frame of `origin`."""
    return _turned(difference(poses, origin), -origin[..., 2])


def inverted(poses: Array) -> Array:
    return between(poses, np.zeros(3))


def difference(poses: Array, others: Array) -> Array:
    return _wrapped(poses - others)


def rotations(angles: Array) -> Array:
    """Matrices (n, 3, 3) that turn x and y, and keep the yaw."""
    return _turned(np.eye(3), angles[:, None]).transpose(0, 2, 1)


def levers(arms: Array) -> Array:
    """How a pose at the end of each arm (n, 2 or more) moves with the pose at its start."""
    jacobians = np.tile(np.eye(3), (len(arms), 1, 1))
    jacobians[:, 0, 2], jacobians[:, 1, 2] = -arms[:, 1], arms[:, 0]
    return jacobians


def as_points(poses: Array) -> Array:
    """For a k-d tree, in which a radian counts as about a metre."""
    return np.column_stack([poses[:, :2], np.cos(poses[:, 2]), np.sin(poses[:, 2])])

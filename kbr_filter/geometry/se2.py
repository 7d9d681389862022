"""Planar poses (..., 3): x, y and yaw. `se3` has the same operations.

A step (..., 3) moves a pose and then turns it in place, along the fixed axes.
"""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.inference.spaces import wrap

IDENTITY = (0.0, 0.0, 0.0)
# The sizes of a step, and of its part that is a move.
STEP, PLACE = 3, 2


def _turned(poses: Array, angles: Array) -> Array:
    cos, sin, x, y = np.cos(angles), np.sin(angles), poses[..., 0], poses[..., 1]
    return np.stack(np.broadcast_arrays(cos * x - sin * y, sin * x + cos * y, poses[..., 2]), -1)


def plus(poses: Array, steps: Array) -> Array:
    moved = poses + steps
    moved[..., 2] = wrap(moved[..., 2])
    return moved


def minus(poses: Array, origins: Array) -> Array:
    """The steps from the `origins` to the poses."""
    return plus(poses, -origins)


def compose(first: Array, second: Array) -> Array:
    """`second`, which is given in the frame of `first`."""
    return plus(first, _turned(second, first[..., 2]))


def between(origin: Array, poses: Array) -> Array:
    """`poses` in the frame of `origin`."""
    return _turned(minus(poses, origin), -origin[..., 2])


def inverse(poses: Array) -> Array:
    return between(poses, np.zeros(3))


def apply(poses: Array, points: Array) -> Array:
    """Points (n, 2), which are given in the frame of one pose, or each in its own."""
    turned = (points @ [1, 1j]) * np.exp(1j * poses[..., 2])
    return np.column_stack([turned.real, turned.imag]) + poses[..., :2]


def at_twist(twist: Array, times: Array) -> Array:
    """The poses after those seconds at a steady body velocity."""
    ways = complex(*twist[:2]) * times * np.exp(0.5j * twist[2] * times)
    return np.column_stack([ways.real, ways.imag, twist[2] * times])


def twist_of(move: Array, seconds: float) -> Array:
    """The steady body velocity that makes this move."""
    return _turned(move, -move[2] / 2) / seconds


def rotations(poses: Array) -> Array:
    """Matrices (n, 3, 3) that turn a step from each pose's own axes to the fixed ones."""
    return _turned(np.eye(3), poses[:, 2:]).transpose(0, 2, 1)


def levers(arms: Array) -> Array:
    """How a pose at the end of each arm (n, 2 or more) moves with the pose at its start."""
    jacobians = np.tile(np.eye(3), (len(arms), 1, 1))
    jacobians[:, 0, 2], jacobians[:, 1, 2] = -arms[:, 1], arms[:, 0]
    return jacobians


def as_points(poses: Array) -> Array:
    """For a k-d tree, in which a radian counts as about a metre."""
    return np.column_stack([poses[:, :2], np.cos(poses[:, 2]), np.sin(poses[:, 2])])

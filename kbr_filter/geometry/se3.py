"""Poses (..., 7) in space: x, y, z, qx, qy, qz, qw. `se2` has the same operations.

A step (..., 6) moves a pose and then turns it in place, along the fixed axes. The sums are written
out by component. One pose then takes plain floats, which is far quicker than numpy or scipy.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array

Floats = Sequence[float] | Array
IDENTITY = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)
# The sizes of a step, and of its part that is a move.
STEP, PLACE = 6, 3
# A step's axes that a planar pose has, and the others.
PLANAR_AXES, TILT_AXES = [0, 1, 5], [2, 3, 4]
_CROSS = np.cross(np.eye(3)[None], np.eye(3)[:, None]).reshape(3, 9)


def _parts(values: Floats) -> Any:
    if not isinstance(values, np.ndarray):
        return values
    return values.tolist() if values.ndim == 1 else np.moveaxis(values, -1, 0)


def _joined(*parts: Any) -> Array:
    if isinstance(parts[0], float) and isinstance(parts[-1], float):
        return np.array(parts)
    return np.stack(np.broadcast_arrays(*parts), axis=-1).astype(float, copy=False)


def product(a: Any, b: Any) -> tuple[Any, Any, Any, Any]:
    """Of two quaternions, each as its four components."""
    return (
        a[3] * b[0] + a[0] * b[3] + a[1] * b[2] - a[2] * b[1],
        a[3] * b[1] - a[0] * b[2] + a[1] * b[3] + a[2] * b[0],
        a[3] * b[2] + a[0] * b[1] - a[1] * b[0] + a[2] * b[3],
        a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2],
    )


def _conjugate(quaternion: Any) -> tuple[Any, ...]:
    return -quaternion[0], -quaternion[1], -quaternion[2], quaternion[3]


def _turned(quaternion: Any, vector: Any) -> tuple[Any, ...]:
    (i, j, k, w), (x, y, z) = quaternion, vector
    a, b, c = 2 * (j * z - k * y), 2 * (k * x - i * z), 2 * (i * y - j * x)
    return x + w * a + j * c - k * b, y + w * b + k * a - i * c, z + w * c + i * b - j * a


def _exponential(x: Any, y: Any, z: Any) -> tuple[Any, ...]:
    half = (x * x + y * y + z * z) ** 0.5 / 2 + 1e-300
    scale = np.sin(half) / (2 * half)
    return x * scale, y * scale, z * scale, np.cos(half)


def _logarithm(x: Any, y: Any, z: Any, w: Any) -> tuple[Any, ...]:
    sine = (x * x + y * y + z * z) ** 0.5 + 1e-300
    scale = np.copysign(2 * np.arctan2(sine, abs(w)) / sine, w)
    return x * scale, y * scale, z * scale


def plus(poses: Floats, steps: Floats) -> Array:
    (x, y, z, *turn), (dx, dy, dz, *axis) = _parts(poses), _parts(steps)
    return _joined(x + dx, y + dy, z + dz, *product(_exponential(*axis), turn))


def minus(poses: Floats, origins: Floats) -> Array:
    """The steps from the `origins` to the poses."""
    (x, y, z, *turn), (x0, y0, z0, *start) = _parts(poses), _parts(origins)
    return _joined(x - x0, y - y0, z - z0, *_logarithm(*product(turn, _conjugate(start))))


def compose(first: Floats, second: Floats) -> Array:
    """`second`, which is given in the frame of `first`."""
    (x, y, z, *turn), other = _parts(first), _parts(second)
    dx, dy, dz = _turned(turn, other[:3])
    return _joined(x + dx, y + dy, z + dz, *product(turn, other[3:]))


def between(origin: Floats, poses: Floats) -> Array:
    """`poses` in the frame of `origin`."""
    (x0, y0, z0, *start), (x, y, z, *turn) = _parts(origin), _parts(poses)
    back = _conjugate(start)
    return _joined(*_turned(back, (x - x0, y - y0, z - z0)), *product(back, turn))


def inverse(poses: Floats) -> Array:
    return between(poses, IDENTITY)


def matrix(poses: Floats) -> Array:
    """Their rotations (..., 3, 3)."""
    turn = _parts(poses)[3:]
    columns = [_joined(*_turned(turn, axis)) for axis in np.eye(3).tolist()]
    return np.stack(columns, axis=-1)


def apply(poses: Floats, points: Array) -> Array:
    """Points (n, 3), which are given in the frame of one pose, or each in its own."""
    poses = np.asarray(poses)
    if poses.ndim == 1:
        return points @ matrix(poses).T + poses[:3]
    return _joined(*_turned(_parts(poses[:, 3:]), _parts(points))) + poses[:, :3]


def at_twist(twist: Array, times: Array) -> Array:
    """The poses after those seconds at a steady body velocity."""
    steps = times[:, None] * twist
    steps[:, :3] += times[:, None] ** 2 / 2 * np.cross(twist[3:], twist[:3])
    return plus(IDENTITY, steps)


def twist_of(move: Floats, seconds: float) -> Array:
    """The steady body velocity that makes this move."""
    parts = _parts(move)
    x, y, z = _logarithm(*parts[3:])
    return _joined(*_turned(_exponential(-x / 2, -y / 2, -z / 2), parts[:3]), x, y, z) / seconds


def rotations(poses: Array) -> Array:
    """Matrices (n, 6, 6) that turn a step from each pose's own axes to the fixed ones."""
    both = np.zeros((len(poses), 6, 6))
    both[:, :3, :3] = both[:, 3:, 3:] = matrix(poses)
    return both


def levers(arms: Array) -> Array:
    """How a pose at the end of each arm (n, 3 or more) moves with the pose at its start."""
    jacobians = np.tile(np.eye(6), (len(arms), 1, 1))
    jacobians[:, :3, 3:] = -skew(arms[:, :3])
    return jacobians


def skew(vectors: Array) -> Array:
    """The matrices (..., 3, 3) of their cross products. numpy's own takes five times as long."""
    return (vectors @ _CROSS).reshape(*vectors.shape, 3)


def unit(pose: Floats) -> Array | None:
    """With a unit quaternion; None if it is no pose."""
    x, y, z, *turn = _parts(pose)
    if not math.isfinite(x + y + z + (norm := math.hypot(*turn))) or norm < 1e-6:
        return None
    return np.array([x, y, z, *(value / norm for value in turn)])


def from_planar(poses: Floats) -> Array:
    x, y, yaw = _parts(np.asarray(poses, float))
    return _joined(x, y, 0.0, 0.0, 0.0, np.sin(yaw / 2), np.cos(yaw / 2))


def to_planar(poses: Floats) -> Array:
    x, y, _, i, j, k, w = _parts(poses)
    return _joined(x, y, np.arctan2(2 * (w * k + i * j), w * w + i * i - j * j - k * k))


def from_matrix(turn: Array, place: Floats = IDENTITY[:3]) -> Array:
    """The pose with that rotation matrix."""
    (a, b, c), (d, e, f), (g, h, i) = turn.tolist()
    options = (
        (1 + a - e - i, b + d, c + g, h - f),
        (b + d, 1 - a + e - i, f + h, c - g),
        (c + g, f + h, 1 - a - e + i, d - b),
        (h - f, c - g, d - b, 1 + a + e + i),
    )
    best = options[max(range(4), key=lambda at: options[at][at])]
    return np.array([*place, *(value / math.hypot(*best) for value in best)])

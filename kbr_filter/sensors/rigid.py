"""Poses as seven floats (x, y, z, qx, qy, qz, qw). For one pose this is far quicker than scipy."""

import math
from collections.abc import Sequence
from typing import Any

Floats = Sequence[float]


def multiply(first: Floats, second: Floats) -> list[float]:
    """The product of two quaternions."""
    ax, ay, az, aw = first
    bx, by, bz, bw = second
    return [
        aw * bx + ax * bw + ay * bz - az * by,
        aw * by - ax * bz + ay * bw + az * bx,
        aw * bz + ax * by - ay * bx + az * bw,
        aw * bw - ax * bx - ay * by - az * bz,
    ]


def conjugate(quaternion: Floats) -> list[float]:
    x, y, z, w = quaternion
    return [-x, -y, -z, w]


def rotate(quaternion: Floats, vector: Floats) -> list[float]:
    return multiply(multiply(quaternion, [*vector, 0.0]), conjugate(quaternion))[:3]


def compose(first: Floats, second: Floats) -> list[float]:
    moved = rotate(first[3:], second[:3])
    place = [start + step for start, step in zip(first[:3], moved, strict=True)]
    return place + multiply(first[3:], second[3:])


def invert(pose: Floats) -> list[float]:
    back = conjugate(pose[3:])
    return [-value for value in rotate(back, pose[:3])] + back


def unit(pose: Floats) -> Floats | None:
    """With a unit quaternion; None if it is no pose."""
    norm = math.hypot(*pose[3:])
    if not math.isfinite(sum(pose)) or norm < 1e-6:
        return None
    return [*pose[:3], *(value / norm for value in pose[3:])]


def blend(start: Floats, end: Floats, share: float) -> Floats:
    """The pose `share` of the way between two near ones."""
    if sum(a * b for a, b in zip(start[3:], end[3:], strict=True)) < 0:
        end = [*end[:3], *(-value for value in end[3:])]
    return unit([a + share * (b - a) for a, b in zip(start, end, strict=True)]) or start


def from_planar(x: float, y: float, yaw: float) -> list[float]:
    return [x, y, 0.0, 0.0, 0.0, math.sin(yaw / 2), math.cos(yaw / 2)]


def from_matrix(matrix: Any) -> list[float]:
    """A rotation matrix's quaternion."""
    (a, b, c), (d, e, f), (g, h, i) = matrix.tolist()
    options = (
        (1 + a - e - i, b + d, c + g, h - f),
        (b + d, 1 - a + e - i, f + h, c - g),
        (c + g, f + h, 1 - a - e + i, d - b),
        (h - f, c - g, d - b, 1 + a + e + i),
    )
    best = options[max(range(4), key=lambda at: options[at][at])]
    return [value / math.hypot(*best) for value in best]


def yaw_of(quaternion: Floats) -> float:
    x, y, z, w = quaternion
    return math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)


def twist_between(start: Floats, end: Floats, dt: float) -> list[float]:
    """The mean linear and angular velocity, in the body's frame halfway between two poses."""
    step = compose(invert(start), end)
    *axis, w = step[3:] if step[6] >= 0 else [-value for value in step[3:]]
    sine = math.hypot(*axis)
    per_axis = 2 * math.atan2(sine, w) / sine if sine > 0 else 0.0
    half_turn = [value / math.hypot(sine, w + 1) for value in (*axis, w + 1)]
    travel = rotate(conjugate(half_turn), step[:3])
    return [value / dt for value in (*travel, *(per_axis * value for value in axis))]

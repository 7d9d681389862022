"""What a stored frame's columns would look like from another planar pose.

Each column has one depth, so it is a point of the plane. Seen from elsewhere it lands in another
column. That covers a turn, a step ahead and a step aside.
"""

import math
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled, inlined
from kbr_filter.sensors.camera.cells import COLUMNS, LIFTS, Codes, column_products

# Live columns are interpolated to this many slots each, between two that mean out of view.
FINE = 4
SLOTS = FINE * COLUMNS + 2
_PLACES = np.clip((np.arange(SLOTS - 2) + 0.5) / FINE - 0.5, 0, COLUMNS - 1)
# The natural cubic spline is the interpolant of the kernel |x|³, with a linear trend.
_KNOTS = np.arange(COLUMNS)
_AT_KNOTS, _AT_PLACES = (
    np.vstack([np.abs(each - _KNOTS[:, None]) ** 3, each**0, each]) for each in (_KNOTS, _PLACES)
)
_SYSTEM = np.c_[_AT_KNOTS, np.pad(_AT_KNOTS[COLUMNS:].T, ((0, 2), (0, 0)))]
_INTERPOLATION = np.ascontiguousarray(np.linalg.solve(_SYSTEM, _AT_PLACES)[:COLUMNS])
# A camera's x and y, and the cosine and sine of where it looks.
Eye = tuple[float, float, float, float]


class Lens(NamedTuple):
    """Radians per cell at the centre, signed; the camera's yaw on the robot; and its projection."""

    turn: float
    mount: float
    is_pinhole: bool

    @property
    def bearings(self) -> Array:
        """Of the columns, from the robot's heading."""
        angles = -self.turn * (np.arange(COLUMNS) - (COLUMNS - 1) / 2)
        return self.mount + (np.arctan(angles) if self.is_pinhole else angles)


@compiled
def _slot_weights(gram: Array) -> Array:
    """The matrix (COLUMNS, SLOTS) from a frame's columns to its slots, scaled to a unit frame.

    `gram` holds the products of its columns. A blend of two columns is shorter than either,
    which would draw matches to whole cells.
    """
    mixed, trace = np.zeros((COLUMNS, SLOTS - 2)), 1.0
    for i in range(COLUMNS):
        trace += gram[i, i]
        for j in range(COLUMNS):
            for slot in range(SLOTS - 2):
                mixed[i, slot] += gram[i, j] * _INTERPOLATION[j, slot]
    weights = np.zeros((COLUMNS, SLOTS), np.float32)
    for slot in range(SLOTS - 2):
        square, left = 0.0, min(int(_PLACES[slot]), COLUMNS - 2)
        for i in range(COLUMNS):
            square += _INTERPOLATION[i, slot] * mixed[i, slot]
        length = math.sqrt(gram[left, left] / trace)
        length += (_PLACES[slot] - left) * (math.sqrt(gram[left + 1, left + 1] / trace) - length)
        gain = length / math.sqrt(max(square, 1.0))
        for i in range(COLUMNS):
            weights[i, slot + 1] = gain * _INTERPOLATION[i, slot]
    return weights


@compiled
def slot_tables(live: Array, codes: Codes, rows: Array, lifts: Array) -> Array:
    """Each stored column's share of the cosine, were it to land in each slot: (n, COLUMNS, SLOTS).

    `live` is `lifted`, and `lifts` are −1, 0 or 1 for each of the n `rows`.
    """
    tables = np.zeros((len(rows), COLUMNS, SLOTS), np.float32)
    for lift in range(LIFTS):
        own = np.nonzero(lifts == lift - 1)[0]
        if not len(own):
            continue
        weights = _slot_weights(column_products(live[lift], live, np.full(1, lift))[0])
        products = column_products(live[lift], codes.bytes, rows[own])
        for n in range(len(own)):
            scale = np.float32(codes.scales[rows[own[n]]])
            for column in range(COLUMNS):
                _blend(tables[own[n], column], products[n, column], weights, scale)
    return tables


@inlined
def _blend(slots: Array, products: Array, weights: Array, scale: np.float32) -> None:
    for other in range(0, COLUMNS, 4):
        a, b = scale * products[other], scale * products[other + 1]
        c, d = scale * products[other + 2], scale * products[other + 3]
        for slot in range(SLOTS):
            near = a * weights[other, slot] + b * weights[other + 1, slot]
            slots[slot] += near + c * weights[other + 2, slot] + d * weights[other + 3, slot]


@compiled
def column_points(bearings: Array, poses: Array, inverse_depth: Array) -> Array:
    """Columns seen from poses (n, 3), at inverse depths (n, COLUMNS), as homogeneous points.

    The result is (n, 3, COLUMNS). `bearings` are the `Lens`'s.
    """
    points, ahead, left = np.empty((len(poses), 3, COLUMNS)), np.cos(bearings), np.sin(bearings)
    for n in range(len(poses)):
        cos, sin = math.cos(poses[n, 2]), math.sin(poses[n, 2])
        for c in range(COLUMNS):
            points[n, 0, c] = cos * ahead[c] - sin * left[c] + inverse_depth[n, c] * poses[n, 0]
            points[n, 1, c] = sin * ahead[c] + cos * left[c] + inverse_depth[n, c] * poses[n, 1]
            points[n, 2, c] = inverse_depth[n, c]
    return points


@inlined
def _angle(y: float, x: float) -> float:
    """`atan2` to within 2e-5, by Abramowitz and Stegun's 4.4.47, in a form that is vectorised."""
    is_steep = abs(y) > abs(x)
    ratio = (abs(x) if is_steep else abs(y)) / ((abs(y) if is_steep else abs(x)) + 1e-300)
    s = ratio * ratio
    angle = ratio * (0.999866 + s * (-0.3302995 + s * (0.180141 + s * (-0.085133 + s * 0.0208351))))
    angle = math.pi / 2 - angle if is_steep else angle
    return math.copysign(math.pi - angle if x < 0 else angle, y)


@compiled
def _land(points: Array, frame: int, eye: Eye, lens: Lens, slots: Array) -> None:
    """Write where a frame's columns land as seen from the `eye`, with 0 for out of view."""
    (at_x, at_y, cos, sin), per_radian, own = eye, FINE / lens.turn, np.uint64(frame)
    for c in range(len(slots)):
        x = points[own, 0, c] - points[own, 2, c] * at_x
        y = points[own, 1, c] - points[own, 2, c] * at_y
        ahead, left = cos * x + sin * y, cos * y - sin * x
        bearing = left / max(ahead, 1e-3) if lens.is_pinhole else _angle(left, ahead)
        place = FINE * COLUMNS / 2 + 1 - bearing * per_radian
        slots[c] = np.int32(place if (place >= 1) & (place < SLOTS - 1) else 0.0)


@inlined
def _eye(pose: Array, lens: Lens) -> Eye:
    return pose[0], pose[1], math.cos(pose[2] + lens.mount), math.sin(pose[2] + lens.mount)


@compiled
def slots_of(points: Array, poses: Array, lens: Lens) -> Array:
    """Where n frames' `column_points` land as seen from poses (m, 3): (m, n, COLUMNS)."""
    slots = np.empty((len(poses), len(points), COLUMNS), np.int32)
    for m in range(len(poses)):
        eye = _eye(poses[m], lens)
        for n in range(len(points)):
            _land(points, n, eye, lens, slots[m, n])
    return slots


@compiled
def warped_cosines(
    poses: Array, frames: Array, tables: Array, points: Array, lens: Lens
) -> tuple[Array, Array]:
    """For each pose (n, 3) and its `frames` (n, k): the cosine, and the share that is in view."""
    cosines, shares = np.empty(frames.shape), np.empty(frames.shape)
    slots = np.empty(points.shape[2], np.int32)
    for n in range(len(poses)):
        eye = _eye(poses[n], lens)
        for k in range(frames.shape[1]):
            _land(points, frames[n, k], eye, lens, slots)
            frame, total, seen = np.uint64(frames[n, k]), np.float32(0), 0
            for c in range(COLUMNS):
                total += tables[frame, c, np.uint64(slots[c])]
                seen += slots[c] > 0
            cosines[n, k], shares[n, k] = total, seen / COLUMNS
    return cosines, shares

"""What a stored frame's columns would look like from another planar pose.

Each column has one depth, so it is a point of the plane. Seen from elsewhere it lands in another
column. That covers a turn, a step ahead and a step aside.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from kbr_filter.arrays import Array
from kbr_filter.compiled.jit import compiled, inlined
from kbr_filter.sensors.camera.cells import COLUMNS, column_products

# Live columns are interpolated to this many slots each, between two that mean out of view.
FINE = 4
SLOTS = FINE * COLUMNS + 2
_PLACES = np.clip((np.arange(SLOTS - 2) + 0.5) / FINE - 0.5, 0, COLUMNS - 1)
_INTERPOLATION = CubicSpline(np.arange(COLUMNS), np.eye(COLUMNS), bc_type="natural")(_PLACES).T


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


def _slot_weights(live: Array) -> Array:
    """The matrix (COLUMNS, SLOTS) from a frame's columns to its slots, scaled to a unit frame.

    A blend of two columns is shorter than either, which would draw matches to whole cells.
    """
    gram = column_products(live, live)
    blended = np.sqrt(np.maximum(np.sum(_INTERPOLATION * (gram @ _INTERPOLATION), axis=0), 1))
    lengths = np.interp(_PLACES, np.arange(COLUMNS), np.sqrt(gram.diagonal() / (gram.trace() + 1)))
    weights = np.zeros((COLUMNS, SLOTS), np.float32)
    weights[:, 1:-1] = _INTERPOLATION * (lengths / blended)
    return weights


def slot_tables(live: Array, stored: Array, scales: Array, lifts: Array) -> Array:
    """Each stored column's share of the cosine, were it to land in each slot: (n, COLUMNS, SLOTS).

    `live` is `lifted`, and `lifts` are −1, 0 or 1 for each of the n `stored` frames.
    """
    tables = np.empty((len(stored), COLUMNS, SLOTS), np.float32)
    for lift in np.unique(lifts).astype(int):
        rows = np.flatnonzero(lifts == lift)
        products = np.array([column_products(live[lift + 1], stored[row]) for row in rows])
        tables[rows] = products @ _slot_weights(live[lift + 1])
    return tables * scales.astype(np.float32)[:, None, None]


def column_points(lens: Lens, poses: Array, nearness: Array) -> Array:
    """Columns seen from poses (..., 3), at inverse depths, as homogeneous (..., COLUMNS, 3)."""
    angles = poses[..., 2:] + lens.bearings
    parts = np.cos(angles) + nearness * poses[..., :1], np.sin(angles) + nearness * poses[..., 1:2]
    return np.stack(np.broadcast_arrays(*parts, nearness), axis=-1).astype(np.float64)


@inlined
def _slot(ahead: float, left: float, lens: Lens) -> int:
    bearing = left / max(ahead, 1e-3) if lens.is_pinhole else math.atan2(left, ahead)
    place = FINE * (COLUMNS / 2 - bearing / lens.turn) + 1
    return int(place) if 1 <= place < SLOTS - 1 else 0


@compiled
def slots_of(points: Array, poses: Array, lens: Lens) -> Array:
    """Where points (n, 3) land as seen from poses (m, 3): (m, n), with 0 for out of view."""
    slots = np.empty((len(poses), len(points)), np.int64)
    for m in range(len(poses)):
        cos, sin = math.cos(poses[m, 2] + lens.mount), math.sin(poses[m, 2] + lens.mount)
        for n in range(len(points)):
            x, y = (
                points[n, 0] - points[n, 2] * poses[m, 0],
                points[n, 1] - points[n, 2] * poses[m, 1],
            )
            slots[m, n] = _slot(cos * x + sin * y, cos * y - sin * x, lens)
    return slots


@compiled
def warped_cosines(
    poses: Array, frames: Array, tables: Array, points: Array, lens: Lens
) -> tuple[Array, Array]:
    """For each pose (n, 3) and its `frames` (n, k): the cosine, and the share that is in view."""
    cosines, shares = np.empty(frames.shape), np.empty(frames.shape)
    for n in range(len(poses)):
        cos, sin = math.cos(poses[n, 2] + lens.mount), math.sin(poses[n, 2] + lens.mount)
        for k in range(frames.shape[1]):
            frame, total, seen = frames[n, k], 0.0, 0
            for c in range(COLUMNS):
                x = points[frame, c, 0] - points[frame, c, 2] * poses[n, 0]
                y = points[frame, c, 1] - points[frame, c, 2] * poses[n, 1]
                slot = _slot(cos * x + sin * y, cos * y - sin * x, lens)
                total += tables[frame, c, slot]
                seen += slot > 0
            cosines[n, k], shares[n, k] = total, seen / COLUMNS
    return cosines, shares

"""Scan matching in 3-D: Gauss-Newton steps on the points' distances from the planes.

Lengths are in the finest voxels. A pose is x, y, z and a quaternion. A step is a move, and a turn
about the fixed axes.
"""

import math
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled, inlined
from kbr_filter.compiled.linear import cholesky, solve_lower, solve_upper
from kbr_filter.geometry.manifold import (
    BODY_X,
    BODY_Y,
    BODY_Z,
    ROTATION,
    minus,
    plus,
    quaternion_of,
    rotation_matrix,
)
from kbr_filter.sensors.cloud.planes import NORMAL_Z, VARIANCE, WOBBLE, Planes, plane_at

KINDS = np.array([BODY_X, BODY_Y, BODY_Z, ROTATION, ROTATION, ROTATION])
COARSE_POINTS, FINE_POINTS, JUDGED_POINTS = 200, 700, 400
MOST_STEPS = 8
# A level is left after a step of less than this share of its voxel, at a point so far away.
SETTLED, FINELY_SETTLED, LEVER = 0.05, 0.005, 20.0
# A point's weight halves at so many of its plane's standard deviations, widened by so many voxels.
TOLERATED, FIRST_WIDTH = 2.0, 0.4
# Neighbouring points share their errors, so a whole scan counts as so many.
INDEPENDENT = 60.0
# A point is on a surface within so many voxels, beyond that surface's own thickness.
ON_SURFACE = 0.25
# The upright points' share on surfaces is blended with so many at the other points' share.
BLENDED_POINTS = 10.0


class Fit(NamedTuple):
    """The shares of the upright points, and of the others, that are on a surface."""

    upright: float
    flat: float


@inlined
def _turned(turn: Array, point: Array) -> tuple[float, float, float]:
    return (
        turn[0, 0] * point[0] + turn[0, 1] * point[1] + turn[0, 2] * point[2],
        turn[1, 0] * point[0] + turn[1, 1] * point[1] + turn[1, 2] * point[2],
        turn[2, 0] * point[0] + turn[2, 1] * point[1] + turn[2, 2] * point[2],
    )


@compiled
def residuals(planes: Planes, points: Array, pose: Array, level: int) -> Array:
    """A row for each point: its slope by a step (6), its height, and its plane's last two columns.

    Those of a point that is near no plane are 0, with an infinite variance.
    """
    turn, scale = rotation_matrix(quaternion_of(pose)), float(1 << level)
    rows, own = np.zeros((len(points), 9)), planes[1]
    for n in range(len(points)):
        (x, y, z), row = _turned(turn, points[n]), rows[n]
        at_x, at_y, at_z = (pose[0] + x) / scale, (pose[1] + y) / scale, (pose[2] + z) / scale
        slot, height = plane_at(planes, level, at_x, at_y, at_z)
        row[7] = np.inf
        if slot >= 0:
            u, v, w = own[slot, 0], own[slot, 1], own[slot, NORMAL_Z]
            row[0], row[1], row[2] = u, v, w
            row[3], row[4], row[5] = y * w - z * v, z * u - x * w, x * v - y * u
            row[6], row[7] = scale * height, scale * scale * own[slot, VARIANCE]
            row[8] = own[slot, WOBBLE]
    return rows


@compiled
def equations(rows: Array, width: float) -> tuple[Array, Array]:
    """The information (6, 6) with the gradient as a last row, and each point's weight."""
    system, weights = np.zeros((7, 6)), np.empty(len(rows))
    for n in range(len(rows)):
        row = rows[n]
        variance = row[7] + width * width
        weights[n] = INDEPENDENT / len(rows) / variance
        weights[n] /= (1 + 0.41 * row[6] ** 2 / (TOLERATED**2 * variance)) ** 2
        for i in range(7):
            share = weights[n] * (row[i] if i < 6 else -row[6])
            for j in range(6):
                system[i, j] += share * row[j]
    return system, weights


@compiled
def descend(
    planes: Planes, points: Array, pose: Array, mean: Array, precision: Array, level: int, last: int
) -> None:
    """Move `pose` to the nearest maximum under a Gaussian prior, from `level` down to `last`."""
    width, first = FIRST_WIDTH, np.zeros(1, np.int64)
    for own in range(level, last - 1, -1):
        scale, some = float(1 << own), points[: COARSE_POINTS if own else FINE_POINTS]
        for _ in range(MOST_STEPS):
            system = equations(residuals(planes, some, pose, own), scale * width)[0]
            back = minus(mean.reshape(1, 7), first, pose, KINDS)
            for i in range(6):
                for j in range(6):
                    system[6, i] += precision[i, j] * back[j, 0]
                    system[i, j] += precision[i, j]
            cholesky(system, 6)
            solve_lower(system, 6, system[6:])
            solve_upper(system, 6, system[6:])
            step = system[6]
            plus(pose, step, KINDS)
            square = step[0] ** 2 + step[1] ** 2 + step[2] ** 2
            size = math.sqrt(square + LEVER**2 * (step[3] ** 2 + step[4] ** 2 + step[5] ** 2))
            # The kernel narrows as the steps do.
            was, width = width, min(max(size / scale, width / 3), FIRST_WIDTH)
            if size < scale * SETTLED if own else size < FINELY_SETTLED and was < 0.1:
                break
        width = FIRST_WIDTH / 2


@compiled
def measure(planes: Planes, points: Array, is_upright: Array, pose: Array, level: int) -> Fit:
    rows, on, counts = residuals(planes, points[:JUDGED_POINTS], pose, level), [0.0, 0.0], [0, 0]
    for n in range(len(rows)):
        kind, reach = int(is_upright[n]), (ON_SURFACE * (1 << level)) ** 2 + 4 * rows[n, 7]
        on[kind] += 1 / (1 + (rows[n, 6] ** 2 / reach) ** 2) if reach < np.inf else 0.0
        counts[kind] += 1
    every = (on[0] + on[1]) / len(rows)
    return Fit(
        (on[1] + BLENDED_POINTS * every) / (counts[1] + BLENDED_POINTS),
        (on[0] + BLENDED_POINTS * every) / (counts[0] + BLENDED_POINTS),
    )


@compiled
def fits_along(planes: Planes, points: Array, start: Array, way: Array, count: int) -> Array:
    """How well the points, which are turned already, fit at so many steps from the `start`."""
    votes = np.zeros(count)
    for step in range(count):
        x, y, z = start[0] + step * way[0], start[1] + step * way[1], start[2] + step * way[2]
        for p in points:
            slot, height = plane_at(planes, 1, (x + p[0]) / 2, (y + p[1]) / 2, (z + p[2]) / 2)
            if slot >= 0:
                variance = planes[1][slot, VARIANCE] + 0.1
                votes[step] += math.exp(-height * height / variance / 2) / variance
    return votes


def size_of(steps: Array) -> Array:
    """About how far steps (..., 6), in voxels, move a scan's points."""
    return np.linalg.norm(steps * [1, 1, 1, LEVER, LEVER, LEVER], axis=-1)

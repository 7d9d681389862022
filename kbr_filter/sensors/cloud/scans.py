"""One cloud, ready to match: its points in an order that keeps any first few of them balanced."""

import math
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.sensors.cloud.table import Numbering, keys_at

# Upright things are sought in columns of so many voxels' width, which are cut into layers.
COLUMN, LAYER = 2.0, 0.8
# The ground is the plane with most points within so many voxels, of those that are not too steep.
GROUND_TRIALS, GROUND_POINTS, GROUND_WIDTH, STEEPEST = 48, 128, 0.3, math.radians(40)
FEWEST_POINTS = 20


class Scan(NamedTuple):
    """`points` (n, 3) in the robot's frame, in voxels; and whether each `is_upright`.

    The ground fits almost anywhere, so it is the upright things that tell places apart.
    """

    points: Array
    is_upright: Array


@compiled
def _have_neighbours(columns: Array, heights: Array) -> Array:
    """Whether each point's column has another that is 2 to 5 layers above or below."""
    layers, found = np.zeros(len(columns), np.int64), np.empty(len(columns), np.bool_)
    for n in range(len(columns)):
        layers[columns[n]] |= 1 << (heights[n] & 63)
    for n in range(len(columns)):
        near = 0
        for step in range(2, 6):
            near |= 1 << (heights[n] + step & 63) | 1 << (heights[n] - step & 63)
        found[n] = layers[columns[n]] & near != 0
    return found


def are_upright(points: Array) -> Array:
    """For points (n, 3) in voxels, with z roughly up."""
    columns = Numbering().add(keys_at(points * [1 / COLUMN, 1 / COLUMN, 0]))
    return _have_neighbours(columns, np.floor(points[:, 2] / LAYER).astype(np.int64))


def scan_of(points: Array, upright: Array) -> Scan | None:
    """`upright` (3, 3) turns the robot's frame as it usually stands. The points are in no order."""
    if len(points) < FEWEST_POINTS:
        return None
    return balanced(points, are_upright(points @ upright.T))


def balanced(points: Array, is_upright: Array) -> Scan:
    places = np.where(is_upright, np.cumsum(is_upright), 1.5 * np.cumsum(~is_upright))
    order = np.argsort(places, kind="stable")
    return Scan(points[order], is_upright[order])


@compiled
def _flattest(points: Array, up: Array) -> Array:
    best, most, count = up.copy(), 0, len(points)
    for trial in range(GROUND_TRIALS if count > 2 else 0):
        a, b, c = points[trial % count], points[(7 * trial + 1) % count], points[~trial % count]
        u, v = (b[0] - a[0], b[1] - a[1], b[2] - a[2]), (c[0] - a[0], c[1] - a[1], c[2] - a[2])
        x, y, z = u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]
        rise = x * up[0] + y * up[1] + z * up[2]
        norm = math.copysign(math.sqrt(x * x + y * y + z * z), rise)
        if norm == 0 or rise / norm < math.cos(STEEPEST):
            continue
        x, y, z, inside = x / norm, y / norm, z / norm, 0
        for p in points:
            inside += abs(x * (p[0] - a[0]) + y * (p[1] - a[1]) + z * (p[2] - a[2])) < GROUND_WIDTH
        if inside > max(most, count // 5):
            best[0], best[1], best[2], most = x, y, z, inside
    return best


def tilting(up: Array) -> Array:
    """The least turn (3, 3) that takes `up` to the z axis."""
    x, y, z = up / (np.linalg.norm(up) + 1e-300)
    if z < -0.999999:
        return np.diag([1.0, -1.0, -1.0])
    xx, xy, yy = x * x / (1 + z), x * y / (1 + z), y * y / (1 + z)
    return np.array([[1 - xx, -xy, -x], [-xy, 1 - yy, -y], [x, y, 1 - xx - yy]])


def levelling(scan: Scan, upright: Array) -> Array:
    """`upright`, tilted further so that the scan's ground or ceiling is level, if it has one."""
    flat = scan.points[: 4 * GROUND_POINTS][~scan.is_upright[: 4 * GROUND_POINTS]]
    return tilting(upright @ _flattest(flat[:GROUND_POINTS], upright[2].copy())) @ upright

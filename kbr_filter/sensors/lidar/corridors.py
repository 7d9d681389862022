"""A direction that no wall faces, as that of a bare corridor.

Roughness must not seem to hold it.
"""

import math

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled, inlined
from kbr_filter.sensors.lidar.beams import MOST_HITS
from kbr_filter.sensors.lidar.residuals import WIDEST, Symmetric, Triple, pair
from kbr_filter.sensors.lidar.walls import SMEAR, Grid

# A direction with under this share of the information needs hits on walls that face it by a cosine.
WEAK, FACING = 0.15, 0.7


@inlined
def weakest_way(information: Symmetric) -> tuple[float, float, float]:
    """Its direction as a cosine and a sine, and the information along it; 0 if that is not weak."""
    xx, xy, yy, xt, yt, tt = information
    a, b, c = xx * tt - xt * xt, xy * tt - xt * yt, yy * tt - yt * yt
    weakest = (a + c) / 2 - math.hypot((a - c) / 2, b)
    if not 0 < weakest < WEAK * (xx + yy) * tt:
        return 0.0, 0.0, 0.0
    angle = (math.atan2(2 * b, a - c) + math.pi) / 2
    return math.cos(angle), math.sin(angle), weakest / tt


@compiled
def facing(grid: Grid, hits: Array, pose: Triple, u: float, v: float) -> int:
    """How many hits are on walls that face that way."""
    table, count = np.empty((9, MOST_HITS)), 0
    for k in range(pair(grid, hits, pose, 1, table)):
        is_on = table[2, k] ** 2 + table[3, k] ** 2 < WIDEST**2 + grid[SMEAR] ** 2
        count += is_on and abs(u * table[4, k] + v * table[5, k]) > FACING
    return count


@inlined
def without_way(information: Symmetric, gradient: Triple) -> tuple[Symmetric, Triple]:
    """A Gaussian factor that says nothing along its weakest way."""
    (xx, xy, yy, xt, yt, tt), (u, v, weakest) = information, weakest_way(information)
    along = u * gradient[0] + v * gradient[1] - (u * xt + v * yt) / tt * gradient[2]
    return (
        (xx - weakest * u * u, xy - weakest * u * v, yy - weakest * v * v, xt, yt, tt),
        (gradient[0] - along * u, gradient[1] - along * v, gradient[2]),
    )

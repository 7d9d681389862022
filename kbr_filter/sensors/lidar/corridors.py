"""A direction that no wall faces, as that of a bare corridor.

Roughness must not seem to hold it.
"""

import math

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import inlined
from kbr_filter.sensors.lidar.beams import X, Y
from kbr_filter.sensors.lidar.residuals import WIDEST, Symmetric, Triple
from kbr_filter.sensors.lidar.walls import NORMAL_X, NORMAL_Y, SMEAR, Grid, patch_at, surface_at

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


@inlined
def is_faced(grid: Grid, hits: Array, pose: Triple, u: float, v: float) -> bool:
    """Whether a hit is on a wall that faces that way."""
    directory, nearest, patches = grid[0], grid[1], grid[3]
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    for step in range(len(hits)):
        # Such a wall is most often straight ahead.
        n = (len(hits) // 2 + step) % len(hits)
        x = pose[0] + cos * hits[n, X] - sin * hits[n, Y]
        y = pose[1] + sin * hits[n, X] + cos * hits[n, Y]
        patch = patch_at(directory, nearest, x, y)
        if patch >= 0 and abs(u * patches[patch, NORMAL_X] + v * patches[patch, NORMAL_Y]) > FACING:
            at_x, at_y = surface_at(grid, patch)
            if (at_x - x) ** 2 + (at_y - y) ** 2 < WIDEST**2 + grid[SMEAR] ** 2:
                return True
    return False


@inlined
def without_way(information: Symmetric, gradient: Triple) -> tuple[Symmetric, Triple]:
    """A Gaussian factor that says nothing along its weakest way."""
    (xx, xy, yy, xt, yt, tt), (u, v, weakest) = information, weakest_way(information)
    along = u * gradient[0] + v * gradient[1] - (u * xt + v * yt) / tt * gradient[2]
    return (
        (xx - weakest * u * u, xy - weakest * u * v, yy - weakest * v * v, xt, yt, tt),
        (gradient[0] - along * u, gradient[1] - along * v, gradient[2]),
    )

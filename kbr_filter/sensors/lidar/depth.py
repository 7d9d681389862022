"""How deep the surface lies in a drawn wall.

A SLAM smears a wall to both sides, and a floor plan draws it up to its true face. The two look
alike, so only the scans can tell.
"""

import math

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.compiled.linear import cholesky, solve_lower, solve_upper
from kbr_filter.data.maps import EVEN, GridMap
from kbr_filter.sensors.lidar.beams import SHARE, X, Y
from kbr_filter.sensors.lidar.icp import COARSE_BEAMS, COARSE_STEPS, NARROWING
from kbr_filter.sensors.lidar.residuals import NOISE, WIDEST
from kbr_filter.sensors.lidar.tiles import CELL
from kbr_filter.sensors.lidar.walls import (
    AT_X,
    AT_Y,
    NORMAL_X,
    NORMAL_Y,
    REACH,
    Grid,
    at_depth,
    patch_at,
    surface_at,
)


def half_thicknesses(drawn: GridMap, patches: Array) -> Array:
    """For each patch, the way along its normal to the middle of its drawn wall."""
    ways, step = np.zeros(len(patches)), CELL / 2
    for side in (1, -1):
        inside = np.arange(len(patches))
        for way in np.arange(step / 2, 1.5 * REACH, step):
            own = patches[inside]
            at = drawn.indices(own[:, [AT_X, AT_Y]] + side * way * own[:, [NORMAL_X, NORMAL_Y]])
            cells = np.ravel_multi_index(at, drawn.cells.shape, "clip")
            inside = inside[drawn.cells.take(cells) > EVEN]
            ways[inside] += side * step / 2
    return ways


@compiled
def matched_depth(grid: Grid, hits: Array, pose: Array, sigmas: Array) -> float:
    """Gauss-Newton on the `pose` (3,), which it moves, and on the depth, from the grid's.

    The prior has the standard deviations `sigmas` (4,) around where they start.
    """
    directory, nearest, _, patches, halves, start, _ = grid
    moved, slopes, depth, widening = np.zeros(4), np.empty(5), start, 1.0
    for _ in range(COARSE_STEPS):
        system, cos, sin = np.zeros((5, 4)), math.cos(pose[2]), math.sin(pose[2])
        walls, variance = at_depth(grid, depth), NOISE**2 + (widening * WIDEST) ** 2
        for n in range(0, len(hits), max(len(hits) // (2 * COARSE_BEAMS), 1)):
            x, y = cos * hits[n, X] - sin * hits[n, Y], sin * hits[n, X] + cos * hits[n, Y]
            patch = patch_at(directory, nearest, pose[0] + x, pose[1] + y)
            if patch < 0:
                continue
            at_x, at_y = surface_at(walls, patch)
            u, v = patches[patch, NORMAL_X], patches[patch, NORMAL_Y]
            slopes[0], slopes[1], slopes[2] = u, v, x * v - y * u
            slopes[3] = -math.copysign(1.0, halves[patch]) * (abs(halves[patch]) > depth)
            slopes[4] = u * (at_x - pose[0] - x) + v * (at_y - pose[1] - y)
            weight = hits[n, SHARE] * variance / (variance + slopes[4] ** 2 / 4) ** 2
            for i in range(5):
                for j in range(4):
                    system[i, j] += weight * slopes[i] * slopes[j]
        for i in range(4):
            system[i, i] += 1 / sigmas[i] ** 2
            system[4, i] -= moved[i] / sigmas[i] ** 2
        cholesky(system, 4)
        solve_lower(system, 4, system[4:])
        solve_upper(system, 4, system[4:])
        for i in range(3):
            pose[i], moved[i] = pose[i] + system[4, i], moved[i] + system[4, i]
        depth = max(depth + system[4, 3], 0.0)
        moved[3], widening = depth - start, widening * NARROWING
    return depth

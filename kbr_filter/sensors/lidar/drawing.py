"""Scans drawn from the walls: rays that are cast at them from given poses."""

import math

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.sensors.lidar.beams import FROM_X, FROM_Y, X, Y
from kbr_filter.sensors.lidar.walls import (
    NORMAL_X,
    NORMAL_Y,
    Grid,
    cast,
    patch_at,
    surface_at,
)

DRAWN_BEAMS = 48
# A ray meets the wall that is nearest to where the real one ended. If there is none, it is
# followed within this many metres of there.
WINDOW = 0.8
# A wall that is met at a smaller cosine says little of the range.
GRAZING = 0.2


@compiled
def draw(grid: Grid, hits: Array, poses: Array) -> Array:
    """For some of the beams, each pose's range less the measured one, as (beams, n).

    A beam that meets no wall from most of the poses is left out.
    """
    directory, nearest, patches = grid[0], grid[1], grid[3]
    stride, count = -(-len(hits) // DRAWN_BEAMS), 0
    offsets, turns = np.empty((DRAWN_BEAMS, len(poses))), np.empty((len(poses), 2))
    for n in range(len(poses)):
        turns[n, 0], turns[n, 1] = math.cos(poses[n, 2]), math.sin(poses[n, 2])
    for beam in range(0, len(hits), stride):
        ahead, left = hits[beam, X] - hits[beam, FROM_X], hits[beam, Y] - hits[beam, FROM_Y]
        length = math.sqrt(ahead * ahead + left * left)
        ahead, left, skipped, met = ahead / length, left / length, min(WINDOW, length), 0
        start_x, start_y = hits[beam, X] - skipped * ahead, hits[beam, Y] - skipped * left
        for n in range(len(poses)):
            cos, sin = turns[n, 0], turns[n, 1]
            x, y = (
                poses[n, 0] + cos * start_x - sin * start_y,
                poses[n, 1] + sin * start_x + cos * start_y,
            )
            along_x, along_y = cos * ahead - sin * left, sin * ahead + cos * left
            way = skipped
            patch = patch_at(directory, nearest, x + way * along_x, y + way * along_y)
            if patch < 0:
                way = cast(grid, x, y, along_x, along_y, skipped + WINDOW)[0]
                patch = patch_at(directory, nearest, x + way * along_x, y + way * along_y)
            if patch >= 0:
                normal_x, normal_y = patches[patch, NORMAL_X], patches[patch, NORMAL_Y]
                facing = along_x * normal_x + along_y * normal_y
                at_x, at_y = surface_at(grid, patch)
                gap = (at_x - x) * normal_x + (at_y - y) * normal_y
                if abs(facing) > GRAZING:
                    way, met = gap / facing, met + 1
            offsets[count, n] = way - skipped
        count += 2 * met > len(poses)
    return offsets[:count]

"""What a scan would show of the walls at given poses: how far each of its sectors is from them."""

import math

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.sensors.lidar.beams import SHARE, X, Y
from kbr_filter.sensors.lidar.walls import NORMAL_X, NORMAL_Y, WEIGHT, Grid, patch_at, surface_at

SECTORS, DRAWN_BEAMS = 24, 180
# A hit counts by half if it is so many metres off its wall, beyond what the poses differ by.
OFF_WALL = 0.1


@compiled
def draw(grid: Grid, hits: Array, poses: Array) -> Array:
    """For each sector, each pose's mean way from its hits to their walls, as (sectors, n).

    A hit's wall is the one nearest to where the poses put it on average.
    """
    directory, nearest, patches, count = grid[0], grid[1], grid[3], len(poses)
    table, middle = np.empty((4, count)), np.zeros(4)
    for n in range(count):
        table[0, n], table[1, n] = poses[n, 0], poses[n, 1]
        table[2, n], table[3, n] = math.cos(poses[n, 2]), math.sin(poses[n, 2])
        for k in range(4):
            middle[k] += table[k, n] / count
    spreads = np.zeros(2)
    for k in range(4):
        for n in range(count):
            table[k, n] -= middle[k]
            spreads[k // 2] += table[k, n] ** 2 / count
    # A way is linear in x, y, the cosine and the sine: its four slopes, its value, and the weight.
    sums = np.zeros((SECTORS, 6))
    for beam in range(0, len(hits), max(len(hits) // DRAWN_BEAMS, 1)):
        ahead, left, own = hits[beam, X], hits[beam, Y], sums[beam * SECTORS // len(hits)]
        x = middle[0] + middle[2] * ahead - middle[3] * left
        y = middle[1] + middle[3] * ahead + middle[2] * left
        patch = patch_at(directory, nearest, x, y)
        if patch < 0:
            continue
        at_x, at_y = surface_at(grid, patch)
        normal_x, normal_y = patches[patch, NORMAL_X], patches[patch, NORMAL_Y]
        if normal_x * (x - middle[0]) + normal_y * (y - middle[1]) < 0:
            normal_x, normal_y = -normal_x, -normal_y
        reach = OFF_WALL**2 + spreads[0] + spreads[1] * (ahead * ahead + left * left)
        weight = patches[patch, WEIGHT] * hits[beam, SHARE]
        weight /= (1 + ((at_x - x) ** 2 + (at_y - y) ** 2) / reach) ** 2
        own[0], own[1] = own[0] - weight * normal_x, own[1] - weight * normal_y
        own[2] -= weight * (normal_x * ahead + normal_y * left)
        own[3] -= weight * (normal_y * ahead - normal_x * left)
        own[4] += weight * ((at_x - x) * normal_x + (at_y - y) * normal_y)
        own[5] += weight
    offsets, kept = np.empty((SECTORS, count)), 0
    for own in sums:
        if own[5] > 0:
            # A sector with little on the walls says less.
            gain = 1 / math.sqrt(own[5] * max(own[5], DRAWN_BEAMS / SECTORS))
            for n in range(count):
                way = own[4]
                for k in range(4):
                    way += own[k] * table[k, n]
                offsets[kept, n] = gain * way
            kept += 1
    return offsets[:kept]

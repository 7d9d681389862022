"""The learned walls and free space as an occupancy grid."""

import numpy as np
from scipy import ndimage

from kbr_filter.base.arrays import Array
from kbr_filter.data.maps import FREE, OCCUPIED, UNKNOWN, Occupancy
from kbr_filter.sensors.lidar.tiles import CELL, SIDE
from kbr_filter.sensors.lidar.walls import Walls

# A grid is dense, so of parts that lie far apart it holds only the largest.
MOST_TILES = 100_000


def _main_tiles(tiles: Array) -> Array:
    """Which tiles to draw: all but the farthest from the middle, if the grid would be too large."""
    order = np.argsort(np.abs(tiles - np.median(tiles, axis=0)).max(axis=1), kind="stable")
    sides = np.maximum.accumulate(tiles[order]) - np.minimum.accumulate(tiles[order]) + 1.0
    return order[sides.prod(axis=1) <= MOST_TILES]


def occupancy(walls: Walls) -> Occupancy:
    kept = _main_tiles(walls.tiles)
    low = walls.tiles[kept].min(axis=0)
    columns, rows = (walls.tiles[kept].max(axis=0) - low + 1) * SIDE
    free = np.zeros((rows, columns), bool)
    for (x, y), bits in zip((walls.tiles[kept] - low) * SIDE, walls.free[kept], strict=True):
        free[y : y + SIDE, x : x + SIDE] = np.unpackbits(bits, bitorder="little").reshape(
            SIDE, SIDE
        )
    # Far from the scanner, the beams leave cells between them.
    free = ndimage.minimum_filter(ndimage.maximum_filter(free, 3), 3)

    def marked(points: Array) -> Array:
        mask, hit = np.zeros_like(free), np.floor(points / CELL).astype(np.int64) - low * SIDE
        hit = hit[((hit >= 0) & (hit < [columns, rows])).all(axis=1)]
        mask[hit[:, 1], hit[:, 0]] = True
        return mask

    free &= ~ndimage.binary_dilation(marked(walls.blurs))
    cells = np.where(free, np.int8(FREE), np.int8(UNKNOWN))
    cells[marked(walls.points)] = OCCUPIED
    ys, xs = (np.flatnonzero((cells != UNKNOWN).any(axis=axis)) for axis in (1, 0))
    corner = (low * SIDE + [xs[0], ys[0]]) * CELL
    cropped = cells[ys[0] : ys[-1] + 1, xs[0] : xs[-1] + 1]
    return Occupancy(cropped, (round(float(corner[0]), 6), round(float(corner[1]), 6)), CELL)

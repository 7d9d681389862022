"""Where a scan could be: its upright things against the map's, as seen from above.

Lengths are in voxels.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from kbr_filter.base.arrays import Array
from kbr_filter.registration.correlation import Field
from kbr_filter.sensors.cloud.scans import COLUMN, Scan, are_upright

# The robot is sought within so many columns of its paths, or where a block has so many voxels.
NEAR_PATH, FEWEST_VOXELS = 10, 100
BLOCKS_PER_TURN = 300


@dataclass(frozen=True)
class Places:
    """The `field` is of columns. For each of its blocks, the `lows` and `highs` of the map.

    `blocks` (n, 2) are those to search.
    """

    field: Field
    lows: Array
    highs: Array
    blocks: Array

    @property
    def turns(self) -> int:
        return -(-len(self.blocks) // BLOCKS_PER_TURN)

    def heights(self, x: float, y: float) -> tuple[float, float]:
        i, j = self.field.blocks_at(np.array([x, y]) / COLUMN)
        return self.lows.item(i, j), self.highs.item(i, j)

    def anywhere(self, scan: Scan, level: Array, turn: int, count: int) -> Array:
        """The best x, y and heading (count, 3) for the scan when turned by `level`."""
        blocks = self.blocks[turn % self.turns :: self.turns]
        return self.field.within(blocks, _columns(scan, level), count) * [COLUMN, COLUMN, 1]

    def around(self, scan: Scan, level: Array, place: Array, count: int) -> Array:
        found = self.field.around(place[:2] / COLUMN, _columns(scan, level), count)
        return found * [COLUMN, COLUMN, 1]


def _columns(scan: Scan, level: Array) -> Array:
    points = scan.points @ level.T
    return points[are_upright(points), :2] / COLUMN


def places_of(centres: Array, path: Array) -> Places:
    """Of the voxels' `centres`. Without a `path` (n, 3) the robot may be where there are many."""
    field = Field.of(columns := centres[:, :2] / COLUMN, are_upright(centres))
    blocks = np.ravel_multi_index(tuple(field.blocks_at(columns).T), shape := field.shape)
    counts = np.bincount(blocks, minlength=shape.prod()).reshape(shape)
    used = np.flatnonzero(counts)
    lows, highs = np.full(shape, np.inf), np.full(shape, -np.inf)
    lows.flat[used] = ndimage.minimum(centres[:, 2], blocks, used)
    highs.flat[used] = ndimage.maximum(centres[:, 2], blocks, used)
    lows, highs = ndimage.minimum_filter(lows, 3), ndimage.maximum_filter(highs, 3)
    is_used = counts >= min(FEWEST_VOXELS, counts.max())
    if len(path):
        is_used = np.zeros(shape, bool)
        for aside in np.ndindex(3, 3):
            near = path[:, :2] / COLUMN + NEAR_PATH * (np.array(aside) - 1)
            is_used[tuple(field.blocks_at(near).T)] = True
    is_empty = lows > highs
    lows[is_empty] = highs[is_empty] = np.median(centres[:, 2])
    return Places(field, lows, highs, np.argwhere(is_used))

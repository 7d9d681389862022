"""Where a scan could be: its upright things against the map's, as seen from above.

Every heading is tried at every column of a block. Lengths are in voxels.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.base.limits import MAX_MAP_CELLS
from kbr_filter.compiled.jit import compiled
from kbr_filter.sensors.cloud.scans import COLUMN, Scan, are_upright
from kbr_filter.sensors.cloud.table import firsts, keys_at

# A block's side, and the farthest that a scan's columns count from its sensor, in columns.
BLOCK, REACH = 16, 48
# A block gives its best pose in each of so many sectors of headings.
HEADINGS, SECTORS, MOST_COLUMNS = 96, 4, 160
# An upright column scores by the first blur, in columns, and loses by the second.
BLURS = 0.8, 3.0
# The robot is sought within so many columns of its paths, or where a block has so many voxels.
NEAR_PATH, FEWEST_VOXELS = 10, 100
BLOCKS_PER_TURN = 300
_SIDE = 2 * REACH + BLOCK


@dataclass(frozen=True)
class Places:
    """`scores` by column, from the column `corner`. By block, the `lows` and `highs` of the map.

    `blocks` (n, 2) are those to search.
    """

    corner: Array
    scores: Array
    lows: Array
    highs: Array
    blocks: Array

    @property
    def turns(self) -> int:
        return -(-len(self.blocks) // BLOCKS_PER_TURN)

    def heights(self, x: float, y: float) -> tuple[float, float]:
        i, j = self._clipped((np.array([x, y]) / COLUMN - self.corner) // BLOCK, self.lows.shape, 1)
        return self.lows.item(i, j), self.highs.item(i, j)

    def anywhere(self, scan: Scan, level: Array, turn: int, count: int) -> Array:
        """The best x, y and heading (count, 3) for the scan when turned by `level`."""
        return self._best(scan, level, BLOCK * self.blocks[turn % self.turns :: self.turns], count)

    def around(self, scan: Scan, level: Array, place: Array, count: int) -> Array:
        start = place[:2] / COLUMN - self.corner - BLOCK / 2 - REACH
        start = self._clipped(start, self.scores.shape, _SIDE) + REACH
        return self._best(scan, level, start[None], count)

    @staticmethod
    def _clipped(indices: Array, shape: tuple[int, ...], size: int) -> Array:
        return np.clip(indices, 0, np.subtract(shape, size)).astype(np.int64)

    def _best(self, scan: Scan, level: Array, starts: Array, count: int) -> Array:
        points = scan.points @ level.T
        points = points[are_upright(points)] * [1 / COLUMN, 1 / COLUMN, 0]
        points = points[np.hypot(points[:, 0], points[:, 1]) < REACH - 1]
        points = points[firsts(keys_at(points))][:MOST_COLUMNS]
        turned = np.exp(1j * np.arange(HEADINGS) * math.tau / HEADINGS)[:, None]
        turned = turned * (points[:, 0] + 1j * points[:, 1])
        offsets = (np.rint(turned.imag) + REACH) * _SIDE + np.rint(turned.real) + REACH
        found = _correlate(self.scores, starts, BLOCK * offsets.astype(np.int64))
        found = found[np.argsort(-found[:, 0], kind="stable")[:count]]
        places = COLUMN * (found[:, 1:3] + self.corner + 0.5)
        return np.column_stack([places, found[:, 3] * math.tau / HEADINGS])


@compiled
def _correlate(scores: Array, starts: Array, offsets: Array) -> Array:
    """For each block and sector, the best score, and its column and heading."""
    found, totals = np.full((len(starts) * SECTORS, 4), -(1 << 20)), np.empty(BLOCK**2, np.int16)
    # Strips of a block's width, so that any block near this one is one run of memory.
    strips = np.empty((2 * REACH + 1) * _SIDE * BLOCK, np.int8)
    for block in range(len(starts)):
        for strip in range(2 * REACH + 1):
            for i in range(_SIDE):
                row = scores[starts[block, 0] - REACH + i, starts[block, 1] - REACH + strip :]
                into = strips[(strip * _SIDE + i) * BLOCK :]
                for j in range(BLOCK):
                    into[j] = row[j]
        for heading in range(HEADINGS):
            totals.fill(0)
            for offset in offsets[heading]:
                run = strips[offset:]
                for n in range(len(totals)):
                    totals[n] += run[n]
            own = found[block * SECTORS + heading * SECTORS // HEADINGS]
            for n in range(len(totals)):
                if totals[n] > own[0]:
                    own[0], own[3] = totals[n], heading
                    own[1], own[2] = starts[block, 0] + n // BLOCK, starts[block, 1] + n % BLOCK
    return found


def places_of(centres: Array, path: Array) -> Places:
    """Of the voxels' `centres`. Without a `path` (n, 3) the robot may be where there are many."""
    columns = np.floor(centres[:, :2] / COLUMN).astype(np.int64)
    margin = REACH + 2 * BLOCK
    corner = columns.min(axis=0) - margin
    columns -= corner
    shape = (columns.max(axis=0) + margin) // BLOCK + 1
    if shape.prod() * BLOCK**2 > MAX_MAP_CELLS:
        raise KbrError("the site's parts lie too far apart; make a model for each part")
    mask = np.zeros(shape * BLOCK, np.uint8)
    mask[tuple(columns[are_upright(centres)].T)] = 120
    near, far = (ndimage.gaussian_filter(mask, each, truncate=2.5) for each in BLURS)
    blocks = np.ravel_multi_index(tuple((columns // BLOCK).T), shape)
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
            own = (path[:, :2] / COLUMN - corner + NEAR_PATH * (np.array(aside) - 1)) // BLOCK
            is_used[
                tuple(np.clip(own, REACH // BLOCK, shape - 1 - REACH // BLOCK).astype(int).T)
            ] = 1
    is_empty = lows > highs
    lows[is_empty] = highs[is_empty] = np.median(centres[:, 2])
    return Places(corner, near.view(np.int8) - far.view(np.int8), lows, highs, np.argwhere(is_used))

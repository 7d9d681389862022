"""Correlative matching in the plane: every heading is tried at every cell of a block.

Lengths are in cells.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.base.limits import MAX_MAP_CELLS
from kbr_filter.compiled.jit import bulky

# A block's side, and the farthest that a scan's points count from its sensor.
BLOCK, REACH = 16, 48
# A block gives its best pose in each of so many sectors of headings.
HEADINGS, SECTORS, MOST_POINTS = 96, 4, 160
# A cell with a wall scores by the first blur, and loses by the second.
BLURS = 0.8, 3.0
_SIDE = 2 * REACH + BLOCK


@dataclass(frozen=True)
class Field:
    """The `scores` of the cells, from the cell `corner`. They fill whole blocks."""

    corner: Array
    scores: Array

    @classmethod
    def of(cls, points: Array, is_wall: Array | slice) -> "Field":
        """It covers all the `points` (n, 2)."""
        cells, margin = np.floor(points).astype(np.int64), REACH + 2 * BLOCK
        corner = cells.min(axis=0) - margin
        shape = (cells.max(axis=0) - corner + margin) // BLOCK + 1
        if shape.prod() * BLOCK**2 > MAX_MAP_CELLS:
            raise KbrError("the site's parts lie too far apart; make a model for each part")
        mask = np.zeros(shape * BLOCK, np.uint8)
        mask[tuple((cells[is_wall] - corner).T)] = 120
        near, far = (ndimage.gaussian_filter(mask, each, truncate=2.5) for each in BLURS)
        return cls(corner, near.view(np.int8) - far.view(np.int8))

    @property
    def shape(self) -> Array:
        """In blocks."""
        return np.array(self.scores.shape) // BLOCK

    def blocks_at(self, points: Array) -> Array:
        """Of points (..., 2), or the nearest that can be searched."""
        blocks, edge = (points - self.corner) // BLOCK, REACH // BLOCK
        return np.clip(blocks, edge, self.shape - 1 - edge).astype(np.int64)

    def within(self, blocks: Array, points: Array, count: int) -> Array:
        """The best x, y and heading (count, 3) in those blocks, for a scan's `points` (n, 2)."""
        return self._best(BLOCK * blocks, points, count)

    def around(self, place: Array, points: Array, count: int) -> Array:
        start = np.clip(place - self.corner - BLOCK / 2, REACH, BLOCK * (self.shape - 1) - REACH)
        return self._best(start.astype(np.int64)[None], points, count)

    def _best(self, starts: Array, points: Array, count: int) -> Array:
        arms = points @ [1, 1j]
        arms = arms[np.abs(arms) < REACH - 1]
        arms = arms[np.sort(np.unique(np.floor(arms.real) + 1j * np.floor(arms.imag), True)[1])]
        turned = (
            np.exp(1j * np.arange(HEADINGS) * math.tau / HEADINGS)[:, None] * arms[:MOST_POINTS]
        )
        offsets = (np.rint(turned.imag) + REACH) * _SIDE + np.rint(turned.real) + REACH
        found = _correlate(self.scores, starts, BLOCK * offsets.astype(np.int64))
        found = found[np.argsort(-found[:, 0], kind="stable")[:count]]
        return np.column_stack(
            [found[:, 1:3] + self.corner + 0.5, found[:, 3] * math.tau / HEADINGS]
        )


@bulky
def _correlate(scores: Array, starts: Array, offsets: Array) -> Array:
    """For each block and sector, the best score, and its cell and heading."""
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

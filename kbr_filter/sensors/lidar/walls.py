"""The walls and the free space that the training scans showed, and rays cast among them.

The walls are the kernel mean embedding of the hits, kept as patches: at each cell that was hit,
the local mean of the hits and the direction in which they line up.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Final

import numpy as np

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.base.limits import MAX_TILES
from kbr_filter.compiled.jit import bulky, compiled, inlined
from kbr_filter.sensors.lidar.tiles import CELL, TILE_CELLS, cell_at, cell_indices, directory_of

# A patch's columns. ROUNDNESS runs from 0 for a straight wall to 1 for a post, and WEIGHT from 0 to
# 1 with the hits around it. SOLID is 0 where beams often pass, as they do at a chair.
AT_X, AT_Y, NORMAL_X, NORMAL_Y, ROUNDNESS, WEIGHT, SOLID = range(7)
PATCH_COLUMNS = 7
# A cell knows its nearest patch within this many metres.
REACH = 0.6
NO_PATCH = -1
# The tiles' directory; for each of their cells its nearest patch, and a bit if it is free; the
# patches; each one's way along its normal to the middle of its wall; how deep the surface lies in
# a wall; and how unsure that is. Compiled code takes a plain tuple more quickly than a named one.
Grid = tuple[Array, Array, Array, Array, Array, float, float]
HALVES: Final = 4
DEPTH: Final = 5
SMEAR: Final = 6


@dataclass(frozen=True)
class Walls:
    """`tiles` (m, 2) with a row of `free` bits each, and `patches` (n, PATCH_COLUMNS).

    `blurs` (k, 2) are where many beams ended, but too few for a wall.
    """

    tiles: Array
    free: Array
    patches: Array
    blurs: Array

    def __post_init__(self) -> None:
        require_shape("the map's tiles", self.tiles, None, 2)
        require_shape("the free space", self.free, len(self.tiles), TILE_CELLS // 8)
        require_shape("the walls", self.patches, None, PATCH_COLUMNS)
        require_shape("the blurs", self.blurs, None, 2)
        types = self.tiles.dtype.name, self.free.dtype.name, self.patches.dtype.name
        if len(self.tiles) > MAX_TILES or types != ("int64", "uint8", "float64"):
            raise KbrError("the map has too many tiles, or numbers of the wrong type")

    @cached_property
    def grid(self) -> Grid:
        directory = directory_of(self.tiles)
        nearest = np.full(len(self.tiles) * TILE_CELLS, NO_PATCH, np.int32)
        _mark_nearest(directory, self.patches, nearest)
        return (
            directory,
            nearest,
            self.free.ravel(),
            self.patches,
            np.zeros(len(self.patches)),
            0.0,
            0.0,
        )

    def are_free(self, points: Array) -> Array:
        cells = cell_indices(self.tiles, points)
        return (cells >= 0) & ((self.free.ravel()[cells >> 3] >> (cells & 7)) & 1 == 1)

    @property
    def points(self) -> Array:
        return self.patches[:, [AT_X, AT_Y]]

    def __getstate__(self) -> dict[str, Array]:
        # The grid is quicker to build again than to send to another process.
        return {name: value for name, value in vars(self).items() if name != "grid"}


@bulky
def _mark_nearest(directory: Array, patches: Array, nearest: Array) -> None:
    cells = int(REACH / CELL)
    for patch in range(len(patches)):
        own_x, own_y = patches[patch, AT_X], patches[patch, AT_Y]
        for row in range(-cells, cells + 1):
            y = (np.floor(own_y / CELL) + row + 0.5) * CELL
            half = int(math.sqrt(cells * cells - row * row))
            for column in range(-half, half + 1):
                x = (np.floor(own_x / CELL) + column + 0.5) * CELL
                cell = cell_at(directory, x, y)
                if cell < 0:
                    continue
                held, square = nearest[cell], (own_x - x) ** 2 + (own_y - y) ** 2
                if (
                    held < 0
                    or square < (patches[held, AT_X] - x) ** 2 + (patches[held, AT_Y] - y) ** 2
                ):
                    nearest[cell] = patch


@inlined
def patch_at(directory: Array, nearest: Array, x: float, y: float) -> int:
    cell = cell_at(directory, x, y)
    return NO_PATCH if cell < 0 else nearest[np.uint64(cell)]


@compiled
def at_depth(grid: Grid, depth: float) -> Grid:
    return grid[0], grid[1], grid[2], grid[3], grid[HALVES], depth, grid[SMEAR]


@inlined
def surface_at(grid: Grid, patch: int) -> tuple[float, float]:
    """The patch's point, at the grid's depth in its wall, and not past the middle."""
    patches, depth, at = grid[3], grid[DEPTH], np.uint64(patch)
    if depth == 0:
        return patches[at, AT_X], patches[at, AT_Y]
    way = min(max(grid[HALVES][at], -depth), depth)
    return (
        patches[at, AT_X] + way * patches[at, NORMAL_X],
        patches[at, AT_Y] + way * patches[at, NORMAL_Y],
    )


@inlined
def is_free(free: Array, cell: int) -> bool:
    return cell >= 0 and (free[cell >> 3] >> (cell & 7)) & 1 == 1


@compiled
def cast(
    grid: Grid, x: float, y: float, cos: float, sin: float, limit: float
) -> tuple[float, float]:
    """How far a ray gets, up to `limit`, and the cosine at which it meets the wall there."""
    directory, nearest, patches = grid[0], grid[1], grid[3]
    distance = 0.0
    while distance < limit:
        at_x, at_y = x + distance * cos, y + distance * sin
        patch = patch_at(directory, nearest, at_x, at_y)
        if patch < 0:
            distance += REACH - CELL
            continue
        to_x, to_y = surface_at(grid, patch)
        to_x, to_y = to_x - at_x, to_y - at_y
        gap = math.sqrt(to_x * to_x + to_y * to_y)
        if gap < CELL and patches[patch, SOLID] > 0:
            facing = cos * patches[patch, NORMAL_X] + sin * patches[patch, NORMAL_Y]
            return distance + to_x * cos + to_y * sin, abs(facing)
        distance += max(gap - CELL / 2, CELL)
    return limit, 0.0

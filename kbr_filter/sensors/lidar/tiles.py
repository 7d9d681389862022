"""A grid of 5 cm cells that exists only in the tiles where something was seen.

Memory then follows the area that was scanned, however far apart its parts lie. A cell's index is
its tile's number times TILE_CELLS, plus its row times SIDE, plus its column.
"""

import math

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.limits import EXTENT
from kbr_filter.compiled.jit import inlined

CELL = 0.05
SIDE_BITS = 6
SIDE = 1 << SIDE_BITS
TILE_CELLS = SIDE * SIDE
_MIXER = 0x9E3779B97F4A7C15 - 2**64


def tile_keys(tiles: Array) -> Array:
    """One number for each tile (n, 2)."""
    return (tiles[..., 0] << 32) + tiles[..., 1]


def tiles_of_keys(keys: Array) -> Array:
    columns = (keys + (1 << 31)) >> 32
    return np.column_stack([columns, keys - (columns << 32)])


def directory_of(tiles: Array) -> Array:
    """A hash table with rows of a key and its tile's number, or of −1 in a free slot."""
    size = 1 << (8 * len(tiles)).bit_length()
    directory, keys = np.full((size, 2), -1, np.int64), tile_keys(tiles)
    for number, slot in enumerate(((keys * _MIXER >> 40) & (size - 1)).tolist()):
        while directory[slot, 1] >= 0:
            slot = (slot + 1) % size
        directory[slot] = keys[number], number
    return directory


def cell_centres(tiles: Array, cells: Array) -> Array:
    """The centres (n, 2) of cells, given by their indices."""
    within = np.column_stack([cells % SIDE, cells // SIDE % SIDE])
    return (tiles[cells // TILE_CELLS] * SIDE + within + 0.5) * CELL


def cell_indices(tiles: Array, points: Array) -> Array:
    """The indices of the cells at points (n, 2), or −1 where there is no tile."""
    cells, keys = np.floor(points / CELL).astype(np.int64), tile_keys(tiles)
    order, wanted = np.argsort(keys), tile_keys(cells >> SIDE_BITS)
    numbers = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    indices = numbers * TILE_CELLS + cells[:, 1] % SIDE * SIDE + cells[:, 0] % SIDE
    return np.where(keys[numbers] == wanted, indices, -1)


@inlined
def cell_at(directory: Array, x: float, y: float) -> int:
    """The index of the cell at a point, or −1 where there is no tile."""
    if not abs(x) + abs(y) < EXTENT:
        return -1
    column, row = math.floor(x * (1 / CELL)), math.floor(y * (1 / CELL))
    key, mask = ((column >> SIDE_BITS) << 32) + (row >> SIDE_BITS), len(directory) - 1
    # An unsigned index spares numba's check for a negative one.
    slot = np.uint64((key * _MIXER >> 40) & mask)
    while directory[slot, 0] != key and directory[slot, 1] >= 0:
        slot = np.uint64((np.int64(slot) + 1) & mask)
    if directory[slot, 1] < 0:
        return -1
    return directory[slot, 1] * TILE_CELLS + (row & (SIDE - 1)) * SIDE + (column & (SIDE - 1))

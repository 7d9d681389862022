"""Cells of space as integer keys, and hash tables of those, which are arrays with empty slots."""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled, inlined, lengthy

# A key has so many bits for each of x, y and z, and above them its level.
BITS = 20
HALF, MASK, EMPTY = 1 << (BITS - 1), (1 << BITS) - 1, -1
SLOTS_PER_KEY = 1.7


@inlined
def key_of(x: int, y: int, z: int, level: int) -> int:
    across = (level << BITS | (x + HALF) & MASK) << BITS | (y + HALF) & MASK
    return across << BITS | (z + HALF) & MASK


@inlined
def cell_of(key: int) -> tuple[int, int, int]:
    return (key >> 2 * BITS & MASK) - HALF, (key >> BITS & MASK) - HALF, (key & MASK) - HALF


def cells_of(keys: Array) -> Array:
    """(n, 3)."""
    return (keys[:, None] >> [2 * BITS, BITS, 0] & MASK) - HALF


def keys_at(points: Array) -> Array:
    """Of the cells that hold points (n, 3), which are measured in cells."""
    return (np.floor(points).astype(np.int64) + HALF & MASK) @ [1 << 2 * BITS, 1 << BITS, 1]


def new_table(keys: int) -> Array:
    return np.full(int(SLOTS_PER_KEY * keys) + 8, EMPTY, np.int64)


@compiled
def slot_of(table: Array, key: int) -> int:
    """Where the key is, or else the empty slot where it belongs."""
    mixed = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)
    slot = int(np.int64(mixed * np.uint64(len(table)) >> np.uint64(32)))
    while table[slot] != key and table[slot] != EMPTY:
        slot = slot + 1 if slot + 1 < len(table) else 0
    return slot


@lengthy
def number(table: Array, rows: Array, keys: Array, count: int) -> tuple[Array, int]:
    """Each key's row, and the new `count` of rows. A key that is not in the table gets the next."""
    found = np.empty(len(keys), np.int64)
    for n in range(len(keys)):
        slot = slot_of(table, keys[n])
        if table[slot] == EMPTY:
            table[slot], rows[slot] = keys[n], count
            count += 1
        found[n] = rows[slot]
    return found, count


class Numbering:
    """Gives keys the rows 0, 1, 2, ... as they first appear."""

    def __init__(self, keys: Array | None = None) -> None:
        self.count, self.table, self.rows = 0, new_table(0), np.empty(8, np.int32)
        if keys is not None:
            self.add(keys)

    def add(self, keys: Array) -> Array:
        if SLOTS_PER_KEY * (self.count + len(keys)) > len(self.table):
            held = self.keys
            self.table = new_table(self.count * 3 // 2 + len(keys))
            self.rows = np.empty(len(self.table), np.int32)
            number(self.table, self.rows, held, 0)
        found, self.count = number(self.table, self.rows, keys, self.count)
        return found

    @property
    def keys(self) -> Array:
        keys, is_used = np.empty(self.count, np.int64), self.table != EMPTY
        keys[self.rows[is_used]] = self.table[is_used]
        return keys


def firsts(keys: Array) -> Array:
    """Whether each key appears there for the first time."""
    return np.diff(np.maximum.accumulate(Numbering().add(keys)), prepend=-1) > 0

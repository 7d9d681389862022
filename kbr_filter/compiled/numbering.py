"""Numbering the distinct values among a few thousand, without the sort that `np.unique` needs."""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled


@compiled
def numbered(rows: Array) -> tuple[Array, Array]:
    """The distinct `rows` (n, k), as they first appear, and each entry's place among those."""
    size = 2
    while size < 2 * rows.size:
        size *= 2
    table, distinct = np.full(size, -1), np.empty(rows.size, np.int64)
    places, count = np.empty(rows.shape, np.int64), 0
    for n in range(len(rows)):
        for k in range(rows.shape[1]):
            slot = 40503 * rows[n, k] & (size - 1)
            while table[slot] >= 0 and distinct[table[slot]] != rows[n, k]:
                slot = (slot + 1) & (size - 1)
            if table[slot] < 0:
                table[slot], distinct[count] = count, rows[n, k]
                count += 1
            places[n, k] = table[slot]
    return distinct[:count], places

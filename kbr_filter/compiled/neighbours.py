"""Nearest neighbours in a k-d tree that is just an order of points, so compiled code can use it.

The middle point of a range splits it along `axes[middle]`; ranges of LEAF points are scanned.
"""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled, inlined

LEAF = 12


def arrange(points: Array) -> tuple[Array, Array]:
    """The order that makes `points` a tree, and the split axes in that order."""
    order, axes = np.arange(len(points)), np.zeros(len(points), np.int64)
    ranges = [(0, len(points))]
    while ranges:
        low, high = ranges.pop()
        if high - low > LEAF:
            middle, block = (low + high) // 2, points[order[low:high]]
            axes[middle] = np.argmax(block.max(axis=0) - block.min(axis=0))
            order[low:high] = order[low:high][np.argpartition(block[:, axes[middle]], middle - low)]
            ranges += [(low, middle), (middle + 1, high)]
    return order, axes


@compiled
def nearest(
    points: Array, axes: Array, start: int, stop: int, query: Array, count: int
) -> tuple[Array, Array]:
    """Rows and squared distances of the `count` points of one tree nearest to `query`, sorted."""
    rows, squares = nearest_to_each(points, axes, start, stop, query.reshape(1, -1), count)
    return rows[0], squares[0]


@compiled
def nearest_to_each(
    points: Array, axes: Array, start: int, stop: int, queries: Array, count: int
) -> tuple[Array, Array]:
    """`nearest`, with a row for each of the `queries`."""
    shape = len(queries), min(count, stop - start)
    rows, squares = np.full(shape, start), np.full(shape, np.inf)
    stack = np.empty((96, 2), np.int64), np.empty(96)
    for n in range(len(queries)):
        _search(points, axes, (start, stop), queries[n], rows[n], squares[n], stack)
    return rows, squares


@inlined
def _search(
    points: Array,
    axes: Array,
    span: tuple[int, int],
    query: Array,
    rows: Array,
    squares: Array,
    stack: tuple[Array, Array],
) -> None:
    (pending, bounds), count = stack, len(rows)
    pending[0, 0], pending[0, 1], bounds[0], depth, found = span[0], span[1], 0.0, 1, 0
    while depth:
        depth -= 1
        low, high = pending[depth, 0], pending[depth, 1]
        if bounds[depth] >= squares[count - 1]:
            continue
        while high - low > LEAF:
            middle = (low + high) // 2
            gap = query[axes[middle]] - points[middle, axes[middle]]
            bounds[depth] = bounds[depth + 1] = gap * gap
            pending[depth + 1, 0], pending[depth + 1, 1] = middle, middle + 1
            if gap < 0:
                pending[depth, 0], pending[depth, 1], high = middle + 1, high, middle
            else:
                pending[depth, 0], pending[depth, 1], low = low, middle, middle + 1
            depth += 2
        for row in range(low, high):
            square = 0.0
            for k in range(len(query)):
                square += (points[row, k] - query[k]) ** 2
            if square < squares[count - 1]:
                place = min(found, count - 1)
                found += 1
                while place and squares[place - 1] > square:
                    rows[place], squares[place] = rows[place - 1], squares[place - 1]
                    place -= 1
                rows[place], squares[place] = row, square


@compiled
def stay_bounds(points: Array, radius: float) -> Array:
    """Where a path first gets `radius` away from the last such place, with both of its ends."""
    bounds, count = np.zeros(len(points) + 1, np.int64), 1
    for n in range(len(points)):
        square = 0.0
        for k in range(points.shape[1]):
            square += (points[n, k] - points[bounds[count - 1], k]) ** 2
        if square > radius * radius:
            bounds[count] = n
            count += 1
    bounds[count] = len(points)
    return bounds[: count + 1]

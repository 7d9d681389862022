"""The surfaces as planes, at several scales. One look-up gives the plane near a point.

Each corner of the grid has the plane through the points of the eight voxels around it, so a
surface that runs along the grid is found from both sides. Each level doubles the voxels' size.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled, inlined, lengthy
from kbr_filter.sensors.cloud.table import (
    BITS,
    EMPTY,
    MASK,
    Numbering,
    cell_of,
    cells_of,
    key_of,
    keys_at,
    new_table,
    slot_of,
)
from kbr_filter.sensors.cloud.voxels import SUMS, Voxels

LEVELS = 4
# A plane's columns, in its level's voxels: its normal, how far that way it is from its corner, the
# variance of a point's distance from it, and that of its normal's direction.
NORMAL_X, NORMAL_Y, NORMAL_Z, OFFSET, VARIANCE, WOBBLE = range(6)
# No surface is thinner than this. One with few points, or whose points lie on a line, is in doubt.
THINNEST, FEW_POINTS, ON_A_LINE = 0.03, 0.3, 0.004
# Voxels that are fitted at a time.
SLAB = 300_000
# A hash table of corners, and a plane for each of its slots.
Planes = tuple[Array, Array]


@inlined
def _gather(
    totals: Array, into: int, sums: Array, row: int, x: float, y: float, z: float, scale: float
) -> None:
    """Add a voxel's sums, with its points moved by (x, y, z) and then scaled."""
    n, sx, sy, sz, square = sums[row, 0], sums[row, 1], sums[row, 2], sums[row, 3], scale * scale
    totals[into, 0] += n
    totals[into, 1] += scale * (sx + n * x)
    totals[into, 2] += scale * (sy + n * y)
    totals[into, 3] += scale * (sz + n * z)
    totals[into, 4] += square * (sums[row, 4] + x * (2 * sx + n * x))
    totals[into, 5] += square * (sums[row, 5] + x * sy + y * (sx + n * x))
    totals[into, 6] += square * (sums[row, 6] + x * sz + z * (sx + n * x))
    totals[into, 7] += square * (sums[row, 7] + y * (2 * sy + n * y))
    totals[into, 8] += square * (sums[row, 8] + y * sz + z * (sy + n * y))
    totals[into, 9] += square * (sums[row, 9] + z * (2 * sz + n * z))


@lengthy
def _fit(totals: Array, corners: Array, table: Array, planes: Array) -> None:
    """Enter the plane of each corner's sums."""
    for row in range(len(corners)):
        slot = slot_of(table, corners[row])
        table[slot] = corners[row]
        for column, value in enumerate(_plane(totals, row)):
            planes[slot, column] = value


@inlined
def _plane(totals: Array, row: int) -> tuple[float, float, float, float, float, float]:
    total, n = totals[row], float(totals[row, 0])
    x, y, z = total[1] / n, total[2] / n, total[3] / n
    xx, xy, xz = total[4] / n - x * x + 1e-6, total[5] / n - x * y, total[6] / n - x * z
    yy, yz, zz = total[7] / n - y * y + 1e-6, total[8] / n - y * z, total[9] / n - z * z + 1e-6
    # The normal is the adjugate's main axis, which squaring brings out.
    a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    d, e, f = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
    pairs = a + d + f
    for _ in range(4):
        gain = 1 / (a + d + f) ** 2
        a, b, c, d, e, f = (
            gain * (a * a + b * b + c * c),
            gain * (a * b + b * d + c * e),
            gain * (a * c + b * e + c * f),
            gain * (b * b + d * d + e * e),
            gain * (b * c + d * e + e * f),
            gain * (c * c + e * e + f * f),
        )
    u, v, w = (a, b, c) if a >= d and a >= f else (b, d, e) if d >= f else (c, e, f)
    norm = math.sqrt(u * u + v * v + w * w)
    u, v, w = u / norm, v / norm, w / norm
    across = max(u * (xx * u + 2 * xy * v + 2 * xz * w) + v * (yy * v + 2 * yz * w) + zz * w * w, 0)
    half = (xx + yy + zz - across) / 2
    narrow = max(half - math.sqrt(max(half * half - pairs + 2 * across * half, 0.0)), 1e-9)
    sigma = FEW_POINTS / max(n - 2, 0.5) ** 3 + 0.1 * (ON_A_LINE / (ON_A_LINE + narrow)) ** 2
    variance, wobble = across + sigma + THINNEST**2, min((across + sigma) / narrow, 1.0)
    return u, v, w, u * x + v * y + w * z, variance, wobble


@compiled
def _corners(keys: Array, level: int) -> Array:
    corners = np.empty(8 * len(keys), np.int64)
    for n in range(len(keys)):
        x, y, z = cell_of(keys[n])
        for at in range(8):
            corners[8 * n + at] = key_of(x + (at >> 2), y + (at >> 1 & 1), z + (at & 1), level)
    return corners


@lengthy
def _spread(sums: Array, rows: Array, totals: Array) -> None:
    """Add each voxel to the `rows` of its eight corners."""
    for n in range(len(rows)):
        x, y, z = 0.5 - (n >> 2 & 1), 0.5 - (n >> 1 & 1), 0.5 - (n & 1)
        _gather(totals, rows[n], sums, n >> 3, x, y, z, 1.0)


@compiled
def _merge(cells: Array, sums: Array, rows: Array, merged: Array) -> None:
    for n in range(len(rows)):
        x, y, z = (cells[n, 0] & 1) - 0.5, (cells[n, 1] & 1) - 0.5, (cells[n, 2] & 1) - 0.5
        _gather(merged, rows[n], sums, n, x, y, z, 0.5)


def _coarser(keys: Array, sums: Array) -> tuple[Array, Array]:
    cells, numbering = cells_of(keys), Numbering()
    rows = numbering.add(keys_at(cells >> 1))
    _merge(cells, sums, rows, merged := np.zeros((numbering.count, SUMS), np.float32))
    return numbering.keys, merged


def _slabs(keys: Array) -> Iterator[tuple[Array, int, int]]:
    """Rows of voxels that hold all those around the corners whose x is in a range."""
    xs = keys >> 2 * BITS
    borders = np.unique(np.sort(xs)[SLAB::SLAB]).tolist() if len(keys) > SLAB else []
    for low, high in pairwise([0, *borders, MASK + 1]):
        yield np.flatnonzero((xs >= low - 1) & (xs < high)), low, high


def planes_of(voxels: Voxels) -> Planes:
    levels = [(voxels.keys, voxels.sums)]
    while len(levels) < LEVELS:
        levels.append(_coarser(*levels[-1]))

    def corner_sums(with_sums: bool) -> Iterator[tuple[Array, Array]]:
        for level, (keys, sums) in enumerate(levels):
            for own, low, high in _slabs(keys):
                rows = (numbering := Numbering()).add(_corners(keys[own], level))
                corners, totals = numbering.keys, np.zeros((numbering.count, SUMS), np.float32)
                if with_sums:
                    _spread(sums[own], rows, totals)
                xs = corners >> 2 * BITS & MASK
                is_whole = (xs >= low) & (xs < high)
                yield (totals, corners) if is_whole.all() else (totals[is_whole], corners[is_whole])

    # A large site's corners are counted first, so that only a slab's sums are held at a time.
    is_large = len(voxels) > SLAB
    parts = corner_sums(False) if is_large else [*corner_sums(True)]
    table = new_table(sum(len(corners) for _, corners in parts))
    planes = table, np.zeros((len(table), WOBBLE + 1), np.float32)
    for part in corner_sums(True) if is_large else parts:
        _fit(*part, *planes)
    return planes


@inlined
def plane_at(planes: Planes, level: int, x: float, y: float, z: float) -> tuple[int, float]:
    """The slot of the plane near a point, or −1, and the point's height above that plane.

    Both the point and its height are in that level's voxels.
    """
    i, j, k = np.floor(x + 0.5), np.floor(y + 0.5), np.floor(z + 0.5)
    slot = slot_of(planes[0], key_of(int(i), int(j), int(k), level))
    if planes[0][slot] == EMPTY:
        return -1, 0.0
    own = planes[1]
    along = own[slot, NORMAL_X] * (x - i) + own[slot, NORMAL_Y] * (y - j)
    return slot, along + own[slot, NORMAL_Z] * (z - k) - own[slot, OFFSET]

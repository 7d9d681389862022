"""The weighted least-squares problem of one scan at one pose, and its 3 × 3 algebra.

Each hit is drawn to its nearest patch, across the wall and hardly along it. The weights' heavy
tail lets go of hits on things that are new.
"""

import math

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled, inlined
from kbr_filter.sensors.lidar.beams import MOST_HITS, SHARE, X, Y
from kbr_filter.sensors.lidar.walls import (
    NORMAL_X,
    NORMAL_Y,
    ROUNDNESS,
    SMEAR,
    WEIGHT,
    Grid,
    patch_at,
    surface_at,
)

Triple = tuple[float, float, float]
# A symmetric 3 × 3 matrix: xx, xy, yy, then x, y and yaw against yaw.
Symmetric = tuple[float, float, float, float, float, float]

# A hit's noise in metres, and how it grows with the range.
NOISE, NOISE_PER_METRE = 0.06, 0.002
# How hard a round patch holds a hit along its length, beside across it.
ALONG = 0.3
# The widest kernel, as metres and as radians at the hit's range.
WIDEST, WIDEST_TURN = 0.25, 0.05
# Neighbouring beams share their errors, so a scan counts as this many independent ones.
INDEPENDENT_BEAMS = 180.0


@inlined
def _pair(grid: Grid, hits: Array, pose: Triple, stride: int, table: Array) -> int:
    """Give each hit that has a patch a column of `table`, and return their count.

    Its rows are the arm from the robot to the hit, the way on to the patch and the patch's normal,
    as x and y each; then its roundness, and the pair's weight.
    """
    directory, nearest, patches = grid[0], grid[1], grid[3]
    cos, sin, count = math.cos(pose[2]), math.sin(pose[2]), 0
    for beam in range(0, min(len(hits), MOST_HITS), stride):
        n = np.uint64(beam)
        x, y = cos * hits[n, X] - sin * hits[n, Y], sin * hits[n, X] + cos * hits[n, Y]
        found = patch_at(directory, nearest, pose[0] + x, pose[1] + y)
        if found >= 0:
            patch, k = np.uint64(found), np.uint64(count)
            table[0, k], table[1, k] = x, y
            at_x, at_y = surface_at(grid, found)
            table[2, k], table[3, k] = at_x - pose[0] - x, at_y - pose[1] - y
            table[4, k], table[5, k] = patches[patch, NORMAL_X], patches[patch, NORMAL_Y]
            table[6, k] = patches[patch, ROUNDNESS]
            table[7, k] = patches[patch, WEIGHT] * hits[n, SHARE]
            count += 1
    return count


@inlined
def _terms(table: Array, count: int, widening: float, smear: float) -> None:
    """Replace each pair by its nine terms. Apart from the look-ups and sums, this is vectorised."""
    floor = NOISE**2 + smear**2 + (widening * WIDEST) ** 2
    growth = NOISE_PER_METRE**2 + (widening * WIDEST_TURN) ** 2
    for k in range(min(count, MOST_HITS)):
        x, y, dx, dy = table[0, k], table[1, k], table[2, k], table[3, k]
        nx, ny, variance = table[4, k], table[5, k], floor + growth * (x * x + y * y)
        tail = variance + (dx * dx + dy * dy) / 4
        weight = table[7, k] * variance / (tail * tail)
        along = weight * ALONG * table[6, k]
        across = weight - along
        a, b, c = across * nx * nx + along, across * nx * ny, across * ny * ny + along
        turn_x, turn_y = b * x - a * y, c * x - b * y
        table[0, k], table[1, k], table[2, k] = a, b, c
        table[3, k], table[4, k], table[5, k] = turn_x, turn_y, turn_y * x - turn_x * y
        table[6, k], table[7, k] = a * dx + b * dy, b * dx + c * dy
        table[8, k] = turn_x * dx + turn_y * dy


@compiled
def normal_equations(
    grid: Grid, hits: Array, pose: Triple, stride: int, widening: float
) -> tuple[Symmetric, Triple]:
    """JᵀWJ and −JᵀWr of every `stride`-th hit. `widening` is from 0 to 1, for the widest kernel."""
    table = np.empty((9, MOST_HITS))
    count = _pair(grid, hits, pose, stride, table)
    _terms(table, count, widening, grid[SMEAR])
    xx = xy = yy = xt = yt = tt = gx = gy = gt = 0.0
    for k in range(count):
        xx, xy, yy = xx + table[0, k], xy + table[1, k], yy + table[2, k]
        xt, yt, tt = xt + table[3, k], yt + table[4, k], tt + table[5, k]
        gx, gy, gt = gx + table[6, k], gy + table[7, k], gt + table[8, k]
    s = INDEPENDENT_BEAMS * stride / max(len(hits), INDEPENDENT_BEAMS / 2)
    return (s * xx, s * xy, s * yy, s * xt, s * yt, s * tt), (s * gx, s * gy, s * gt)


@inlined
def inverse(m: Symmetric) -> Symmetric:
    xx, xy, yy, xt, yt, tt = m
    a, b, c = yy * tt - yt * yt, xt * yt - xy * tt, xy * yt - xt * yy
    s = 1 / (xx * a + xy * b + xt * c)
    return (
        s * a,
        s * b,
        s * (xx * tt - xt * xt),
        s * c,
        s * (xy * xt - xx * yt),
        s * (xx * yy - xy * xy),
    )


@inlined
def times(m: Symmetric, v: Triple) -> Triple:
    return (
        m[0] * v[0] + m[1] * v[1] + m[3] * v[2],
        m[1] * v[0] + m[2] * v[1] + m[4] * v[2],
        m[3] * v[0] + m[4] * v[1] + m[5] * v[2],
    )


@inlined
def added(a: Symmetric, b: Symmetric) -> Symmetric:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3], a[4] + b[4], a[5] + b[5]

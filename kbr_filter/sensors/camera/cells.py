"""A frame's cells, column by column, and their cosine with stored frames under a shift.

Frames are kept as signed bytes. A sideways shift is then an offset into them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.sensors.camera.products import three_dots

COLUMNS, ROWS, BINS = 24, 12, 12
HEIGHT = ROWS * BINS
WIDTH = COLUMNS * HEIGHT
# Shifts go this many cells to either side, and one up or down at this cost in the cosine.
REACH, LIFT_COST = 8, 0.1
LIFTS = 3


class Codes(NamedTuple):
    """Frames as `bytes` (n, WIDTH), and the factors (n,) that give each a length of 1."""

    bytes: Array
    scales: Array


def unit(rows: Array) -> Array:
    return rows / (np.sqrt(np.einsum("...i,...i", rows, rows))[..., None] + 1e-9)


def cosine(a: Array, b: Array) -> float:
    return float(a @ b) / (math.sqrt(float(a @ a) * float(b @ b)) + 1e-18)


def encoded(frames: Array) -> Codes:
    return Codes(*_rounded(np.ascontiguousarray(frames, np.float32)))


@compiled
def _rounded(frames: Array) -> tuple[Array, Array]:
    rounded, scales = np.empty(frames.shape, np.int8), np.empty(len(frames))
    for n in range(len(frames)):
        # Floats of one sign are ordered as their bits are, and only that maximum is vectorised.
        frame, bits, peak = frames[n], frames[n].view(np.int32), np.zeros(1, np.int32)
        highest = 0
        for i in range(len(frame)):
            highest = max(highest, bits[i] & 0x7FFFFFFF)
        peak[0] = highest
        gain, own = np.float32(127 / (peak.view(np.float32)[0] + 1e-9)), rounded[n]
        for i in range(len(frame)):
            own[i] = np.int32(np.rint(frame[i] * gain))
        scales[n] = 1 / math.sqrt(max(float(dot(own, own)), 1.0))
    return rounded, scales


def lifted(frame: Array) -> Array:
    """The frame as bytes (LIFTS, WIDTH): moved a row down, as it is, and moved a row up."""
    own = encoded(frame[None]).bytes.reshape(COLUMNS, HEIGHT)
    lifts = np.zeros((LIFTS, COLUMNS, HEIGHT), np.int8)
    lifts[0, :, BINS:], lifts[1], lifts[2, :, :-BINS] = own[:, :-BINS], own, own[:, BINS:]
    return lifts.reshape(LIFTS, WIDTH)


@compiled
def dot(left: Array, right: Array) -> np.int32:
    """Numba 0.55 does not vectorise this when inlined, nor do later ones with a wider result."""
    total: Any = 0
    for i in range(len(left)):
        total += np.int32(left[i]) * np.int32(right[i])
    return np.int32(total)


@compiled
def _widened(live: Array) -> Array:
    narrow, wide = live.ravel(), np.empty(live.size, np.int16)
    for i in range(len(wide)):
        wide[i] = narrow[i]
    return wide


@compiled
def _overlap_factors(live: Array) -> Array:
    """For each lift and shift, what scales the live frame's overlapping part to a length of 1."""
    factors, squares = np.empty((LIFTS, 2 * REACH + 1)), np.zeros(COLUMNS + 1)
    for lift in range(LIFTS):
        for column in range(COLUMNS):
            part = live[lift, column * HEIGHT : (column + 1) * HEIGHT]
            squares[column + 1] = squares[column] + dot(part, part)
        for k in range(2 * REACH + 1):
            square = squares[COLUMNS + min(k - REACH, 0)] - squares[max(k - REACH, 0)]
            factors[lift, k] = (1 - LIFT_COST * abs(lift - 1)) / math.sqrt(square + 1)
    return factors


@compiled
def best_shifts(live: Array, codes: Codes, rows: Array) -> tuple[Array, Array]:
    """For `lifted` bytes and each of the `rows`: the best cosine, and its shift and lift in cells.

    A shift is positive if the live frame shows things further right, and is interpolated.
    """
    count, wide = 2 * REACH + 1, _widened(live)
    factors, table = _overlap_factors(live), np.empty((LIFTS, count))
    cosines, shifts = np.empty(len(rows)), np.empty((len(rows), 2))
    for n in range(len(rows)):
        top_lift, top = 1, REACH
        for k in range(count):
            ahead, behind = max(k - REACH, 0) * HEIGHT, max(REACH - k, 0) * HEIGHT
            start, length = rows[n] * WIDTH + behind, WIDTH - ahead - behind
            products = three_dots(wide, ahead, WIDTH, codes.bytes, start, length)
            for lift in range(LIFTS):
                table[lift, k] = products[lift] * factors[lift, k]
        for lift in range(LIFTS):
            for k in range(count):
                if table[lift, k] > table[top_lift, top]:
                    top_lift, top = lift, k
        left, right = table[top_lift, max(top - 1, 0)], table[top_lift, min(top + 1, count - 1)]
        between = (right - left) / (2 * (2 * table[top_lift, top] - left - right) + 1e-9)
        cosines[n] = table[top_lift, top] * codes.scales[rows[n]]
        shifts[n, 0], shifts[n, 1] = top - REACH + between, top_lift - 1
    return cosines, shifts


@compiled
def column_products(live: Array, stored: Array, rows: Array) -> Array:
    """Of each column of the `stored` `rows` with each of one frame's: (n, COLUMNS, COLUMNS)."""
    products, wide = np.empty((len(rows), COLUMNS, COLUMNS), np.float32), _widened(live)
    for n in range(len(rows)):
        for own in range(COLUMNS):
            for other in range(0, COLUMNS, 3):
                start = rows[n] * WIDTH + own * HEIGHT
                found = three_dots(wide, other * HEIGHT, HEIGHT, stored, start, HEIGHT)
                for k in range(3):
                    products[n, own, other + k] = found[k]
    return products

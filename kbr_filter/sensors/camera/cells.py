"""A frame's cells, column by column, and their cosine with stored frames under a shift.

Frames are kept as signed bytes. A sideways shift is then an offset into them.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from kbr_filter.arrays import Array
from kbr_filter.compiled.jit import compiled

CAMERA_KIND = "camera"
COLUMNS, ROWS, BINS = 24, 12, 12
HEIGHT = ROWS * BINS
WIDTH = COLUMNS * HEIGHT
# Shifts go this many cells to either side, and one up or down at this cost in the cosine.
REACH, LIFT_COST = 8, 0.1
LIFTS = 3
# The live frames' mean starts as so many frames of the training mean, and remembers so many.
MEAN_PRIOR, MEAN_MEMORY = 5, 300
_BLUR_COLUMNS, _BLUR_ROWS = (
    gaussian_filter1d(np.eye(count, dtype=np.float32), 1.0, 0, mode="mirror", truncate=2)
    for count in (COLUMNS, ROWS)
)


class Codes(NamedTuple):
    """Frames as `bytes` (n, WIDTH), and the factors (n,) that give each a length of 1."""

    bytes: Array
    scales: Array


def unit(rows: Array) -> Array:
    return rows / (np.sqrt(np.einsum("...i,...i", rows, rows))[..., None] + 1e-9)


def running_mean(mean: Array, frame: Array, number: int) -> Array:
    """What this whole day looks like, after its `number`-th frame."""
    return mean + (frame - mean) / min(MEAN_PRIOR + number, MEAN_MEMORY)


def encoded(frames: Array) -> Codes:
    peaks = np.abs(frames).max(axis=1, keepdims=True) + 1e-9
    rounded = np.rint(frames * (127 / peaks))
    lengths = np.sqrt(np.einsum("ij,ij->i", rounded, rounded))
    return Codes(rounded.astype(np.int8), 1 / np.maximum(lengths, 1).astype(np.float64))


def lifted(frame: Array) -> Array:
    """The frame as bytes (LIFTS, WIDTH): moved a row down, as it is, and moved a row up."""
    padded = np.zeros((COLUMNS, ROWS + 2, BINS), np.int8)
    padded[:, 1:-1] = encoded(frame[None]).bytes.reshape(COLUMNS, ROWS, BINS)
    return np.array([padded[:, lift : lift + ROWS] for lift in range(LIFTS)]).reshape(LIFTS, WIDTH)


def fine_detail(frames: Array) -> Array:
    """Frames (n, WIDTH) without their broad layout and horizon, which unrelated places share."""
    grids = frames.astype(np.float32).reshape(-1, COLUMNS, HEIGHT)
    blurred = _BLUR_ROWS @ (_BLUR_COLUMNS @ grids).reshape(-1, ROWS, BINS)
    detail = grids - blurred.reshape(grids.shape)
    return (detail - detail.mean(axis=1, keepdims=True)).reshape(-1, WIDTH)


@compiled
def _dot(left: Array, right: Array) -> np.int32:
    """Numba 0.55 does not vectorise this when inlined, nor do later ones with a wider result."""
    total: Any = 0
    for i in range(len(left)):
        total += np.int32(left[i]) * np.int32(right[i])
    return np.int32(total)


@compiled
def best_shifts(live: Array, codes: Codes, rows: Array) -> tuple[Array, Array]:
    """For `lifted` bytes and each of the `rows`: the best cosine, and its shift and lift in cells.

    A shift is positive if the live frame shows things further right, and is interpolated.
    """
    count = 2 * REACH + 1
    factors, table = np.empty((LIFTS, count)), np.empty((LIFTS, count))
    for lift in range(LIFTS):
        for k in range(count):
            part = live[lift, max(k - REACH, 0) * HEIGHT : (COLUMNS + min(k - REACH, 0)) * HEIGHT]
            factors[lift, k] = (1 - LIFT_COST * abs(lift - 1)) / math.sqrt(_dot(part, part) + 1.0)
    cosines, shifts = np.empty(len(rows)), np.empty((len(rows), 2))
    for n in range(len(rows)):
        stored, top_lift, top = codes.bytes[rows[n]], 1, REACH
        for lift in (1, 0, 2):
            for k in range(count):
                ahead, behind = max(k - REACH, 0) * HEIGHT, max(REACH - k, 0) * HEIGHT
                product = _dot(live[lift, ahead : WIDTH - behind], stored[behind : WIDTH - ahead])
                table[lift, k] = product * factors[lift, k]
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
def column_products(live: Array, stored: Array) -> Array:
    """Of each column of `stored` bytes with each of `live` ones: (COLUMNS, COLUMNS)."""
    products = np.empty((COLUMNS, COLUMNS), np.float32)
    for own in range(COLUMNS):
        column = stored[own * HEIGHT : (own + 1) * HEIGHT]
        for other in range(COLUMNS):
            products[own, other] = _dot(column, live[other * HEIGHT : (other + 1) * HEIGHT])
    return products

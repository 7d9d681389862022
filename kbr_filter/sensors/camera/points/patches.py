"""Finds small patches of one picture in another, to a fraction of a pixel and in any light."""

import math
from functools import cache
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from kbr_filter.base import opencv as cv2
from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled, inlined

LEVELS, SIDE, ROUNDS = 4, 9, 5
# A patch is found if it correlates this well, within so many pixels of its level.
LEAST_CORRELATION, REACH = 0.7, 3.0
# In pixels of the level: what no patch shows, and what a faint edge leaves open at most.
NOISE, WIDEST = 0.2, 4.0
# A patch has about so many independent pixels.
INDEPENDENT = 8.0
# The longest step in pixels, and one that is the last.
LONGEST, SETTLED, DAMPING = 1.5, 0.05, 0.03
_AREA, _HALF = SIDE * SIDE, SIDE // 2


@cache
def _tops(height: int) -> Array:
    """The row at which each level starts. Blank rows part them."""
    return np.cumsum([0, *(-(-height // 2**level) + SIDE for level in range(LEVELS))])


def pyramid_of(grey: Array) -> Array:
    """The picture and its halvings, one below the other. Outside them it is NaN."""
    tops = _tops(len(grey))
    level: Array = grey.astype(np.float32)
    pyramid = np.full((tops[-1], grey.shape[1]), np.nan, np.float32)
    pyramid[: len(grey)] = cv2.GaussianBlur(level, (3, 3), 0.7)
    for top in tops[1:-1]:
        level = cv2.pyrDown(level)
        pyramid[top : top + len(level), : level.shape[1]] = level
    return pyramid


class Patches(NamedTuple):
    """n patches around `pixels` of the `pyramids`, whose `owners` rise.

    `warps` (n, 2, 2) take a step in the live picture to one in the owner's.
    """

    pyramids: list[Array]
    owners: Array
    pixels: Array
    warps: Array

    def find(self, pyramid: Array, height: int, level: int, guesses: Array) -> "Found":
        """In a live picture's `pyramid`, from the `guesses` (n, 2)."""
        count, tops = len(guesses), _tops(height)
        pixels, covariances = guesses.copy(), np.full((count, 2, 2), np.nan)
        bounds = np.searchsorted(self.owners, np.arange(len(self.pyramids) + 1)).tolist()
        for source, own in zip(self.pyramids, starmap(slice, pairwise(bounds)), strict=True):
            cut = _cut(source, tops, level, self.pixels[own], self.warps[own])
            _find(cut, pyramid, tops[level], level, pixels[own], covariances[own])
        rows = np.flatnonzero(covariances[:, 0, 0] > 0)
        return Found(rows, pixels[rows], covariances[rows])


class Found(NamedTuple):
    """The `rows` of the patches that were found, their `pixels`, and their `covariances`."""

    rows: Array
    pixels: Array
    covariances: Array


@inlined
def _sample(pyramid: Array, x: float, y: float) -> float:
    if not (0 <= x < pyramid.shape[1] - 1 and 0 <= y < len(pyramid) - 1):
        return np.nan
    left, top = np.uint64(x), np.uint64(y)
    right, bottom = left + np.uint64(1), top + np.uint64(1)
    upper = pyramid[top, left] + (x - left) * (pyramid[top, right] - pyramid[top, left])
    lower = pyramid[bottom, left] + (x - left) * (pyramid[bottom, right] - pyramid[bottom, left])
    return upper + (y - top) * (lower - upper)


@compiled
def _cut(source: Array, tops: Array, level: int, pixels: Array, warps: Array) -> Array:
    """The patches as the live picture's `level` would show them, with a frame of one pixel."""
    framed = np.empty((len(pixels), SIDE + 2, SIDE + 2))
    for n in range(len(pixels)):
        a, b, c, d = warps[n, 0, 0], warps[n, 0, 1], warps[n, 1, 0], warps[n, 1, 1]
        own, area = 0, abs(a * d - b * c) * 4.0**level
        while own < LEVELS - 1 and area > 2 * 4.0**own:
            own += 1
        x, y, zoom = pixels[n, 0] / 2**own, pixels[n, 1] / 2**own + tops[own], 2**level / 2**own
        for row in range(SIDE + 2):
            for column in range(SIDE + 2):
                right, down = zoom * (column - _HALF - 1), zoom * (row - _HALF - 1)
                at = x + a * right + b * down, y + c * right + d * down
                framed[n, row, column] = _sample(source, at[0], at[1])
    return framed


@compiled
def _basis(framed: Array, basis: Array) -> None:
    """The patch at zero mean and unit length, then its slopes less what light could explain."""
    for row in range(SIDE):
        for column in range(SIDE):
            at = row * SIDE + column
            basis[at, 0] = framed[row + 1, column + 1]
            basis[at, 1] = (framed[row + 1, column + 2] - framed[row + 1, column]) / 2
            basis[at, 2] = (framed[row + 2, column + 1] - framed[row, column + 1]) / 2
    own = by_x = by_y = square = with_x = with_y = 0.0
    for at in range(_AREA):
        own, by_x, by_y = own + basis[at, 0], by_x + basis[at, 1], by_y + basis[at, 2]
    for at in range(_AREA):
        basis[at, 0] = value = basis[at, 0] - own / _AREA
        square += value * value
        with_x, with_y = with_x + value * basis[at, 1], with_y + value * basis[at, 2]
    square, gain = square + 1, 1 / math.sqrt(square + 1)
    for at in range(_AREA):
        basis[at, 1] = gain * (basis[at, 1] - by_x / _AREA - basis[at, 0] * with_x / square)
        basis[at, 2] = gain * (basis[at, 2] - by_y / _AREA - basis[at, 0] * with_y / square)
        basis[at, 0] *= gain


@compiled
def _fit(basis: Array, pyramid: Array, x: float, y: float) -> tuple[float, float, float]:
    """The products of the `basis` with the live patch around x and y, at unit length."""
    if not (_HALF <= x < pyramid.shape[1] - _HALF - 1 and _HALF <= y < len(pyramid) - _HALF - 1):
        return np.nan, np.nan, np.nan
    right, down = x - int(x), y - int(y)
    total = square = fit = by_x = by_y = 0.0
    for row in range(SIDE):
        top = int(y) + row - _HALF
        upper, lower = pyramid[top, int(x) - _HALF :], pyramid[top + 1, int(x) - _HALF :]
        for column in range(SIDE):
            near = upper[column] + down * (lower[column] - upper[column])
            far = upper[column + 1] + down * (lower[column + 1] - upper[column + 1])
            value, at = near + right * (far - near), row * SIDE + column
            total, square, fit = total + value, square + value * value, fit + value * basis[at, 0]
            by_x, by_y = by_x + value * basis[at, 1], by_y + value * basis[at, 2]
    size = math.sqrt(square - total * total / _AREA + 1)
    return fit / size, by_x / size, by_y / size


@compiled
def _find(
    framed: Array, pyramid: Array, top: int, level: int, pixels: Array, covariances: Array
) -> None:
    """Lucas and Kanade's steps. Those of the `pixels` that are found move, and get a covariance."""
    basis, zoom = np.empty((_AREA, 3)), 2.0**level
    for n in range(len(framed)):
        _basis(framed[n], basis)
        xx = xy = yy = right = down = fit = 0.0
        for at in range(_AREA):
            xx, yy = xx + basis[at, 1] ** 2, yy + basis[at, 2] ** 2
            xy += basis[at, 1] * basis[at, 2]
        # Damping keeps a patch from sliding along an edge.
        a, d = xx + DAMPING * (xx + yy), yy + DAMPING * (xx + yy)
        for _ in range(ROUNDS):
            x, y = pixels[n, 0] / zoom + right, pixels[n, 1] / zoom + top + down
            fit, by_x, by_y = _fit(basis, pyramid, x, y)
            x, y = (
                (d * by_x - xy * by_y) / (a * d - xy * xy),
                (a * by_y - xy * by_x) / (a * d - xy * xy),
            )
            step = math.sqrt(x * x + y * y)
            right, down = right - x / max(step / LONGEST, 1), down - y / max(step / LONGEST, 1)
            if not step > SETTLED:
                break
        if fit > LEAST_CORRELATION and right * right + down * down < REACH**2:
            pixels[n, 0], pixels[n, 1] = pixels[n, 0] + zoom * right, pixels[n, 1] + zoom * down
            gain = INDEPENDENT / (1.01 - fit * fit)
            a, b, d = gain * xx + WIDEST**-2, gain * xy, gain * yy + WIDEST**-2
            scale, least = zoom * zoom / (a * d - b * b), (zoom * NOISE) ** 2
            covariances[n, 0, 0], covariances[n, 1, 1] = scale * d + least, scale * a + least
            covariances[n, 0, 1] = covariances[n, 1, 0] = -scale * b

"""The default image descriptor: how much of each small cell's edges point in each direction.

They are edges of the log of the intensity, or of the depth, so exposure hardly changes them.
"""

import math

import cv2
import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.sensors.camera.cells import BINS, COLUMNS, ROWS
from kbr_filter.sensors.camera.pixels import Picture

CELL_PIXELS = 6
SIZE = COLUMNS * CELL_PIXELS, ROWS * CELL_PIXELS
# Added to 8-bit intensities before the log, so that noise in the dark does not become edges.
DARK = 8.0
# A cell is normalised by its own edges plus this many times the frame's mean.
CONTRAST_FLOOR = 2.0
_HALF_ROWS, _HALF_COLUMNS = np.indices(SIZE[::-1]) // (CELL_PIXELS // 2)
# Each pixel's first bin among those of the half cells. Two spare bins take the wrap-around.
_FIRST_BINS = ((_HALF_ROWS * 2 * COLUMNS + _HALF_COLUMNS) * (BINS + 2)).ravel()


def _resized(plane: Array) -> Array:
    # Halving is OpenCV's quick path.
    while plane.shape[1] >= 2 * SIZE[0] and len(plane) >= 2 * SIZE[1]:
        plane = cv2.resize(plane, (plane.shape[1] // 2, len(plane) // 2))
    method = cv2.INTER_AREA if plane.shape[1] > SIZE[0] else cv2.INTER_CUBIC
    return np.maximum(cv2.resize(plane.astype(np.float32), SIZE, interpolation=method), 0)


def _log_plane(picture: Picture) -> Array:
    if picture.order == "depth":
        depths = picture.standard()
        valid, sums = (
            _resized((depths == depths).astype(np.float32)),
            _resized(np.nan_to_num(depths)),
        )
        # Where nothing returns, the view is taken to be far.
        return np.log(np.where(valid > 0.1, sums / (valid + 1e-6), sums.max()) + 1e-3)
    pixels = picture.pixels
    if pixels.dtype != np.uint8:
        pixels = np.nan_to_num(pixels.astype(np.float32), posinf=0, neginf=0)
    if picture.order != "mono":
        pixels = cv2.cvtColor(
            pixels, cv2.COLOR_RGB2GRAY if picture.order == "rgb" else cv2.COLOR_BGR2GRAY
        )
    grey = _resized(pixels)
    # Other depths of pixel seldom use their whole range.
    return np.log(grey + DARK * (1 if pixels.dtype == np.uint8 else grey.max() / 255 + 1e-9))


def gradient_cells(picture: Picture) -> Array:
    """COLUMNS × ROWS × BINS numbers from 0 to 1, whatever the picture's size."""
    plane = cv2.GaussianBlur(_log_plane(picture).astype(np.float32), (5, 5), 0.7)
    slopes = cv2.Sobel(plane, -1, 1, 0, ksize=1), cv2.Sobel(plane, -1, 0, 1, ksize=1)
    strengths, angles = (each.ravel() for each in cv2.cartToPolar(*slopes))
    angles = angles * np.float32(BINS / math.tau)
    lower = np.floor(angles)
    bins, upper = _FIRST_BINS + lower.astype(int), strengths * (angles - lower)
    size = 4 * ROWS * COLUMNS * (BINS + 2)
    votes = np.bincount(bins, strengths - upper, size) + np.bincount(bins + 1, upper, size)
    sharp = votes.astype(np.float32).reshape(2 * ROWS, 2 * COLUMNS, BINS + 2)
    sharp[..., :2] += sharp[..., BINS:]
    halves = cv2.GaussianBlur(sharp, (5, 5), 0.7)
    cells = (halves[::2, ::2] + halves[1::2, ::2] + halves[::2, 1::2] + halves[1::2, 1::2])[
        ..., :BINS
    ]
    totals = cells.sum(axis=2, keepdims=True)
    shares = np.maximum(cells, 0) / (totals + CONTRAST_FLOOR * totals.mean() + 1e-3)
    return np.sqrt(shares).transpose(1, 0, 2).astype(np.float64).ravel()

"""The default image descriptor: how much of each small cell's edges point in each direction.

They are edges of the log of the intensity, or of the depth, so exposure hardly changes them.
"""

import math

import numpy as np

from kbr_filter.base import opencv as cv2
from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.messages.pictures import Picture, halved
from kbr_filter.sensors.camera.cells import BINS, COLUMNS, ROWS

CELL_PIXELS = 6
SIZE = COLUMNS * CELL_PIXELS, ROWS * CELL_PIXELS
# Added to 8-bit intensities before the log, so that noise in the dark does not become edges.
DARK = 8.0
# A cell is normalised by its own edges plus this many times the frame's mean.
CONTRAST_FLOOR = 2.0
HALF_CELL = CELL_PIXELS // 2


def _resized(plane: Array) -> Array:
    plane = halved(plane, SIZE)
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
    grey = _resized(pixels := picture.grey())
    # Other depths of pixel seldom use their whole range.
    return np.log(grey + DARK * (1 if pixels.dtype == np.uint8 else grey.max() / 255 + 1e-9))


@compiled
def _votes(strengths: Array, angles: Array) -> Array:
    """Each half cell's edges by direction. A pixel's edge is shared between two adjacent bins."""
    votes = np.zeros((2 * ROWS, 2 * COLUMNS, BINS), np.float32)
    for y in range(SIZE[1]):
        for x in range(SIZE[0]):
            place = angles[y, x] * (BINS / math.tau)
            if not 0 <= place <= BINS + 1:
                continue
            row, column, lower = y // HALF_CELL, x // HALF_CELL, int(place)
            upper = strengths[y, x] * (place - lower)
            votes[row, column, lower % BINS] += strengths[y, x] - upper
            votes[row, column, (lower + 1) % BINS] += upper
    return votes


@compiled
def _normalised(halves: Array) -> Array:
    """Whole cells, column by column, as the roots of each direction's share of the edges."""
    cells, totals, total = np.zeros((COLUMNS, ROWS, BINS)), np.zeros((COLUMNS, ROWS)), 0.0
    for row in range(2 * ROWS):
        for column in range(2 * COLUMNS):
            own = 0.0
            for k in range(BINS):
                cells[column // 2, row // 2, k] += halves[row, column, k]
                own += halves[row, column, k]
            totals[column // 2, row // 2] += own
            total += own
    floor = CONTRAST_FLOOR * total / totals.size + 1e-3
    for column in range(COLUMNS):
        for row in range(ROWS):
            gain = 1 / (totals[column, row] + floor)
            for k in range(BINS):
                cells[column, row, k] = np.float32(math.sqrt(max(cells[column, row, k], 0) * gain))
    return cells.ravel()


def gradient_cells(picture: Picture) -> Array:
    """COLUMNS × ROWS × BINS numbers from 0 to 1, whatever the picture's size."""
    plane = cv2.GaussianBlur(_log_plane(picture).astype(np.float32), (5, 5), 0.7)
    slopes = cv2.Sobel(plane, -1, 1, 0, ksize=1), cv2.Sobel(plane, -1, 0, 1, ksize=1)
    return _normalised(cv2.GaussianBlur(_votes(*cv2.cartToPolar(*slopes)), (5, 5), 0.7))

"""A frame's fine detail: its cells without the broad layout and horizon that all places share."""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled, inlined
from kbr_filter.sensors.camera.cells import BINS, COLUMNS, HEIGHT, ROWS, WIDTH

# A Gaussian of one cell: its weights at a distance of 0, 1 and 2.
_BELL = np.exp(-0.5 * np.arange(3) ** 2)
_MIDDLE, _NEAR, _FAR = (_BELL / (2 * _BELL.sum() - 1)).astype(np.float32)


@inlined
def _mirrored(index: int, count: int) -> int:
    return count - 1 - abs(count - 1 - abs(index))


@compiled
def _blur(padded: Array, stride: int, blurred: Array) -> None:
    """Of neighbours `stride` apart. `padded` has two more of them at each end than `blurred`."""
    first, second, middle = padded, padded[stride:], padded[2 * stride :]
    fourth, fifth = padded[3 * stride :], padded[4 * stride :]
    for i in range(len(blurred)):
        sides = _NEAR * (second[i] + fourth[i]) + _FAR * (first[i] + fifth[i])
        blurred[i] = _MIDDLE * middle[i] + sides


@compiled
def fine_detail(frames: Array) -> Array:
    """Each of the frames (n, WIDTH) less its blur, and then less its mean column."""
    details = np.empty((len(frames), WIDTH), np.float32)
    column, upright = (
        np.empty(HEIGHT + 4 * BINS, np.float32),
        np.empty(WIDTH + 4 * HEIGHT, np.float32),
    )
    for n in range(len(frames)):
        frame, detail, mean = frames[n], details[n], np.zeros(HEIGHT, np.float32)
        for at in range(COLUMNS + 4):
            own = frame[HEIGHT * _mirrored(at - 2, COLUMNS) :]
            for row in range(ROWS + 4):
                start = np.uint64(BINS * _mirrored(row - 2, ROWS))
                for k in range(BINS):
                    column[BINS * row + k] = own[start + np.uint64(k)]
            _blur(column, BINS, upright[HEIGHT * at : HEIGHT * (at + 1)])
        _blur(upright, HEIGHT, detail)
        for i in range(WIDTH):
            detail[i] = frame[i] - detail[i]
        grid = detail.reshape(COLUMNS, HEIGHT)
        for at in range(COLUMNS):
            for i in range(HEIGHT):
                mean[i] += grid[at, i] * np.float32(1 / COLUMNS)
        for at in range(COLUMNS):
            for i in range(HEIGHT):
                grid[at, i] -= mean[i]
    return details

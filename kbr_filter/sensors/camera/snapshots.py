"""A small copy of a frame, which goes with its cells when the state is a pose.

A picture is a grey JPEG file. Depths are a coarse grid of their logarithms, with 0 for none.
"""

import math

import numpy as np

from kbr_filter.base import opencv as cv2
from kbr_filter.base.arrays import Array
from kbr_filter.messages.pictures import Picture, halved

# A picture is shrunk to so many pixels, and depths to so many. With fewer there is no snapshot.
PICTURE_PIXELS, DEPTH_PIXELS, FEWEST_PIXELS = 320 * 240, 80 * 60, 128 * 96
# The file has at most a byte for every so many pixels, and so many bytes for its tables.
PIXELS_PER_BYTE, TABLE_BYTES = 5, 1200
QUALITIES = 85, 70, 50, 25, 5
# The depth of byte 0 in metres, and the step of its logarithm.
NEAREST, DEPTH_STEP = 0.15, 0.022

Size = tuple[int, int]


def snapshot_size(width: int, height: int, is_depth: bool) -> Size | None:
    if width * height < FEWEST_PIXELS:
        return None
    scale = min(math.sqrt((DEPTH_PIXELS if is_depth else PICTURE_PIXELS) / (width * height)), 1.0)
    return max(round(width * scale), 1), max(round(height * scale), 1)


def _most_bytes(size: Size) -> int:
    return math.prod(size) // PIXELS_PER_BYTE + TABLE_BYTES


def snapshot(picture: Picture, size: Size) -> Array | None:
    return _depth_bytes(picture, size) if picture.order == "depth" else _jpeg(picture, size)


def _jpeg(picture: Picture, size: Size) -> Array | None:
    grey = cv2.resize(halved(picture.grey(), size), size, interpolation=cv2.INTER_AREA)
    if grey.dtype != np.uint8:
        grey = cv2.convertScaleAbs(np.maximum(grey, 0), alpha=255 / (max(grey.max(), 0) + 1e-9))
    for quality in QUALITIES:
        file = cv2.imencode(".jpg", grey, [cv2.IMWRITE_JPEG_QUALITY, quality])[1].ravel()
        if len(file) <= _most_bytes(size):
            return file
    return None


def _depth_bytes(picture: Picture, size: Size) -> Array:
    small = cv2.resize(picture.pixels, size, interpolation=cv2.INTER_NEAREST_EXACT)
    steps = np.rint(np.log(picture._replace(pixels=small).standard() / NEAREST) / DEPTH_STEP)
    return np.where((steps > 0) & (steps < 256), steps, 0).astype(np.uint8).ravel()


def picture_in(file: Array | None, size: Size) -> Array | None:
    try:
        grey = None if file is None else cv2.imdecode(file, cv2.IMREAD_GRAYSCALE)
    except cv2.error:
        return None
    return grey if grey is not None and grey.shape == size[::-1] else None


def depths_in(content: Array | None, size: Size) -> Array:
    """In metres, and NaN where there are none."""
    if content is None or len(content) != math.prod(size):
        return np.full(size[::-1], np.nan)
    steps = content.reshape(size[::-1])
    return np.where(steps > 0, NEAREST * np.exp(DEPTH_STEP * steps), np.nan)

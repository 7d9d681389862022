"""The default image features: a thumbnail that a change of exposure leaves as it is."""

import math

import numpy as np

from kbr_filter.base import opencv as cv2
from kbr_filter.base.arrays import Array
from kbr_filter.messages.pictures import Picture

THUMBNAIL_PIXELS = 192
# A cell is the mean of this many samples a side, so the cost does not grow with the image.
SAMPLES = 8
# Highlights saturate when the exposure rises, so values above this quantile count for less.
HIGHLIGHT_QUANTILE, HIGHLIGHT_GAIN = 0.6, 0.2


def thumbnail_size(width: int, height: int) -> tuple[int, int]:
    scale = min(1.0, math.sqrt(THUMBNAIL_PIXELS / (width * height)))
    return max(1, round(width * scale)), max(1, round(height * scale))


def thumbnail(picture: Picture) -> Array:
    """Intensities at zero mean and unit variance, or depths in metres."""
    height, width = picture.pixels.shape[:2]
    size = thumbnail_size(width, height)
    if width > SAMPLES * size[0] and height > SAMPLES * size[1]:
        # Blending would mix valid depths with the zeros that mark invalid ones.
        method = cv2.INTER_NEAREST if picture.order == "depth" else cv2.INTER_LINEAR
        sampled = (SAMPLES * size[0], SAMPLES * size[1])
        picture = picture._replace(pixels=cv2.resize(picture.pixels, sampled, interpolation=method))
    if picture.order == "depth":
        return _mean_depths(picture.standard(), size)
    cells = _shrunk(picture.pixels, size)
    values = picture._replace(pixels=cells).standard().astype(np.float64).ravel()
    rank = int(HIGHLIGHT_QUANTILE * len(values))
    knee = np.partition(values, rank)[rank]
    values = np.minimum(values, knee + HIGHLIGHT_GAIN * (values - knee))
    values -= values.mean()
    return values / (math.sqrt(values @ values / len(values)) + 1e-9)


def _shrunk(pixels: Array, size: tuple[int, int]) -> Array:
    return cv2.resize(pixels.astype(np.float32), size, interpolation=cv2.INTER_AREA)


def _mean_depths(depths: Array, size: tuple[int, int]) -> Array:
    valid = _shrunk(~np.isnan(depths), size).astype(np.float64)
    return (_shrunk(np.nan_to_num(depths), size) / np.where(valid > 0, valid, np.nan)).ravel()

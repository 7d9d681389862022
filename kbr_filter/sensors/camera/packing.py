"""Bytes in an observation, six to each value, so that a long log fits in memory.

The values run from 0 to 1, and each is close to its last byte over 256.
"""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import CLOUD_KIND, Layout, Sensor
from kbr_filter.sensors.camera.cells import WIDTH

PER_VALUE = 6
PACKED_WIDTH = WIDTH // PER_VALUE
_WHOLE = 2.0 ** (8 * PER_VALUE)


def values_for(count: int) -> int:
    return -(-count // PER_VALUE)


def packed(content: Array, count: int) -> Array:
    """Bytes as `count` values, padded with zeros."""
    padded, words = np.zeros(count * PER_VALUE, np.uint8), np.zeros((count, 8), np.uint8)
    padded[: len(content)] = content[: len(padded)]
    words[:, :PER_VALUE] = padded.reshape(count, PER_VALUE)
    return words.view("<i8")[:, 0] / _WHOLE


def are_packed(values: Array) -> bool:
    return bool(values.min() >= 0 and values.max() < 1)


def unpacked(values: Array) -> Array:
    """The bytes of values (..., n) that `are_packed`."""
    words = np.ascontiguousarray(values * _WHOLE, "<i8").view(np.uint8)
    content = words.reshape(*values.shape, 8)[..., :PER_VALUE]
    return content.reshape(*values.shape[:-1], PER_VALUE * values.shape[-1])


def packed_cells(cells: Array) -> Array:
    return packed(np.rint(255 * cells), PACKED_WIDTH)


def cell_width(sensor: Sensor) -> int:
    """How many of a camera's values hold its cells. Format version 2 did not pack them."""
    return PACKED_WIDTH if "snapshot" in sensor.geometry else sensor.width


def snapshot_mask(layout: Layout) -> Array:
    """Whether each channel holds a snapshot's bytes."""
    return np.concatenate([np.arange(each.width) >= cell_width(each) for each in layout.sensors])


def plain_channels(layout: Layout) -> Array:
    """Those that read alike at one place. A cloud's points and a snapshot's bytes do not."""
    is_plain = [
        np.arange(each.width) < (each.geometry.get("kind") != CLOUD_KIND) * cell_width(each)
        for each in layout.sensors
    ]
    return np.flatnonzero(np.concatenate(is_plain))


def cells_of(values: Array) -> Array:
    """From PACKED_WIDTH values, or from the WIDTH that are cells already."""
    if (values := np.asarray(values)).shape[-1] == WIDTH:
        return values.astype(np.float32)
    return unpacked(values) * np.float32(1 / 255)

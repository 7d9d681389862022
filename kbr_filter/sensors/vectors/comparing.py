"""An observation's features against those of training samples."""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.geometry.manifold import wrap

# A channel further off than this many bandwidths, squared, counts no further against a sample.
CHANNEL_CAP = 16.0


@compiled
def compare(
    values: Array, rows: Array, features: Array, gains: Array, wraps: Array
) -> tuple[Array, Array]:
    """Each sample's squared distance (n,), and its scaled offsets (measured channels, n)."""
    seen, count = np.empty(len(values) + 1, np.uint32), 0
    for channel in range(len(values)):
        seen[count] = channel
        count += values[channel] == values[channel]
    squares, offsets = np.zeros(len(rows)), np.empty((count, len(rows)), np.float32)
    for c in range(count):
        channel = seen[c]
        value, gain = values[channel], gains[channel]
        for n in range(len(rows)):
            offsets[c, n] = features[np.uint32(rows[n]), channel]
        if wraps[channel]:
            for n in range(len(rows)):
                offsets[c, n] = wrap(offsets[c, n] - value) * gain
        else:
            for n in range(len(rows)):
                offsets[c, n] = (offsets[c, n] - value) * gain
        for n in range(len(rows)):
            squares[n] += min(offsets[c, n] * offsets[c, n], CHANNEL_CAP)
    return squares, offsets

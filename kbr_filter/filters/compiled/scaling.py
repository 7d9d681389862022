"""Scaling of an observation's channels."""

import math

from kbr_filter.arrays import Array
from kbr_filter.filters.compiled.jit import compiled


@compiled
def scale_channels(values: Array, offsets: Array, gains: Array, limit: float, out: Array) -> int:
    """Write the scaled values, NaN for ±inf; return how many useful channels are measured."""
    seen = 0
    for i in range(len(values)):
        if math.isfinite(values[i]) and gains[i] > 0:
            out[i] = min(max((values[i] - offsets[i]) * gains[i], -limit), limit)
            seen += 1
        else:
            out[i] = math.nan
    return seen

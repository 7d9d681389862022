"""Scaling of an observation's channels."""

import math

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled


@compiled
def scale_channels(values: Array, offsets: Array, gains: Array, limit: float) -> int:
    """Scale in place, with NaN for ±inf; return how many useful channels are measured."""
    seen = 0
    for i in range(len(values)):
        if math.isfinite(values[i]) and gains[i] > 0:
            values[i] = min(max((values[i] - offsets[i]) * gains[i], -limit), limit)
            seen += 1
        else:
            values[i] = math.nan
    return seen

"""LZF, with which PCL compresses. No package with a rosdep key reads it."""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.compiled.jit import compiled

# Three bytes stand for at most 264.
BEST_RATIO = 88


@compiled
def _expand(source: Array, target: Array) -> bool:
    read = written = 0
    while read < len(source):
        control, read = int(np.int64(source[read])), read + 1
        count, start, origin = control + 1, read, source
        if control >= 32:
            count = control >> 5
            if read + (count == 7) >= len(source):
                return False
            if count == 7:
                count, read = count + source[read], read + 1
            count, start, origin = (
                count + 2,
                written - ((control & 31) << 8) - source[read] - 1,
                target,
            )
        read += count if control < 32 else 1
        if start < 0 or read > len(source) or written + count > len(target):
            return False
        for n in range(count):
            target[written + n] = origin[start + n]
        written += count
    return written == len(target)


def decompressed(data: bytes, size: int) -> Array:
    target = np.empty(min(size, BEST_RATIO * len(data)), np.uint8)
    if len(target) < size or not _expand(np.frombuffer(data, np.uint8).copy(), target):
        raise KbrError("its compressed data is damaged")
    return target

"""Voxels from scans at known poses, less those that beams go through."""

import math

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.base.limits import MAX_SITE_AREA, MAX_VOXELS
from kbr_filter.compiled.jit import lengthy
from kbr_filter.sensors.cloud.frames import Cloud, Frames
from kbr_filter.sensors.cloud.table import EMPTY, Numbering, key_of, keys_at, slot_of
from kbr_filter.sensors.cloud.voxels import Voxels, voxels_of

# The area is counted in squares of so many metres, and has so many voxels above each other.
SQUARE, USUAL_LAYERS = 8.0, 4.0
# Every so many beams of a scan are followed, for up to so many voxels, and not to the last few.
TRACED_EVERY, LONGEST_TRACE, LAST_VOXELS = 4, 100, 3
# A beam has passed a voxel if it came this near the mean, and the points are this thin along it.
PASSING, THIN = 0.3, 0.2
# A voxel is seen through with so many passes, and so many of them for each hit.
FEWEST_PASSES, PASSES_PER_HIT = 3, 4.0


def least_size(points: Array, what: str) -> float:
    """The finest voxels in which a site of these points (n, 3) fits in memory."""
    area = SQUARE**2 * len(np.unique(keys_at(points * [1 / SQUARE, 1 / SQUARE, 0])))
    if area > MAX_SITE_AREA:
        raise KbrError(
            f"{what} covers {area / 1e6:.1f} km², and a model takes {MAX_SITE_AREA / 1e6:g} km²; "
            "check that it is in metres, or make a model for each part"
        )
    return math.sqrt(USUAL_LAYERS * area / MAX_VOXELS)


@lengthy
def _trace(
    table: Array, rows: Array, sums: Array, start: Array, ends: Array, passes: Array
) -> None:
    for end in ends:
        u, v, w = end[0] - start[0], end[1] - start[1], end[2] - start[2]
        length = math.sqrt(u * u + v * v + w * w)
        u, v, w = u / length, v / length, w / length
        for step in range(2, min(int(length) - LAST_VOXELS, LONGEST_TRACE)):
            x, y, z = start[0] + step * u, start[1] + step * v, start[2] + step * w
            i, j, k = np.floor(x), np.floor(y), np.floor(z)
            slot = slot_of(table, key_of(int(i), int(j), int(k), 0))
            if table[slot] == EMPTY:
                continue
            own = sums[rows[slot]]
            a, b, c = own[1] / own[0], own[2] / own[0], own[3] / own[0]
            x, y, z = i + 0.5 + a - x, j + 0.5 + b - y, k + 0.5 + c - z
            along = u * (u * own[4] + 2 * v * own[5] + 2 * w * own[6]) + w * w * own[9]
            along = (along + v * (v * own[7] + 2 * w * own[8])) / own[0] - (
                a * u + b * v + c * w
            ) ** 2
            aside = x * x + y * y + z * z - (x * u + y * v + z * w) ** 2
            # A beam that grazes a surface runs along its points.
            passes[rows[slot]] += aside < PASSING**2 and along < THIN**2


def are_seen_through(voxels: Voxels, hits: Array, cloud_at: Cloud, count: int, every: int) -> Array:
    """For each voxel, whether far more beams went through it than hit it. Not all are followed."""
    numbering, passes = Numbering(voxels.keys), np.zeros(len(voxels), np.int32)
    for points, sensor in map(cloud_at, range(count)):
        ends, start = ((own - voxels.origin) / voxels.size for own in (points[::every], sensor))
        _trace(numbering.table, numbering.rows, voxels.sums, start, ends, passes)
    return (passes >= FEWEST_PASSES) & (every * passes > PASSES_PER_HIT * hits)


def mapped(frames: Frames, cloud_at: Cloud, count: int) -> Voxels:
    """Without the people and the cars that later beams went through."""
    voxels = voxels_of((cloud_at(at)[0] for at in range(count)), frames.size, frames.origin)
    return voxels[~are_seen_through(voxels, voxels.counts, cloud_at, count, TRACED_EVERY)]

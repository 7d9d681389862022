"""The voxels as nav2's grid: what stands between the ground and the top of the robot."""

import numpy as np
from scipy import ndimage

from kbr_filter.base.arrays import Array
from kbr_filter.data.maps import FREE, OCCUPIED, UNKNOWN, Occupancy
from kbr_filter.sensors.cloud.table import cells_of
from kbr_filter.sensors.cloud.voxels import Voxels

# In metres: the least that is in the robot's way, and how far the ground is carried on.
LOWEST, GROUND_REACH = 0.12, 2.5
# The ground rises at most so steeply. The grid has at most so many cells, and so many to a voxel.
SLOPE, MOST_CELLS, FINEST = 0.3, 25_000_000, 3
FEWEST_POINTS, CHUNK = 3, 200_000


def _ground(lowest: Array, size: float) -> Array:
    """By column, the highest that it can be, given the lowest things around."""
    rises = -SLOPE * size * np.hypot(*np.mgrid[-1:2, -1:2])
    for _ in range(round(GROUND_REACH / size)):
        lowest = ndimage.grey_erosion(lowest, structure=rises, mode="nearest")
    return lowest


def occupancy(voxels: Voxels, path: Array, headroom: float) -> Occupancy:
    """`path` (n, 3) is where the robot has been, in voxels."""
    voxels = voxels[voxels.counts >= min(FEWEST_POINTS, voxels.counts.max())]
    indices, heights, size = cells_of(voxels.keys)[:, 1::-1], voxels.means[:, 2], voxels.size
    low = indices.min(axis=0)
    columns = tuple((indices - low).T)
    lowest = np.full(np.max(columns, axis=1) + 1, np.inf, np.float32)
    np.minimum.at(lowest, columns, heights)
    ground = _ground(lowest, size)
    is_free = np.isfinite(lowest) & (lowest <= ground + LOWEST)
    # The ceiling is the lowest thing where no floor was seen, and joins no floor that was.
    parts = ndimage.label(ndimage.maximum_filter(is_free, 3))[0]
    driven = np.clip(path[:, 1::-1] - low, 0, np.subtract(parts.shape, 1)).astype(int)
    kept = parts[tuple(driven.T)] if len(path) else [np.bincount(parts[is_free]).argmax()]
    is_free &= np.isin(parts, kept)
    is_free |= ndimage.binary_closing(is_free, iterations=2)
    above = heights - ground[columns]
    is_near = ndimage.maximum_filter(is_free, 2 * round(GROUND_REACH / size) + 1)[columns]
    blocking = voxels[is_near & (above > LOWEST) & (above < headroom)]

    fine = int(np.clip(min((MOST_CELLS / lowest.size) ** 0.5, size / 0.05 + 0.5), 1, FINEST))
    cells = np.where(is_free, np.int8(FREE), np.int8(UNKNOWN)).repeat(fine, 0).repeat(fine, 1)
    corner = voxels.origin[:2] + size * low[::-1]
    for start in range(0, len(blocking), CHUNK):
        hit = (blocking[start : start + CHUNK].points(fine + 1)[:, :2] - corner) * fine / size
        cells[tuple(np.clip(hit[:, ::-1], 0, np.subtract(cells.shape, 1)).astype(int).T)] = OCCUPIED
    return Occupancy(cells, (float(corner[0]), float(corner[1])), size / fine)

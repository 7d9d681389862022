"""The kernel of a cloud that a SLAM saved."""

import math

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import CLOUD_KIND, Layout
from kbr_filter.data.maps import SavedCloud
from kbr_filter.sensors.cloud.frames import Frames
from kbr_filter.sensors.cloud.kernel import CloudKernel
from kbr_filter.sensors.cloud.locating import Site
from kbr_filter.sensors.cloud.mapping import least_size
from kbr_filter.sensors.cloud.table import firsts, keys_at
from kbr_filter.sensors.cloud.voxels import voxels_of

# No scan shows how far the lidar sees, so a voxel has this share of the site's side, within bounds.
SIDE_SHARE, SIZES = 0.005, (0.12, 0.35)
# It is at least so many times as wide as the points are apart, in a few patches of so many metres.
SPACINGS, PATCHES, PATCH = 1.3, 30, 6.0
FEWEST_POINTS, CHUNK, SAMPLED = 100, 1_000_000, 1_000_000
# Points so many metres beyond the bulk are strays, unless a cube of that side holds enough.
FAR = 30.0


def _without_strays(points: Array) -> Array:
    """A lone point far from the rest would set the size of the site."""
    low, high = np.percentile(points[:: len(points) // SAMPLED + 1], [1, 99], axis=0)
    rows = np.flatnonzero(((points < low - FAR) | (points > high + FAR)).any(axis=1))
    cubes = np.unique(keys_at(points[rows] / FAR), return_inverse=True)[1]
    strays = rows[np.bincount(cubes)[cubes] < FEWEST_POINTS]
    return np.delete(points, strays, axis=0) if len(strays) else points


def _spacing(points: Array, some: Array) -> float:
    patches, own = np.unique(keys_at(some[:: len(some) // PATCHES + 1] / PATCH)), []
    for start in range(0, len(points), CHUNK):
        part = points[start : start + CHUNK]
        own.append(part[np.isin(keys_at(part / PATCH), patches)])
    near = np.vstack(own)
    near = near[firsts(keys_at(near / 0.05))]
    return float(np.median(cKDTree(near).query(near[:: len(near) // 2000 + 1], 3)[0][:, 2]))


def saved_kernel(saved: SavedCloud, layout: Layout, headroom: float) -> CloudKernel:
    if not layout.of_kind(CLOUD_KIND):
        raise KbrError(
            f"{saved.name}: a point cloud as the map needs a 3-D lidar among the observations; "
            "for a laser, or a cloud of few layers, give a nav2 map"
        )
    if len(points := saved.points) < FEWEST_POINTS:
        raise KbrError(f"{saved.name}: has only {len(points)} valid points")
    points = _without_strays(points)
    origin = np.median(some := points[:: len(points) // SAMPLED + 1], axis=0).astype(float)
    side = math.sqrt(len(np.unique(keys_at(some * [1, 1, 0]))))
    size = max(np.clip(SIDE_SHARE * side, *SIZES), least_size(some, saved.name))
    size = float(max(size, SPACINGS * _spacing(points, some)))
    if size > PATCH / 3:
        raise KbrError(f"{saved.name}: its points are too far apart; check that it is in metres")
    try:
        voxels = voxels_of(np.array_split(points, len(points) // CHUNK + 1), size, origin)
    except KbrError as error:
        raise KbrError(f"{saved.name}: {error}") from error
    return CloudKernel(
        Frames.of(layout, origin, size), Site(voxels, np.empty((0, 3)), np.eye(3)), headroom
    )

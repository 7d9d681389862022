"""PointCloud2 messages to flat scans, one for each layer between the floor and the ceiling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import SCAN_KIND
from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import Floats
from kbr_filter.messages.clouds import timed_points
from kbr_filter.sensors.cloud.decoder import NEAREST
from kbr_filter.sensors.lidar.beams import FARTHEST

MOST_POINTS, FITTED_POINTS = 100_000, 20_000
BEAMS, FEWEST_BEAMS = 720, 60
# Points this near the floor or the ceiling are dropped. The robot rocks, so it grows with range.
MARGIN, MARGIN_PER_METRE = 0.12, 0.015
# A floor or ceiling has this share of the points within SLAB metres, and tilts at most so far.
LEAST_SHARE, SLAB, STEEPEST = 0.03, 0.03, math.radians(35)
MOST_LAYERS, THINNEST_LAYER = 3, 0.5
# A thin cloud has this share of its points in so many bands: of so many metres of height, or so
# many radians of elevation.
THIN_SHARE, THIN_LAYERS, BAND_METRES, BAND_RADIANS = 0.99, 4, 0.04, math.radians(2)
# From a camera's optical frame (z ahead, y down) to one with x ahead and z up.
FROM_OPTICAL = Rotation.from_matrix([[0, 0, 1], [-1, 0, 0], [0, -1, 0]])


def points_of(cloud: Any) -> Array:
    """The valid points (n, 3), in no order. A very large cloud is thinned."""
    return timed_points(cloud, MOST_POINTS, NEAREST, FARTHEST)[0]


def _lie_in_bands(values: Array, width: float) -> bool:
    rest = np.sort(values)
    for _ in range(THIN_LAYERS):
        if len(rest):
            ends = np.searchsorted(rest, rest + width)
            first = int(np.argmax(ends - np.arange(len(rest))))
            rest = np.r_[rest[:first], rest[ends[first] :]]
    return len(rest) <= (1 - THIN_SHARE) * len(values)


def is_thin(clouds: Sequence[Any]) -> bool:
    """Whether they are a laser's scans, or a few layers of such, which show no surfaces."""
    points = np.concatenate([points_of(cloud)[:FITTED_POINTS] for cloud in clouds])
    if len(points) < 10:
        return False
    # The frame's z is not up in an optical frame, nor the scanner's if that is tilted.
    for up in (np.eye(3)[2], np.linalg.eigh(np.cov(points.T))[1][:, 0]):
        heights = points @ up
        elevations = np.arcsin(np.clip(heights / np.linalg.norm(points, axis=1), -1, 1))
        if _lie_in_bands(heights, BAND_METRES) or _lie_in_bands(elevations, BAND_RADIANS):
            return True
    return False


def _own_beams(points: Array) -> tuple[int, float]:
    """The count in a full turn, and the first's angle. Finer ones would leave gaps in each wall."""
    angles = np.sort(np.arctan2(points[:, 1], points[:, 0]))
    gaps = np.diff(angles)
    # Smaller gaps are those between layers, and larger ones are where nothing came back.
    gaps = gaps[(gaps > math.pi / BEAMS / 2) & (gaps < math.tau / FEWEST_BEAMS)]
    is_coarse = len(gaps) > len(angles) / (2 * THIN_LAYERS)
    count = min(round(math.tau / np.median(gaps)), BEAMS) if is_coarse else BEAMS
    return count, float(np.angle(np.exp(1j * count * (angles + math.pi)).sum())) / count - math.pi


def _slab_share(heights: Array, level: float) -> float:
    """The share of the points at this height, less that of the walls just inside it."""
    inward = -math.copysign(4 * SLAB, level)
    at, inside = (np.mean(np.abs(heights - each) < SLAB) for each in (level, level + inward))
    return float(at - 2 * inside)


def _floor_normal(points: Array) -> Array:
    """Of the largest nearly level plane below the sensor, by RANSAC; else straight up."""
    generator, best, most = np.random.default_rng(0), np.array([0.0, 0.0, 1.0]), LEAST_SHARE
    low = points[points[:, 2] <= np.median(points[:, 2])]
    for a, b, c in low[generator.integers(len(low), size=(400, 3))]:
        normal = np.cross(b - a, c - a)
        normal *= math.copysign(1 / (np.linalg.norm(normal) + 1e-12), normal[2])
        if normal[2] > math.cos(STEEPEST) and a @ normal < -2 * SLAB:
            heights = points @ normal
            if (share := _slab_share(heights, a @ normal)) > most:
                flat = points[np.abs(heights - a @ normal) < SLAB]
                best, most = np.linalg.eigh(np.cov(flat.T))[1][:, 0], share
    return best * math.copysign(1, best[2])


def _bounding_plane(heights: Array, side: int) -> float:
    """The height of the floor (side −1) or the ceiling (1); far away if there is none."""
    levels = side * np.arange(2 * SLAB, 8.0, SLAB)
    # A table top is as flat, but has much beyond it.
    shares = [
        _slab_share(heights, at) * (np.mean(side * (heights - at) > 0.3) < 0.05) for at in levels
    ]
    return float(levels[np.argmax(shares)]) if max(shares) > LEAST_SHARE else side * 2 * FARTHEST


@dataclass(frozen=True)
class CloudDecoder:
    """The nearest point in each of `beams` directions, for each layer between `borders`.

    `levelling` is the quaternion that turns the sensor's frame upright. The outer borders are the
    floor and the ceiling, in metres above the sensor. A cloud that `is_thin` shows neither, and
    gives its farthest points, since a layer that meets the floor ends before the others.
    """

    levelling: tuple[float, ...]
    borders: tuple[float, ...]
    is_thin: bool = False
    beams: int = BEAMS
    first: float = -math.pi

    @classmethod
    def fit(cls, clouds: Sequence[Any], turn: Rotation | None) -> "CloudDecoder":
        """`turn` is the sensor's orientation on the robot, if the log has it."""
        if turn is None:
            is_optical = "optical" in clouds[0].header.frame_id
            turn = FROM_OPTICAL if is_optical else Rotation.identity()
        points = np.concatenate([points_of(cloud) for cloud in clouds])
        if len(points) < 10:
            raise KbrError("the cloud has no valid points")
        if is_thin(clouds):
            beams = _own_beams(turn.apply(max(map(points_of, clouds), key=len)))
            return cls(tuple(turn.as_quat().tolist()), (-2 * FARTHEST, 2 * FARTHEST), True, *beams)
        points = turn.apply(np.random.default_rng(0).permutation(points)[:FITTED_POINTS])
        axis = np.cross(_floor_normal(points), [0, 0, 1])
        sine = np.linalg.norm(axis)
        tilt = Rotation.from_rotvec(axis * math.asin(sine) / max(float(sine), 1e-12))
        heights = tilt.apply(points)[:, 2]
        floor, ceiling = _bounding_plane(heights, -1), _bounding_plane(heights, 1)
        between = heights[(heights > floor + MARGIN) & (heights < ceiling - MARGIN)]
        if not len(between):
            raise KbrError("the cloud shows nothing but the floor and the ceiling")
        low, high = np.percentile(between, [2, 98])
        layers = int(np.clip((high - low) / THINNEST_LAYER, 1, MOST_LAYERS))
        inner = np.quantile(between, np.arange(1, layers) / layers).tolist()
        return cls(tuple((tilt * turn).as_quat().tolist()), (floor, *inner, ceiling))

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(f"ranges[{index}]" for index in range(self.beams * (len(self.borders) - 1)))

    @property
    def geometry(self) -> dict[str, Any]:
        angles = {"angle_min": self.first, "angle_increment": math.tau / self.beams}
        return {"kind": SCAN_KIND, **angles, "layers": len(self.borders) - 1, "no_return": 0.0}

    def __call__(self, cloud: Any, moved: Floats | None = None) -> Array:
        """`moved` is the sensor's pose (7,) in the frame that it had in training."""
        points = points_of(cloud)
        if moved is not None:
            points = se3.apply(moved, points)
        x, y, z = self._matrix @ points.T
        distances = np.hypot(x, y)
        margins = MARGIN + MARGIN_PER_METRE * distances
        kept = (z > self.borders[0] + margins) & (z < self.borders[-1] - margins)
        if not kept.any():
            raise KbrError("the cloud has no valid point between the floor and the ceiling")
        turns = (np.arctan2(y[kept], x[kept]) - self.first) / math.tau
        beams = np.rint(turns * self.beams).astype(int) % self.beams
        channels = np.searchsorted(self.borders[1:-1], z[kept]) * self.beams + beams
        ranges = np.full(self.beams * (len(self.borders) - 1), np.nan)
        (np.fmax if self.is_thin else np.fmin).at(ranges, channels, distances[kept])
        return ranges

    @cached_property
    def _matrix(self) -> Array:
        return Rotation.from_quat(self.levelling).as_matrix()

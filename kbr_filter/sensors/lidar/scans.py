"""LaserScan messages to ranges at fixed angles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.errors import KbrError
from kbr_filter.sensors.lidar.fans import PLACEMENT
from kbr_filter.sensors.poses import IDENTITY
from kbr_filter.sensors.rigid import Floats, rotate, yaw_of
from kbr_filter.sensors.vectors.ranges import cleaned, longest_return, require_limit

MAX_BEAMS = 360
SCAN_KIND = "scan"


def _geometry(scan: Any) -> tuple[float, float, int]:
    require_limit("range_max", scan.range_max)
    first, step, count = float(scan.angle_min), float(scan.angle_increment), len(scan.ranges)
    if step == 0 and count > 1:
        step = (scan.angle_max - first) / (count - 1)
    if count == 0:
        raise KbrError("the scan has no ranges")
    if not math.isfinite(first + step) or (step == 0 and count > 1):
        raise KbrError("the scan's angle_min and angle_increment do not give its beams' angles")
    return first, step or 1.0, count


@lru_cache(maxsize=64)
def _nearest_beams(wanted: tuple[float, float, int], given: tuple[float, float, int]) -> Array:
    """For each wanted angle its nearest given beam, or the count of beams if there is none."""
    first, step, count = given
    angles = wanted[0] + wanted[1] * np.arange(wanted[2])
    turned = (np.sign(step) * (angles - first) + abs(step) / 2) % (2 * np.pi)
    return np.minimum(turned // abs(step), count).astype(np.intp)


@dataclass(frozen=True)
class ScanDecoder:
    """Ranges at fixed angles, however many beams a scan has."""

    first: float
    step: float
    count: int
    no_return: float

    @classmethod
    def fit(cls, scans: Sequence[Any]) -> "ScanDecoder":
        first, step, count = _geometry(scans[0])
        stride = math.ceil(count / MAX_BEAMS)
        ranges = np.concatenate([scan.ranges for scan in scans])
        no_return = longest_return(ranges, scans[0].range_max)
        return cls(first, step * stride, math.ceil(count / stride), no_return)

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(f"ranges[{index}]" for index in range(self.count))

    @property
    def geometry(self) -> dict[str, Any]:
        angles = {"angle_min": self.first, "angle_increment": self.step}
        return {"kind": SCAN_KIND, **angles, "no_return": self.no_return}

    def __call__(self, scan: Any) -> Array:
        beams = _nearest_beams((self.first, self.step, self.count), _geometry(scan))
        ranges = np.append(np.asarray(scan.ranges, dtype=np.float64), np.nan)[beams]
        ranges = cleaned(ranges, scan.range_min, scan.range_max, self.no_return)
        if np.isnan(ranges).all():
            raise KbrError("the scan has no valid range")
        return ranges


@dataclass(frozen=True)
class AnyScanDecoder:
    """For a scanner that was never recorded: each scan's own ranges, and then their PLACEMENT."""

    count: int = MAX_BEAMS

    @property
    def labels(self) -> tuple[str, ...]:
        return *(f"ranges[{index}]" for index in range(self.count)), *PLACEMENT

    @property
    def geometry(self) -> dict[str, Any]:
        return {"kind": SCAN_KIND, "is_placed": True, "no_return": 0.0}

    def __call__(self, scan: Any, mount: Floats = IDENTITY) -> Array:
        """`mount` is the scanner's pose (7,) on the robot."""
        first, step, count = _geometry(scan)
        stride = math.ceil(count / self.count)
        ranges = np.asarray(scan.ranges, dtype=np.float64)[::stride]
        # Some drivers send their limit for no return.
        is_hit = (ranges >= scan.range_min) & (ranges < scan.range_max)
        values = np.full(self.count + len(PLACEMENT), np.nan)
        values[: len(ranges)] = np.where(is_hit, ranges, np.nan)
        sign = math.copysign(1, rotate(mount[3:], [0, 0, 1])[2])
        values[self.count :] = *mount[:2], yaw_of(mount[3:]) + sign * first, sign * step * stride
        return values

"""LaserScan messages to ranges at fixed angles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import SCAN_KIND
from kbr_filter.messages.ranges import cleaned, longest_return, require_limit

MAX_BEAMS = 360
# No scanner takes more seconds over a sweep.
LONGEST_SWEEP = 1.0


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


def _sweep_seconds(scan: Any) -> float:
    seconds = float(scan.time_increment) * (len(scan.ranges) - 1)
    return seconds if abs(seconds) <= LONGEST_SWEEP else 0.0


def beam_times(shares: Array, seconds: float, order: int) -> Array:
    """After the stamp, of beams that are so far through a scan's list. See `ScanDecoder.order`."""
    return abs(order) * seconds * (shares if order > 0 else 1 - shares)


class Beams(NamedTuple):
    """A decoded scan's angles in the scanner's frame, and each range's `times` after the stamp.

    The `span` is the least and the most of those.
    """

    first: float
    step: float
    times: Array
    span: tuple[float, float]


@lru_cache(maxsize=64)
def _beams(
    wanted: tuple[float, float, int], given: tuple[float, float, int], seconds: float, order: int
) -> Beams:
    shares = np.minimum(_nearest_beams(wanted, given) / max(given[2] - 1, 1), 1.0)
    return _timed(*wanted[:2], beam_times(shares, seconds, order))


@lru_cache(maxsize=64)
def _own_beams(given: tuple[float, float, int], most: int, seconds: float, order: int) -> Beams:
    (first, step, count), stride = given, math.ceil(given[2] / most)
    shares = np.arange(0, count, stride) / max(count - 1, 1)
    return _timed(first, step * stride, beam_times(shares, seconds, order))


def _timed(first: float, step: float, times: Array) -> Beams:
    times.flags.writeable = False
    return Beams(first, step, times, (float(times.min()), float(times.max())))


@dataclass(frozen=True)
class ScanDecoder:
    """Ranges at fixed angles, however many beams a scan has.

    The training scans said that a sweep takes `seconds`. The beams were taken in the `order` of
    their list (1), against it (−1), or at once (0).
    """

    first: float
    step: float
    count: int
    no_return: float
    seconds: float = 0.0
    order: int = 0

    @classmethod
    def fit(cls, scans: Sequence[Any]) -> "ScanDecoder":
        first, step, count = _geometry(scans[0])
        stride = math.ceil(count / MAX_BEAMS)
        ranges = np.concatenate([scan.ranges for scan in scans])
        no_return = longest_return(ranges, scans[0].range_max)
        seconds = float(np.median([_sweep_seconds(scan) for scan in scans]))
        return cls(first, step * stride, math.ceil(count / stride), no_return, seconds)

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(f"ranges[{index}]" for index in range(self.count))

    @property
    def geometry(self) -> dict[str, Any]:
        angles = {"angle_min": self.first, "angle_increment": self.step}
        return {"kind": SCAN_KIND, **angles, "no_return": self.no_return}

    def __call__(self, scan: Any) -> Array:
        wanted, given = (self.first, self.step, self.count), _geometry(scan)
        ranges = np.asarray(scan.ranges, dtype=np.float64)
        if given != wanted:
            ranges = np.append(ranges, np.nan)[_nearest_beams(wanted, given)]
        ranges = cleaned(ranges, scan.range_min, scan.range_max, self.no_return)
        if math.isnan(ranges[0]) and np.isnan(ranges).all():
            raise KbrError("the scan has no valid range")
        return ranges

    def beams(self, scan: Any) -> Beams:
        wanted = self.first, self.step, self.count
        return _beams(wanted, _geometry(scan), _sweep_seconds(scan), self.order)


@dataclass(frozen=True)
class AnyScanDecoder:
    """For a scanner that was never recorded: each scan's own ranges, padded with NaN."""

    count: int = MAX_BEAMS

    no_return, order = 0.0, 1

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(f"ranges[{index}]" for index in range(self.count))

    @property
    def geometry(self) -> dict[str, Any]:
        angles = {"angle_min": -math.pi, "angle_increment": math.tau / self.count}
        return {"kind": SCAN_KIND, **angles, "no_return": self.no_return}

    def __call__(self, scan: Any) -> Array:
        stride = math.ceil(_geometry(scan)[2] / self.count)
        ranges = np.asarray(scan.ranges, dtype=np.float64)[::stride]
        # Some drivers send their limit for no return.
        is_hit = (ranges >= scan.range_min) & (ranges < scan.range_max)
        values = np.full(self.count, np.nan)
        values[: len(ranges)] = np.where(is_hit, ranges, np.nan)
        return values

    def beams(self, scan: Any) -> Beams:
        return _own_beams(_geometry(scan), self.count, _sweep_seconds(scan), self.order)

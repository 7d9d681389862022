"""The robot's motion during a sweep, and the need to undo it, as the clouds show them."""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import IDENTITY
from kbr_filter.sensors.cloud.decoder import usual_range
from kbr_filter.sensors.cloud.locating import ON_SURFACES, best_of, log_likelihood, novelty
from kbr_filter.sensors.cloud.planes import planes_of
from kbr_filter.sensors.cloud.scans import scan_of
from kbr_filter.sensors.cloud.voxels import voxels_of

# Two clouds are matched in voxels of this share of their usual range, by so many points.
VOXEL_SHARE, MATCHED_POINTS = 0.07, 2000
# The speed between clouds that are more seconds apart says little of that in a sweep.
LONGEST_GAP = 0.6
# Clouds are compared if their points' speeds differ by so many voxels a second; until this lead.
CHANGE, CLEAR_LEAD = 5.0, 9.0
_STILL = np.array(IDENTITY)


class CloudSpeed:
    """The body velocity from the middle of one sweep to that of the next."""

    def __init__(self) -> None:
        self.twist, self.span = np.zeros(6), (-np.inf, -np.inf)
        self._last: tuple[Array, Array] | None = None

    @classmethod
    def compile(cls) -> None:
        speed, points = cls(), np.random.default_rng(0).normal(size=(50, 3))
        for seconds in (0.0, 0.1):
            speed.take(points, np.zeros(len(points)), seconds)

    def take(self, points: Array, times: Array, seconds: float) -> bool:
        """The next sweep, measured at `times` after `seconds`. Says if it matched the last."""
        middle, last = float(times.min() + times.max()) / 2, self._last
        self._last = points[:MATCHED_POINTS], times[:MATCHED_POINTS] - middle
        self.span = self.span[1], seconds + middle
        if last is None or not 0 < (gap := self.span[1] - self.span[0]) < LONGEST_GAP:
            self.twist = np.zeros(6)
            return False
        size = VOXEL_SHARE * usual_range(points)
        old, new = (
            se3.apply(se3.at_twist(self.twist, at), own) / size for own, at in (last, self._last)
        )
        if (scan := scan_of(new, np.eye(3))) is None:
            return False
        units = np.repeat([size, 1.0], [3, 4])
        guess = se3.at_twist(self.twist, np.array([gap]))[0] / units
        found = best_of(planes_of(voxels_of([old], 1.0, np.zeros(3))), scan, [guess, _STILL])
        if is_matched := novelty(found.fit) < 1:
            self.twist = se3.twist_of(found.pose * units, gap)
        return is_matched


class SkewTest:
    """Whether a lidar's clouds need deskewing, or its driver has done that.

    Two clouds that were swept at different speeds overlap better under the right treatment. `lead`
    sums the log likelihood that deskewing has gained.
    """

    def __init__(self) -> None:
        self.lead = 0.0
        self._last: tuple[Array, Array, Array] | None = None
        self._seconds, self._pose, self._since = 0.0, _STILL, 0.0

    @property
    def verdict(self) -> bool | None:
        return None if abs(self.lead) < CLEAR_LEAD else self.lead > 0

    def take(self, raw: Array, deskewed: Array, twist: Array, seconds: float) -> None:
        """The next cloud, which was swept at that body velocity."""
        gap, self._seconds = seconds - self._seconds, seconds
        own = raw[:MATCHED_POINTS], deskewed[:MATCHED_POINTS], twist
        if self._last is None or not 0 < seconds - self._since < 2 * LONGEST_GAP:
            self._last, self._pose, self._since = own, _STILL, seconds
            return
        self._pose = se3.compose(self._pose, se3.at_twist(twist, np.array([gap]))[0])
        size = VOXEL_SHARE * usual_range(raw)
        change = (twist - self._last[2]) * np.repeat([1, usual_range(raw)], 3)
        if np.linalg.norm(change) > CHANGE * size:
            start = self._pose / np.repeat([size, 1.0], [3, 4])
            fits = [_overlap(self._last[at] / size, own[at] / size, start) for at in (0, 1)]
            if max(fits) > ON_SURFACES / 2:
                self.lead += float(np.clip(fits[1] - fits[0], -CLEAR_LEAD / 3, CLEAR_LEAD / 3))
            self._last, self._pose, self._since = own, _STILL, seconds


def _overlap(old: Array, new: Array, start: Array) -> float:
    if (scan := scan_of(new, np.eye(3))) is None:
        return 0.0
    found = best_of(planes_of(voxels_of([old], 1.0, np.zeros(3))), scan, [start, _STILL])
    return log_likelihood(found.fit)

"""The robot's motion during a sweep, as the clouds show it where there is no odometry."""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import IDENTITY
from kbr_filter.sensors.cloud.decoder import usual_range
from kbr_filter.sensors.cloud.locating import best_of, novelty
from kbr_filter.sensors.cloud.planes import planes_of
from kbr_filter.sensors.cloud.scans import scan_of
from kbr_filter.sensors.cloud.voxels import voxels_of

# Two clouds are matched in voxels of this share of their usual range, by so many points.
VOXEL_SHARE, MATCHED_POINTS = 0.07, 2000
# The speed between clouds that are more seconds apart says little of that in a sweep.
LONGEST_GAP = 0.6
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

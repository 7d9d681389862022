"""Takes the robot's motion out of a sweep. Without odometry, the clouds show that motion."""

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


def deskewed(points: Array, steps: Array) -> Array:
    """Each point was measured after the robot's own move and turn, of `steps` (n, 6)."""
    moves, turns = steps[:, :3], steps[:, 3:]
    swing = np.cross(turns, points)
    return points + moves + swing + np.cross(turns, swing) / 2


def at_twist(twist: Array, times: Array) -> Array:
    """The steps (n, 6) after those seconds at a steady body velocity (6,)."""
    steps = times[:, None] * twist
    steps[:, :3] += times[:, None] ** 2 / 2 * np.cross(twist[3:], twist[:3])
    return steps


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

    def take(self, points: Array, times: Array, seconds: float) -> None:
        """The next sweep, whose points were measured at `times` after `seconds`."""
        middle, last = float(times.min() + times.max()) / 2, self._last
        self._last = points[:MATCHED_POINTS], times[:MATCHED_POINTS] - middle
        self.span = self.span[1], seconds + middle
        if last is None or not 0 < (gap := self.span[1] - self.span[0]) < LONGEST_GAP:
            self.twist = np.zeros(6)
            return
        size = VOXEL_SHARE * usual_range(points)
        old, new = (
            deskewed(own, at_twist(self.twist, at)) / size for own, at in (last, self._last)
        )
        if (scan := scan_of(new, np.eye(3))) is None:
            return
        units = np.repeat([size, 1.0], 3)
        guess = se3.plus(_STILL, at_twist(self.twist, np.array([gap]))[0] / units)
        found = best_of(planes_of(voxels_of([old], 1.0, np.zeros(3))), scan, [guess, _STILL])
        if novelty(found.fit) < 1:
            step = se3.minus(found.pose, _STILL) * units
            step[:3] -= np.cross(step[3:], step[:3]) / 2
            self.twist = step / gap

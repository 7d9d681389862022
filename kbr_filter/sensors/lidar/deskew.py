"""Takes the robot's motion out of a scan, as if all its beams had left at one instant."""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.geometry import se2
from kbr_filter.sensors.lidar.beams import Laser
from kbr_filter.sensors.lidar.truth.outlines import LEAST_OVERLAP, match_pairs

# Two hits are on one wall if they are at most so many beams apart, and their ranges differ by at
# most so many times the way between their beams, plus the noise in metres.
WIDEST_GAP, STEEPEST, NOISE = 2.5, 8.0, 0.05
# Scans that are more seconds apart show no speed.
LONGEST_PAUSE = 1.0


def resampled(laser: Laser, ranges: Array, poses: Array, target: Laser) -> Array:
    """The ranges that the `target` has of the same hits; NaN where it has none.

    Each beam left while the robot was at its row of `poses` (n, 3), in the target's frame.
    """
    hits = (complex(laser.x, laser.y) + ranges * np.exp(1j * laser.angles)).view(float)
    ends = ((se2.apply(poses, hits.reshape(-1, 2)) - [target.x, target.y]) @ [1, 1j])[ranges > 0]
    if len(ends) < 2:
        return np.full(target.count, np.nan)
    places = np.angle(ends * np.exp(-1j * target.facing)) / target.step + (target.count - 1) / 2
    order, beams = np.argsort(places), np.arange(target.count)
    places, lengths = places[order], np.abs(ends)[order]
    after = np.clip(np.searchsorted(places, beams), 1, len(places) - 1)
    gaps, rises = places[after] - places[after - 1], lengths[after] - lengths[after - 1]
    shares = (beams - places[after - 1]) / np.maximum(gaps, 1e-9)
    is_wall = np.abs(rises) < STEEPEST * gaps * abs(target.step) * lengths[after] + NOISE
    is_between = is_wall & (gaps < WIDEST_GAP) & (shares >= 0) & (shares <= 1)
    nearest = after - (shares < 0.5)
    alone = np.where(np.abs(places[nearest] - beams) <= 0.5, lengths[nearest], np.nan)
    return np.where(is_between, lengths[after - 1] + shares * rises, alone)


class ScanSpeed:
    """A scanner's velocity by matching each scan to the last, for a robot without odometry."""

    def __init__(self) -> None:
        self._last: tuple[Laser, Array, float] | None = None
        self._velocity = np.zeros(3)

    def after(self, laser: Laser, ranges: Array, seconds: float) -> Array:
        """Of the point where the scanner is; zero if the scans do not show it."""
        last, self._last = self._last, (laser, ranges, seconds)
        before, self._velocity = self._velocity, np.zeros(3)
        if last and last[0] == laser and 0 < (dt := seconds - last[2]) < LONGEST_PAUSE:
            starts = se2.at_twist(before, np.array([dt, 0.0]))[None]
            found = match_pairs(laser, np.stack([last[1], ranges]), np.array([[0, 1]]), starts)
            if found.overlap[0] > LEAST_OVERLAP and np.isfinite(found.moves).all():
                self._velocity = se2.twist_of(found.moves[0], dt)
        return self._velocity

    @staticmethod
    def compile() -> None:
        speed, laser = ScanSpeed(), Laser(0, 16, 0.0, 0.1)
        for seconds in (0.0, 0.1):
            speed.after(laser, np.ones(laser.count), seconds)

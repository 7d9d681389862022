"""A scan's pose among the surfaces: near a prior, from x, y and yaw alone, or from nothing.

Lengths are in voxels, and poses have seven values.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from kbr_filter.base.arrays import Array
from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import from_matrix
from kbr_filter.sensors.cloud.clutter import background, clutter_reach, usual_reach
from kbr_filter.sensors.cloud.gravity import map_levelling
from kbr_filter.sensors.cloud.icp import LEVER, Fit, descend, fits_along, measure, size_of
from kbr_filter.sensors.cloud.information import hold_at
from kbr_filter.sensors.cloud.places import Places, places_of
from kbr_filter.sensors.cloud.planes import LEVELS, Planes, planes_of
from kbr_filter.sensors.cloud.scans import Scan, levelling
from kbr_filter.sensors.cloud.voxels import Voxels

# The log likelihood of a scan that is wholly on surfaces, and the upright points' share in that.
ON_SURFACES, UPRIGHT_SHARE = 40.0, 0.8
# A fit's novelty is 1 with this share of the scan off the surfaces.
MOST_OFF = 0.42
# A match with less novelty needs no second search, in a prior that is so much wider.
CLEAR_FIT, SLIP = 0.15, np.diag([4.0, 4.0, 4.0, 0.2, 0.2, 0.2]) ** 2
# A match with more novelty is not used.
GATE = 1.5
# The second search's match must be this much better, in log posterior.
LEAST_GAIN = 2.0
# The prior is a Student's t with these degrees of freedom, when matches are compared.
DEGREES_OF_FREEDOM = 4.0
# Of a search's places so many are matched coarsely, and so many of those finely.
TRIED, PROPOSED, TRIED_NEARBY = 20, 6, 3
HEIGHT_POINTS = 48
# A background's fit counts by this share; by the second if it leaves a direction loose.
BEHIND_CLUTTER = 0.75, 0.55
# Heights that differ by less are of one storey.
SAME_STOREY, MOST_STOREYS = 6, 30
_FREE, _OVER = np.linalg.inv(4 * SLIP), np.diag([1.0, -1.0, -1.0])


class Match(NamedTuple):
    pose: Array
    fit: Fit
    log_posterior: float


def log_likelihood(fit: Fit) -> float:
    return ON_SURFACES * (UPRIGHT_SHARE * fit.upright + (1 - UPRIGHT_SHARE) * fit.flat)


def novelty(fit: Fit) -> float:
    return float(((1 - log_likelihood(fit) / ON_SURFACES) / MOST_OFF) ** 3)


def level_for(covariance: Array) -> int:
    """The finest level that reaches two standard deviations."""
    variances = covariance.diagonal()
    reach = 2 * math.sqrt(max(variances[:3].max(), LEVER**2 * variances[3:].max(), 1e-9))
    return math.ceil(math.log2(min(max(reach / 0.7, 1), 1 << LEVELS - 1)))


def judged(planes: Planes, scan: Scan, pose: Array, mean: Array, precision: Array) -> Match:
    fit, step = measure(planes, *scan, pose, 0), se3.minus(pose, mean)
    cost = (DEGREES_OF_FREEDOM + 6) / 2 * math.log1p(step @ precision @ step / DEGREES_OF_FREEDOM)
    return Match(pose, fit, log_likelihood(fit) - cost)


def descended(
    planes: Planes, scan: Scan, start: Array, mean: Array, precision: Array, level: int
) -> Match:
    descend(planes, scan.points, pose := start.copy(), mean, precision, level, 0)
    return judged(planes, scan, pose, mean, precision)


def best_of(planes: Planes, scan: Scan, starts: Iterable[Array]) -> Match:
    """With no prior to speak of. A clear fit ends the search."""
    best = None
    for start in starts:
        found = descended(planes, scan, start, start, _FREE, LEVELS - 1)
        best = found if best is None or novelty(found.fit) < novelty(best.fit) else best
        if novelty(best.fit) < CLEAR_FIT:
            break
    assert best
    return best


@dataclass(frozen=True)
class Site:
    """The `voxels`, the `path` (n, 3) of the robot among them, and how it usually stands.

    `upright` (3, 3) turns the robot's frame so, at a yaw of 0.
    """

    voxels: Voxels
    path: Array
    upright: Array

    @cached_property
    def planes(self) -> Planes:
        return planes_of(self.voxels)

    @cached_property
    def level(self) -> Array:
        """The turn (3, 3) into the frame of the `places`. A truth has z up, but a SLAM need not."""
        return np.eye(3) if len(self.path) else map_levelling(self.planes, self.voxels.centres)

    @cached_property
    def places(self) -> Places:
        return places_of(self.voxels.centres @ self.level.T, self.path)

    def __getstate__(self) -> dict[str, object]:
        # They are quicker to build again than to send to another process.
        return {name: each for name, each in vars(self).items() if name not in ("planes", "places")}

    def lifted(
        self, scan: Scan, level: Array, x: float, y: float, turn: float, near: float | None = None
    ) -> Array:
        """The pose at that place and the best height, for a scan turned by `level` and `turn`."""
        cos, sin = math.cos(turn), math.sin(turn)
        turned = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) @ level
        places, votes = self._heights(scan, turned, x, y, near)
        return from_matrix(self.level.T @ turned, places[votes.argmax()])

    def _heights(
        self, scan: Scan, turned: Array, x: float, y: float, near: float | None = None
    ) -> tuple[Array, Array]:
        """Positions (n, 3) above each other at a place, and how well the scan fits at each."""
        points = scan.points[: 4 * HEIGHT_POINTS][~scan.is_upright[: 4 * HEIGHT_POINTS]]
        points = (points if len(points) > HEIGHT_POINTS / 4 else scan.points)[:HEIGHT_POINTS]
        points = points @ turned.T
        low, high = np.add(self.places.heights(x, y), [-1, 1]) - np.median(points[:, 2])
        if near is not None:
            low, high = near - SAME_STOREY, near + SAME_STOREY
        places = [x, y, low] @ self.level + np.arange(int(high - low) + 1)[:, None] * self.level[2]
        return places, fits_along(
            self.planes, points @ self.level, places[0], self.level[2], len(places)
        )

    def storeys(self, scan: Scan, pose: Array) -> list[Array]:
        """The same pose at the other heights where the scan finds a floor."""
        x, y, _ = self.level @ pose[:3]
        places, votes = self._heights(scan, self.level @ se3.matrix(pose), x, y)
        is_peak = votes >= np.maximum(maximum_filter1d(votes, 2 * SAME_STOREY + 1), votes.max() / 2)
        is_peak &= np.linalg.norm(places - pose[:3], axis=1) > SAME_STOREY
        return (
            [np.r_[each, pose[3:]] for each in places[is_peak][:MOST_STOREYS]]
            if votes.any()
            else []
        )

    def standing(self, scan: Scan, x: float, y: float, yaw: float) -> Array:
        """A first guess at the height and the tilt of a planar pose."""
        level = levelling(scan, self.upright)
        return self.lifted(scan, level, x, y, yaw - math.atan2(level[1, 0], level[0, 0]))

    def match(self, scan: Scan, mean: Array, covariance: Array, may_search: bool) -> Match:
        """The best pose near a Gaussian prior."""
        planes, precision = self.planes, np.linalg.inv(covariance)
        first = descended(planes, scan, mean, mean, precision, level_for(covariance))
        if not may_search or novelty(first.fit) < CLEAR_FIT:
            return first
        level, wide = levelling(scan, self.upright), np.linalg.inv(covariance + SLIP)
        if (self.level @ se3.matrix(mean) @ level.T)[2, 2] < 0:
            level = _OVER @ level
        nearby = self.places.around(scan, level, place := self.level @ mean[:3], TRIED_NEARBY)
        near = place[2] if covariance[2, 2] < SAME_STOREY**2 else None
        starts = [
            (mean, LEVELS - 1),
            *((self.lifted(scan, level, x, y, turn, near), 2) for x, y, turn in nearby),
        ]
        poses = (descended(planes, scan, each, mean, wide, own).pose for each, own in starts)
        other = max((judged(planes, scan, each, mean, wide) for each in poses), key=lambda m: m[2])
        least = judged(planes, scan, first.pose, mean, wide).log_posterior + LEAST_GAIN
        return other if other.log_posterior > least else first

    def past_clutter(self, scan: Scan, mean: Array, covariance: Array) -> tuple[Scan, Match] | None:
        """The background and its match, if that fits clearly. Its fit is marked down."""
        if not (far := background(scan, clutter_reach(self.planes, scan, mean))):
            return None
        found = self.match(far, mean, covariance, False)
        if novelty(found.fit) > CLEAR_FIT:
            return None
        # One far wall may fit by chance.
        share = BEHIND_CLUTTER[bool(len(hold_at(self.planes, far, found.pose).loose))]
        fit = Fit(share * found.fit.upright, found.fit.flat)
        return far, Match(
            found.pose, fit, found.log_posterior - (1 - share) * log_likelihood(found.fit)
        )

    def proposals(self, scan: Scan, turn: int) -> Array:
        """Poses (n, 7) from nothing, the best first."""
        level = levelling(scan, self.upright)
        poses, misfit = self._sought(scan, level, turn)
        if misfit > CLEAR_FIT and not len(self.path):
            poses += self._sought(scan, _OVER @ level, turn)[0]
        poses, misfit = self._best(scan, poses)
        if misfit > 1 and (far := background(scan, usual_reach(scan))):
            return np.array(poses + self._sought(far, level, turn)[0])
        twins = self._descended(scan, self.storeys(scan, poses[0]), 1, 0)
        return np.array(self._best(scan, poses + twins)[0])

    def _sought(self, scan: Scan, level: Array, turn: int) -> tuple[list[Array], float]:
        places = self.places.anywhere(scan, level, turn, TRIED)
        poses = self._descended(scan, [self.lifted(scan, level, *each) for each in places], 2, 1)
        return self._best(scan, self._descended(scan, self._best(scan, poses)[0], 0, 0))

    def _descended(self, scan: Scan, poses: list[Array], level: int, last: int) -> list[Array]:
        for pose in poses:
            descend(self.planes, scan.points, pose, pose.copy(), _FREE, level, last)
        return poses

    def _best(self, scan: Scan, poses: list[Array]) -> tuple[list[Array], float]:
        """The distinct ones that fit, and the first one's novelty."""
        misfits = np.array([novelty(measure(self.planes, *scan, pose, 0)) for pose in poses])
        first, *others = np.argsort(misfits, kind="stable")
        best = [poses[first]]
        for at in (at for at in others if misfits[at] < GATE and len(best) < PROPOSED):
            if size_of(se3.minus(np.array(best), poses[at])).min() > 1:
                best.append(poses[at])
        return best, misfits[first]

"""A scan's pose among the surfaces: near a prior, from x, y and yaw alone, or from nothing.

Lengths are in voxels, and poses have seven values.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import from_matrix
from kbr_filter.sensors.cloud.icp import LEVER, Fit, best_height, descend, measure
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
_FREE = np.linalg.inv(4 * SLIP)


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
    def places(self) -> Places:
        return places_of(self.voxels.centres, self.path)

    def __getstate__(self) -> dict[str, object]:
        # They are quicker to build again than to send to another process.
        return {name: each for name, each in vars(self).items() if name not in ("planes", "places")}

    def lifted(self, scan: Scan, level: Array, x: float, y: float, turn: float) -> Array:
        """The pose there at the best height, for a scan that is turned by `level` and `turn`."""
        cos, sin = math.cos(turn), math.sin(turn)
        turned = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) @ level
        points = scan.points[: 4 * HEIGHT_POINTS][~scan.is_upright[: 4 * HEIGHT_POINTS]]
        points = (points if len(points) > HEIGHT_POINTS / 4 else scan.points)[:HEIGHT_POINTS]
        (low, high), points = self.places.heights(x, y), points @ turned.T
        below = float(np.median(points[:, 2]))
        z = best_height(self.planes, points, x, y, low - below - 1, high - below + 1)
        return from_matrix(turned, (x, y, z))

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
        nearby = self.places.around(scan, level, mean, TRIED_NEARBY)
        starts = [(mean, LEVELS - 1), *((self.lifted(scan, level, *each), 2) for each in nearby)]
        poses = (descended(planes, scan, each, mean, wide, own).pose for each, own in starts)
        other = max((judged(planes, scan, each, mean, wide) for each in poses), key=lambda m: m[2])
        least = judged(planes, scan, first.pose, mean, wide).log_posterior + LEAST_GAIN
        return other if other.log_posterior > least else first

    def proposals(self, scan: Scan, turn: int) -> Array:
        """Poses (n, 7) from nothing, the best first."""
        planes, level = self.planes, levelling(scan, self.upright)
        poses = [
            self.lifted(scan, level, *at) for at in self.places.anywhere(scan, level, turn, TRIED)
        ]
        for last in (1, 0):
            for pose in poses:
                descend(planes, scan.points, pose, pose.copy(), _FREE, 2 * last, last)
            misfits = np.array([novelty(measure(planes, *scan, pose, 0)) for pose in poses])
            best = np.argsort(misfits, kind="stable")[:PROPOSED]
            poses = [poses[at] for at in best if misfits[at] < GATE or at == best[0]]
        return np.array(poses)

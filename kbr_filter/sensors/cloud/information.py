"""What a matched scan says of its pose, and along which ways it says nothing.

Lengths are voxels.
"""

from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.geometry.manifold import rotation_matrix
from kbr_filter.sensors.cloud.icp import (
    FINE_POINTS,
    TOLERATED,
    equations,
    fits_along,
    measure,
    residuals,
)
from kbr_filter.sensors.cloud.planes import LEVELS, Planes
from kbr_filter.sensors.cloud.scans import FEWEST_POINTS, Scan

# This share of a plane's wobble is taken for noise in its normal; and this much in any case.
WOBBLE_SHARE, LEAST_WOBBLE = 0.25, 0.001
# A plane with more wobble hardly counts.
MOST_WOBBLE = 0.15
# A direction is held if so many points are on planes that face it by this cosine.
FEWEST_FACING, FACING = 8, 0.6
# If every direction is, at least this share of the information is kept.
LEAST_KEPT = 0.1
# Among trees and poles it is held too: a slide of so many voxels takes this share off them.
SLIDE, LEAST_FALL = 3.0, 0.1
# A scan rests at the lowest of so many voxels where it fits by this share; give or take so many.
DROP, RESTING, FEET = 12, 0.95, 1.0


class Hold(NamedTuple):
    """A scan's `information` (6, 6), and the directions (k, 3) in which it is `loose`."""

    information: Array
    loose: Array

    def kept(self, found: Array, start: Array) -> Array:
        """The match without its slide: in a tunnel the rings fit best where they were mapped."""
        slide = self.loose.T @ (self.loose @ (found - start)[:3])
        return np.concatenate([found[:3] - slide, found[3:]])


def hold_at(planes: Planes, scan: Scan, pose: Array) -> Hold:
    rows = residuals(planes, points := scan.points[:FINE_POINTS], pose, 0)
    doubted = rows.copy()
    doubted[:, 7] *= (1 + (rows[:, 8] / MOST_WOBBLE) ** 2) ** 2
    system, weights = equations(doubted, 0.0)
    whole, ways = system[:6], np.linalg.eigh(system[:3, :3])[1].T[:2]
    # Where the map is sparse, only the coarser planes are sound.
    for level in range(LEVELS - 1):
        if len(ways):
            own = residuals(planes, points, pose, level) if level else rows
            ways = ways[_facing(own, ways) < FEWEST_FACING]
    kept = 0.0 if len(ways) else LEAST_KEPT
    ways = ways[np.array([_fall(planes, scan, pose, each) < LEAST_FALL for each in ways], bool)]
    for way in ways:
        pull = whole[:, :3] @ way
        whole = whole - np.outer(pull, pull) / max(way @ pull[:3], 1e-9)
    noise = weights * (LEAST_WOBBLE + WOBBLE_SHARE * rows[:, 8])
    turned = points @ rotation_matrix(tuple(pose[3:])).T
    return Hold(_beyond_noise(whole, noise, turned, kept), ways)


def grounded(planes: Planes, scan: Scan, pose: Array, hold: Hold) -> tuple[Array, Hold]:
    """A map without its ground leaves the height loose. The scan then rests on the walls' feet."""
    turned = scan.points[:FINE_POINTS] @ rotation_matrix(tuple(pose[3:])).T
    is_upright = scan.is_upright[:FINE_POINTS]
    if not len(hold.loose) or min(is_upright.sum(), (~is_upright).sum()) < FEWEST_POINTS:
        return pose, hold
    ground = turned[~is_upright]
    normal = np.linalg.eigh(np.cov(ground.T))[1][:, 0]
    at = np.abs(hold.loose @ normal).argmax()
    if abs(hold.loose[at] @ normal) < FACING:
        return pose, hold
    up = -hold.loose[at] * np.sign(np.median(ground @ hold.loose[at]))
    fits = fits_along(planes, turned[is_upright], pose[:3] - DROP * up, up, 2 * DROP + 1)
    step = np.r_[up, 0, 0, 0]
    place = pose[:3] + (np.argmax(fits >= RESTING * fits.max()) - DROP) * up
    rested = Hold(hold.information + np.outer(step, step) / FEET**2, np.delete(hold.loose, at, 0))
    return np.r_[place, pose[3:]], rested


def _beyond_noise(information: Array, noise: Array, turned: Array, kept: float) -> Array:
    """Less what the `noise` in each point's normal would give, but at least the share `kept`."""
    (x, y, z), spread = noise @ turned, (turned.T * noise) @ turned
    # The information that normals would give if they pointed anywhere.
    floor, cross = np.diag([noise.sum() + 1e-9] * 6), [[0, -z, y], [z, 0, -x], [-y, x, 0]]
    floor[3:, :3], floor[:3, 3:] = cross, np.transpose(cross)
    floor[3:, 3:] = (spread.trace() + 1e-6) * np.eye(3) - spread
    root = np.linalg.cholesky(floor + 1e-6 * np.diag(floor.diagonal()))
    back = np.linalg.inv(root)
    values, axes = np.linalg.eigh(back @ information @ back.T)
    return (axes := root @ axes) * np.maximum(values - 1, kept * values) @ axes.T


def _facing(rows: Array, ways: Array) -> Array:
    is_sound = (rows[:, 8] < MOST_WOBBLE) & (rows[:, 6] ** 2 < TOLERATED**2 * rows[:, 7])
    return is_sound @ (np.abs(rows[:, :3] @ ways.T) > FACING).astype(float)


def _fall(planes: Planes, scan: Scan, pose: Array, way: Array) -> float:
    slid = (pose + np.r_[side * SLIDE * way, 0, 0, 0, 0] for side in (0, 1, -1))
    here, *aside = (measure(planes, *scan, each, 0).upright for each in slid)
    return here - max(aside)

"""What a matched scan says of its pose, and along which ways it says nothing.

Lengths are voxels.
"""

from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.geometry.manifold import rotation_matrix
from kbr_filter.sensors.cloud.icp import FINE_POINTS, TOLERATED, equations, measure, residuals
from kbr_filter.sensors.cloud.planes import Planes
from kbr_filter.sensors.cloud.scans import Scan

# This share of a plane's wobble is taken for noise in its normal; and this much in any case.
WOBBLE_SHARE, LEAST_WOBBLE = 0.25, 0.001
# A plane with more wobble hardly counts.
MOST_WOBBLE = 0.15
# A direction is held if so many points are on planes that face it by this cosine.
FEWEST_FACING, FACING = 8, 0.6
# Among trees and poles it is held too: a slide of so many voxels takes this share off them.
SLIDE, LEAST_FALL = 3.0, 0.1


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
    information, stiffness = _beyond_noise(rows.copy(), points @ rotation_matrix(tuple(pose[3:])).T)
    ways = np.linalg.eigh(stiffness)[1].T[:2]
    if (counts := _facing(rows, ways)).min() >= FEWEST_FACING:
        return Hold(information, ways[:0])
    # Where the map is sparse, only the coarser planes are sound.
    counts += _facing(residuals(planes, points, pose, 1), ways)
    ways = ways[counts < FEWEST_FACING]
    ways = ways[np.array([_fall(planes, scan, pose, each) < LEAST_FALL for each in ways], bool)]
    for way in ways:
        pull = information[:, :3] @ way
        information = information - np.outer(pull, pull) / max(way @ pull[:3], 1e-9)
    return Hold(information, ways)


def _beyond_noise(rows: Array, turned: Array) -> tuple[Array, Array]:
    """The information less what the noise in the normals gives, and the whole (3, 3) on a move."""
    rows[:, 7] *= (1 + (rows[:, 8] / MOST_WOBBLE) ** 2) ** 2
    system, weights = equations(rows, 0.0)
    noise = weights * (LEAST_WOBBLE + WOBBLE_SHARE * rows[:, 8])
    (x, y, z), spread = noise @ turned, (turned.T * noise) @ turned
    # The information that normals would give if they pointed anywhere.
    floor, cross = np.diag([noise.sum() + 1e-9] * 6), [[0, -z, y], [z, 0, -x], [-y, x, 0]]
    floor[3:, :3], floor[:3, 3:] = cross, np.transpose(cross)
    floor[3:, 3:] = (spread.trace() + 1e-6) * np.eye(3) - spread
    root = np.linalg.cholesky(floor + 1e-6 * np.diag(floor.diagonal()))
    back = np.linalg.inv(root)
    values, axes = np.linalg.eigh(back @ system[:6] @ back.T)
    return (axes := root @ axes) * np.maximum(values - 1, 0.0) @ axes.T, system[:3, :3]


def _facing(rows: Array, ways: Array) -> Array:
    is_sound = (rows[:, 8] < MOST_WOBBLE) & (rows[:, 6] ** 2 < TOLERATED**2 * rows[:, 7])
    return is_sound @ (np.abs(rows[:, :3] @ ways.T) > FACING).astype(float)


def _fall(planes: Planes, scan: Scan, pose: Array, way: Array) -> float:
    slid = (pose + np.r_[side * SLIDE * way, 0, 0, 0, 0] for side in (0, 1, -1))
    here, *aside = (measure(planes, *scan, each, 0).upright for each in slid)
    return here - max(aside)

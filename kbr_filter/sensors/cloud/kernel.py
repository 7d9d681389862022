"""The 3-D lidar's kernel, for a full pose or a planar one.

A planar state says nothing of the height and the tilt, so each match finds those anew.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import Layout
from kbr_filter.data.maps import HEADROOM, AnyMap, Occupancy, SavedCloud
from kbr_filter.geometry import se3
from kbr_filter.geometry.manifold import minus
from kbr_filter.geometry.se3 import TILT_AXES
from kbr_filter.sensors.answers import Evidence, Scores
from kbr_filter.sensors.cloud.deskew import CloudSpeed
from kbr_filter.sensors.cloud.frames import Frames
from kbr_filter.sensors.cloud.icp import KINDS, residuals
from kbr_filter.sensors.cloud.information import grounded, hold_at
from kbr_filter.sensors.cloud.locating import (
    GATE,
    ON_SURFACES,
    Match,
    Site,
    judged,
    level_for,
    log_likelihood,
    novelty,
)
from kbr_filter.sensors.cloud.occupancy import occupancy
from kbr_filter.sensors.cloud.scans import Scan, scan_of
from kbr_filter.sensors.learner import Drives
from kbr_filter.sensors.map_kernel import Extent, MapKernel
from kbr_filter.sensors.revision import Change

# Standard deviations, in voxels and radians: a proposal's; and a first guess's height and tilt.
RADII, TILT_SIGMA = np.repeat([1.0, 0.08], 3), np.array([2.0, 0.12, 0.12])
# How well a map gives a pose.
MAP_SIGMA = np.repeat([0.04, 0.001], 3)
# So many of the hypotheses get a second search after a misfit.
SEARCHING = 2
# A scan with more novelty is tried without its clutter.
CLUTTERED = 0.3
# Edges and thin things keep this share of a scan off even a perfect map.
ALWAYS_OFF = 0.05
# A lift's cabin is within so many metres, but for this share of the points.
CABIN, CABIN_GAPS = 2.5, 0.03
# The rule reads so many of the points, and narrows a belief to about this.
DRAWN_POINTS, RESOLUTION = 160, RADII / 30


@dataclass(frozen=True)
class CloudKernel(MapKernel):
    """All of a robot's 3-D lidars, on one `site`. Its grid is for a robot `headroom` m high."""

    frames: Frames
    site: Site
    headroom: float = HEADROOM

    part, is_flat = "surfaces", False
    refinement = "scan matching in 3-D"
    alike_fits = -np.inf, (1 - ALWAYS_OFF) * ON_SURFACES

    @property
    def search_turns(self) -> int:
        return self.site.places.turns

    @cached_property
    def radii(self) -> Array:
        return self.frames.in_metres(RADII)

    @property
    def resolution(self) -> Array:
        return self.frames.in_metres(RESOLUTION)

    @property
    def pose_axes(self) -> Array:
        return self.frames.tangent

    def require_sizes(self, layout: Layout, samples: int) -> None:
        self.frames.require_sizes(layout)
        require_shape("the robot's path", self.site.path, None, 3)
        require_shape("the robot's usual tilt", self.site.upright, 3, 3)
        if not len(self.site.voxels):
            raise KbrError("the 3-D map is empty")

    def example(self, layout: Layout) -> dict[int, Any]:
        return {self.frames.sensors[0]: np.random.default_rng(0).normal(0, 3, (1000, 3))}

    def read(self, observation: Array, previous: Scan | None = None) -> Scan | None:
        return scan_of(self.frames.points(observation), self.site.upright)

    def score(self, reading: Scan, states: Array) -> Scores:
        fits = [self.at(reading, state).fit for state in states]
        scores, novelties = (np.array([*map(each, fits)]) for each in (log_likelihood, novelty))
        return Scores(scores, novelties, novelties < GATE)

    def propose(self, reading: Scan, turn: int) -> Array:
        return self.frames.states(self.site.proposals(reading, turn))

    def may_ride(self, reading: Scan) -> bool:
        places, size = self.site.places, self.frames.size
        ranges = size * np.linalg.norm(reading.points[:DRAWN_POINTS], axis=1)
        is_shut_in = not self.frames.is_planar and np.mean(ranges > CABIN) < CABIN_GAPS
        return bool(is_shut_in and size * (places.highs - places.lows).max() > 2 * CABIN)

    def refine(self, reading: Scan, means: Array, covariances: Array) -> Evidence:
        (h, d), zeros = (len(means), len(self.radii)), np.zeros
        scores, novelties, gradient, information = (
            zeros(h),
            zeros(h),
            zeros((h, d)),
            zeros((h, d, d)),
        )
        for at, covariance in enumerate(covariances[:, :d, :d]):
            mean, spread = self.prior(reading, means[at], covariance)
            scan, match = reading, self.site.match(reading, mean, spread, at < SEARCHING)
            if novelty(match.fit) > CLUTTERED and (
                clear := self.site.past_clutter(scan, mean, spread)
            ):
                scan, match = min((scan, match), clear, key=lambda each: novelty(each[1].fit))
            scores[at], novelties[at] = match.log_posterior, novelty(match.fit)
            if novelties[at] < GATE:
                pose, hold = match.pose, hold_at(planes := self.site.planes, scan, match.pose)
                pose, hold = grounded(planes, scan, pose, hold)
                information[at] = own = self._on_state(hold.information)
                step = self.frames.in_metres(se3.minus(hold.kept(pose, mean), mean))
                # This gradient puts the posterior's mean at the match.
                gradient[at] = (own + np.linalg.inv(covariance)) @ step
        # A prior that is too wide to invert gives NaN.
        return Evidence(np.nan_to_num(scores), novelties, novelties < GATE, gradient, information)

    def at(self, scan: Scan, state: Array) -> Match:
        """The scan at that very state."""
        pose, spread = self.prior(scan, state, np.diag((1e-3 * self.radii) ** 2))
        if self.frames.is_planar:
            return self.site.match(scan, pose, spread, False)
        return judged(self.site.planes, scan, pose, pose, spread)

    def prior(self, scan: Scan, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """As a full pose, in voxels."""
        frames, spread = self.frames, np.zeros((6, 6))
        spread[np.ix_(frames.tangent, frames.tangent)] = covariance
        pose, spread = frames.poses(mean[None])[0], spread / np.outer(frames.units, frames.units)
        if frames.is_planar:
            pose = self.site.standing(scan, pose[0], pose[1], mean[frames.axes[2]])
            spread[TILT_AXES, TILT_AXES] = TILT_SIGMA**2
        return pose, spread

    def _on_state(self, own: Array) -> Array:
        """A full pose's information, in the state's own units."""
        frames = self.frames
        if frames.is_planar:
            tilt = own[np.ix_(TILT_AXES, TILT_AXES)] + np.diag(TILT_SIGMA**-2)
            own = own - own[:, TILT_AXES] @ np.linalg.solve(tilt, own[TILT_AXES])
        return (own / np.outer(frames.units, frames.units))[np.ix_(frames.tangent, frames.tangent)]

    def draw(self, reading: Scan, states: Array, noise: Array) -> Array:
        """Each point's distance from the plane that it is near, seen from the states' middle."""
        poses = self.frames.poses(states)
        poses[:, 3:] *= np.sign(poses[:, 3:] @ poses[0, 3:])[:, None]
        middle = poses.mean(axis=0)
        middle[3:] /= np.linalg.norm(middle[3:])
        steps = minus(poses, np.arange(len(poses)), middle, KINDS)
        if self.frames.is_planar:
            own = self.frames.in_metres(steps.T)
            prior = self.prior(reading, self.frames.states(middle[None])[0], np.cov(own.T))
            tilted = self.site.match(reading, *prior, False).pose
            middle = se3.plus(tilted, se3.minus(middle, tilted) * [1, 1, 0, 0, 0, 1])
        level = level_for(np.cov(steps) / 4)
        rows = residuals(self.site.planes, reading.points[:DRAWN_POINTS], middle, level)
        rows = rows[np.isfinite(rows[:, 7])]
        return rows[:, :6] @ steps + rows[:, 6:7] + np.sqrt(rows[:, 7:8]) * noise[: len(rows)]

    def occupancy(self) -> Occupancy:
        return occupancy(self.site.voxels, self.site.path, self.headroom)

    def point_cloud(self, most: int) -> Array:
        voxels = self.site.voxels
        if 4 * len(voxels) <= most:
            return voxels.points(2)
        return voxels[:: len(voxels) // most + 1].means

    def extent(self, places: int) -> Extent:
        frames, voxels = self.frames, self.site.voxels
        some = voxels[:: len(voxels) // places + 1].centres
        halves = np.linspace(0, np.pi, len(some), endpoint=False)
        poses = np.column_stack([some, 0 * halves, 0 * halves, np.sin(halves), np.cos(halves)])
        sides = frames.size * np.ptp(some[:, :2], axis=0)
        return Extent(frames.states(poses), frames.in_metres(MAP_SIGMA), sides, frames.size)

    # A node needs none of the mapping, so that is imported on first use.

    def in_map(self, saved: AnyMap, layout: Layout) -> "CloudKernel | None":
        from kbr_filter.sensors.cloud.saved import saved_kernel

        if not isinstance(saved, SavedCloud):
            return None
        kernel = saved_kernel(saved, layout, self.headroom)
        return replace(
            kernel,
            frames=replace(kernel.frames, mount=self.frames.mount, offsets=self.frames.offsets),
        )

    def located(self, drive: Drives, truth: Array | None) -> Array:
        from kbr_filter.sensors.cloud.revising import located

        return located(self, drive, truth)

    def revised(self, drives: Drives, redraws: bool) -> "tuple[CloudKernel, Change] | None":
        from kbr_filter.sensors.cloud.revising import revised

        return revised(self, drives)

    def compile_deskewing(self, has_speed: bool) -> None:
        CloudSpeed.compile()

"""From observations and states to the points and the full poses that matching takes, in voxels."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import zip_longest

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import CLOUD_KIND, Layout
from kbr_filter.data.measurements import measurement_of
from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import IDENTITY, PLANAR_AXES
from kbr_filter.inference.spaces import StateSpace

# The drift is a mean over so many anchors within about so many voxels, and this weight of none.
NEAREST_ANCHORS, ANCHOR_WIDTH, NO_DRIFT = 8, 8.0, 0.02
# The points (n, 3) of scan number i, in the world, and where they were seen from.
Cloud = Callable[[int], tuple[Array, Array]]


def is_pose(space: StateSpace) -> bool:
    return space.is_planar_pose or (space.is_spatial_pose and space.dim == len(IDENTITY))


@dataclass(frozen=True)
class Frames:
    """The `sensors` give points, in a frame that is at `mount` in the state's.

    `axes` are the places in the state of x, y and z, or of x, y and yaw if it `is_planar`. Voxels
    have `size` metres, and are counted from `origin`. The truth drifts against any one map: near
    the `anchors` (n, 3) it is ahead by the `shifts`. If there are `offsets`, each lidar's points
    are first moved by its own, to agree with the first lidar's.
    """

    sensors: tuple[int, ...]
    mount: Array
    axes: Array
    is_planar: bool
    origin: Array
    size: float
    anchors: Array = field(default_factory=lambda: np.empty((0, 3)))
    shifts: Array = field(default_factory=lambda: np.empty((0, 3)))
    offsets: tuple[tuple[float, ...], ...] = ()

    @classmethod
    def of(cls, layout: Layout, origin: Array, size: float) -> "Frames":
        space, sensors = layout.space.canonical, layout.of_kind(CLOUD_KIND)
        axes = np.array([*space.position, space.heading][:3], np.int64)
        return cls(sensors, np.array(IDENTITY), axes, space.is_planar_pose, origin, size)

    def require_sizes(self, layout: Layout) -> None:
        require_shape("the lidar's mount", self.mount, len(IDENTITY))
        require_shape("the site's origin", self.origin, 3)
        require_shape(
            "the truth's drift", np.vstack([self.anchors, self.shifts]), 2 * len(self.shifts), 3
        )
        is_whole = self.axes.dtype == np.int64 and sorted(self.axes) == [0, 1, 2] and self.size > 0
        is_own = self.sensors == layout.of_kind(CLOUD_KIND)
        is_own &= [*map(len, self.offsets)] in ([], [len(IDENTITY)] * len(self.sensors))
        if not (is_whole and is_own and layout.space.dim == (3 if self.is_planar else 7)):
            raise KbrError("the 3-D lidars do not fit the observation and the state")

    @cached_property
    def tangent(self) -> Array:
        """For each of the state's tangent coordinates, its place in a full pose's step."""
        own = np.array(PLANAR_AXES if self.is_planar else range(6))
        return np.r_[own[np.argsort(self.axes)], own[3:]]

    @cached_property
    def units(self) -> Array:
        """Of a step, in metres and radians."""
        return np.repeat([self.size, 1.0], 3)

    def in_metres(self, steps: Array) -> Array:
        """A full pose's steps (..., 6) as the state's."""
        return (steps * self.units)[..., self.tangent]

    def points(self, observation: Array) -> Array:
        clouds = [np.empty((0, 3))]
        for at, offset in zip_longest(self.sensors, self.offsets):
            if measured := measurement_of(observation, at):
                clouds.append(se3.apply(offset, measured.value) if offset else measured.value)
        points = np.vstack(clouds)
        if len(clouds) > 2:
            # The lidars take turns, so that any first few points are of them all.
            turns = np.concatenate([np.arange(len(each)) for each in clouds])
            points = points[np.argsort(turns, kind="stable")]
        return se3.apply(self.mount, points) / self.size

    def poses(self, states: Array) -> Array:
        """A planar state is level, and at the origin's height."""
        own = states[:, self.axes]
        if self.is_planar:
            poses = se3.from_planar((own - self.origin * [1, 1, 0]) / [self.size, self.size, 1])
        else:
            poses = np.hstack([(own - self.origin) / self.size, states[:, 3:]])
        poses[:, :3] -= self._drift(poses)
        return poses

    def states(self, poses: Array) -> Array:
        own = np.hstack(
            [self.origin + self.size * (poses[:, :3] + self._drift(poses)), poses[:, 3:]]
        )
        own = se3.to_planar(own) if self.is_planar else own
        return np.hstack([own[:, np.argsort(self.axes)], own[:, 3:]])

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.anchors[:, : 3 - self.is_planar])

    def _drift(self, poses: Array) -> Array | float:
        if len(self.anchors) < NEAREST_ANCHORS:
            return 0.0
        gaps, rows = self._tree.query(np.nan_to_num(poses[:, : self._tree.m]), NEAREST_ANCHORS)
        weights = 1 / (1 + (gaps / ANCHOR_WIDTH) ** 2) ** 2
        totals = weights.sum(axis=1, keepdims=True) + NO_DRIFT
        return np.einsum("nk,nki->ni", weights / totals, self.shifts[rows])

    def clouds(self, poses: Array, observations: Array, rows: Array) -> Cloud:
        """Those `rows` of the observations, seen from the `poses`."""

        def cloud_at(number: int) -> tuple[Array, Array]:
            points = np.vstack(
                [self.mount[:3] / self.size, self.points(observations[rows[number]])]
            )
            points = self.origin + self.size * se3.apply(poses[number], points)
            return points[1:], points[0]

        return cloud_at

"""Between a filter's states and poses."""

import math
from types import ModuleType

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.geometry import se2, se3
from kbr_filter.geometry.se3 import IDENTITY
from kbr_filter.inference.spaces import QUATERNION_NAMES, StateSpace, wrap

PLANAR = ("x", "y", "yaw")
SPATIAL = ("x", "y", "z", *QUATERNION_NAMES)
POSE_NAMES = (*SPATIAL, "yaw")


def coordinates(poses: se3.Floats, names: tuple[str, ...]) -> Array:
    """The named coordinates, any of `POSE_NAMES`, of poses (..., 7)."""
    if names == PLANAR:
        return se3.to_planar(poses)
    every = np.concatenate([poses, se3.to_planar(poses)[..., 2:]], axis=-1)
    return every[..., [POSE_NAMES.index(name) for name in names]]


def interpolate(space: StateSpace, start: Array, end: Array, share: Array | float) -> Array:
    """The states `share` of the way from `start` to `end`, turning the short way."""
    return space.plus(start, share * space.minus(end, start))


def pose_space(names: tuple[str, ...]) -> StateSpace:
    return StateSpace(names, ("yaw",) if "yaw" in names else ())


def rigid_part(space: StateSpace) -> tuple[ModuleType, list[int]]:
    """Of a planar or a full pose: its group, and the places of that group's values in a state."""
    if space.heading is None:
        return se3, [*space.position, *space.quaternion]
    return se2, [*space.position, space.heading]


def to_pose(space: StateSpace, state: Array) -> Array:
    """A state as seven numbers; what it lacks is zero."""
    pose = np.array(IDENTITY)
    position = space.position[:3]
    pose[: len(position)] = state[position]
    if space.quaternion:
        pose[3:] = state[space.quaternion]
    elif space.heading is not None:
        half = wrap(state[space.heading]) / 2
        pose[5:] = math.sin(half), math.cos(half)
    return pose


def to_pose_covariance(space: StateSpace, covariance: Array) -> Array:
    """A tangent covariance in ROS's order: x, y, z, then rotation about x, y and z."""
    ours = space.to_tangent(space.position[:3])
    theirs = list(range(len(ours)))
    if space.quaternion:
        ours += range(space.tangent_dim - 3, space.tangent_dim)
        theirs += [3, 4, 5]
    elif space.heading is not None:
        ours += space.to_tangent([space.heading])
        theirs.append(5)
    result = np.zeros((6, 6))
    result[np.ix_(theirs, theirs)] = covariance[np.ix_(ours, ours)]
    return result

"""Poses as seven numbers (x, y, z, qx, qy, qz, qw), from messages and from states."""

import math
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter.arrays import Array
from kbr_filter.errors import KbrError
from kbr_filter.inference.spaces import QUATERNION_NAMES, StateSpace, wrap

PLANAR = ("x", "y", "yaw")
SPATIAL = ("x", "y", "z", *QUATERNION_NAMES)
POSE_NAMES = (*SPATIAL, "yaw")
IDENTITY = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)

# Where each type keeps its position and its orientation.
POSE_FIELDS = {
    "nav_msgs/msg/Odometry": ("pose.pose.position", "pose.pose.orientation"),
    "geometry_msgs/msg/PoseWithCovarianceStamped": ("pose.pose.position", "pose.pose.orientation"),
    "geometry_msgs/msg/PoseWithCovariance": ("pose.position", "pose.orientation"),
    "geometry_msgs/msg/PoseStamped": ("pose.position", "pose.orientation"),
    "geometry_msgs/msg/Pose": ("position", "orientation"),
    "geometry_msgs/msg/TransformStamped": ("transform.translation", "transform.rotation"),
    "geometry_msgs/msg/Transform": ("translation", "rotation"),
    "geometry_msgs/msg/PointStamped": ("point", ""),
}
TRANSFORM = "geometry_msgs/msg/TransformStamped"


def raw_pose(message: Any, message_type: str) -> tuple[float, ...]:
    """The pose as sent; a type without an orientation gives a zero quaternion."""
    position, orientation = POSE_FIELDS[message_type]
    p = attrgetter(position)(message)
    if not orientation:
        return (p.x, p.y, p.z, 0.0, 0.0, 0.0, 0.0)
    q = attrgetter(orientation)(message)
    return (p.x, p.y, p.z, q.x, q.y, q.z, q.w)


def compose(first: Array, second: Array) -> Array:
    """Poses (n, 7) of `second`, which is given in the frame of `first`."""
    turn = Rotation.from_quat(first[:, 3:])
    position = first[:, :3] + turn.apply(second[:, :3])
    return np.hstack([position, (turn * Rotation.from_quat(second[:, 3:])).as_quat()])


def invert(poses: Array) -> Array:
    back = Rotation.from_quat(poses[:, 3:]).inv()
    return np.hstack([-back.apply(poses[:, :3]), back.as_quat()])


def coordinates(poses: Array, names: tuple[str, ...]) -> Array:
    """The named coordinates, any of `POSE_NAMES`, of poses (..., 7)."""
    x, y, z, w = poses[..., 3], poses[..., 4], poses[..., 5], poses[..., 6]
    yaw = np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
    every = np.concatenate([poses, yaw[..., None]], axis=-1)
    return every[..., [POSE_NAMES.index(name) for name in names]]


def interpolate(space: StateSpace, start: Array, end: Array, share: Array | float) -> Array:
    """The states `share` of the way from `start` to `end`, turning the short way."""
    return space.plus(start, share * space.minus(end, start))


def pose_space(names: tuple[str, ...]) -> StateSpace:
    return StateSpace(names, ("yaw",) if "yaw" in names else ())


@dataclass(frozen=True)
class PoseDecoder:
    """Coordinates of a pose message. `before` and `after` are a tf chain's static parts."""

    type: str
    labels: tuple[str, ...]
    inverted: bool = False
    before: tuple[float, ...] = IDENTITY
    after: tuple[float, ...] = IDENTITY

    def __call__(self, message: Any) -> Array:
        values = raw_pose(message, self.type)
        norm = math.hypot(*values[3:])
        needs_rotation = not set(self.labels) <= {"x", "y", "z"} or self.type == TRANSFORM
        if not math.isfinite(sum(values)) or (needs_rotation and norm < 1e-6):
            raise KbrError("the pose is not finite, or its quaternion is zero")
        pose = np.array([values], dtype=np.float64)
        pose[:, 3:] /= norm or 1.0
        if self.inverted:
            pose = invert(pose)
        if self.before != IDENTITY:
            pose = compose(np.array([self.before]), pose)
        if self.after != IDENTITY:
            pose = compose(pose, np.array([self.after]))
        return coordinates(pose[0], self.labels)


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

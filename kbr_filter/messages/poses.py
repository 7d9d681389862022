"""Poses as seven numbers (x, y, z, qx, qy, qz, qw), from messages."""

import math
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.geometry.se3 import IDENTITY, compose, inverse
from kbr_filter.geometry.states import coordinates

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


@dataclass(frozen=True)
class PoseDecoder:
    """Coordinates of a pose message. `before` and `after` are a tf chain's static parts."""

    type: str
    labels: tuple[str, ...]
    inverted: bool = False
    before: tuple[float, ...] = IDENTITY
    after: tuple[float, ...] = IDENTITY

    @property
    def _needs_rotation(self) -> bool:
        return not set(self.labels) <= {"x", "y", "z"} or self.type == TRANSFORM

    def __call__(self, message: Any) -> Array:
        values = raw_pose(message, self.type)
        norm = math.hypot(*values[3:])
        if not math.isfinite(sum(values)) or (norm < 1e-6 and self._needs_rotation):
            raise KbrError("the pose is not finite, or its quaternion is zero")
        (x, y, z, i, j, k, w), norm = values, norm or 1.0
        pose: Any = [x, y, z, i / norm, j / norm, k / norm, w / norm]
        if self.inverted:
            pose = inverse(pose)
        if self.before != IDENTITY:
            pose = compose(self.before, pose)
        if self.after != IDENTITY:
            pose = compose(pose, self.after)
        return coordinates(pose, self.labels)

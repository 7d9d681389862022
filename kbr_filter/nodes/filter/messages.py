"""Poses, covariances and stamps, into messages and out of them."""

from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.filters.filter import Estimate
from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import Floats
from kbr_filter.geometry.states import to_pose_covariance
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.messages.poses import raw_pose
from kbr_filter.sensors.alignment.ticks import SECOND

# Of a position without an orientation. A fusing filter must not take the identity for a heading.
UNKNOWN_VARIANCE = 1e6


def set_stamp(stamp: Any, stamp_ns: int) -> None:
    stamp.sec, stamp.nanosec = divmod(stamp_ns, SECOND)


def set_vector(vector: Any, values: Floats) -> None:
    vector.x, vector.y, vector.z = map(float, values)


def set_pose(position: Any, orientation: Any, pose: Floats) -> None:
    set_vector(position, pose[:3])
    orientation.x, orientation.y, orientation.z, orientation.w = map(float, pose[3:])


class PoseAxes:
    """Where a state's tangent coordinates stand among ROS's six."""

    def __init__(self, space: StateSpace) -> None:
        self._space = space
        numbered = np.diag(to_pose_covariance(space, np.diag(np.arange(space.tangent_dim) + 1.0)))
        theirs = np.flatnonzero(numbered)
        ours = numbered[theirs].astype(int) - 1
        self._ours, self._theirs = np.ix_(ours, ours), np.ix_(theirs, theirs)
        self._blank = np.zeros((6, 6))
        if not numbered[3:].any():
            self._blank[3:, 3:] = UNKNOWN_VARIANCE * np.eye(3)

    def covariance(self, estimate: Estimate) -> Array:
        result = self._blank.copy()
        result[self._theirs] = estimate.covariance[self._ours]
        return result

    def prior(self, message: Any, current: Estimate) -> tuple[Array, Array]:
        """The state and covariance of an initial pose; what it does not give stays `current`."""
        space, mean = self._space, current.mean.copy()
        pose = raw_pose(message, "geometry_msgs/msg/PoseWithCovarianceStamped")
        if not np.isfinite(pose).all():
            raise KbrError("the initial pose is not finite")
        mean[space.position[:3]] = pose[: len(space.position[:3])]
        if space.quaternion:
            mean[space.quaternion] = pose[3:]
        elif space.heading is not None:
            mean[space.heading] = se3.to_planar(pose)[2]
        covariance = np.diag(np.diag(current.covariance))
        covariance[self._ours] = np.reshape(message.pose.covariance, (6, 6))[self._theirs]
        return mean, covariance

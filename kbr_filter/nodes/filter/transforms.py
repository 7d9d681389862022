"""The node's transform on /tf."""

from typing import Any

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node

from kbr_filter.base.errors import KbrError
from kbr_filter.geometry.se3 import Floats
from kbr_filter.messages.specs import TF, TF_MESSAGE
from kbr_filter.nodes.filter.anchor import Anchor, Link, OdometryPose
from kbr_filter.nodes.filter.estimator import Estimator, Output
from kbr_filter.nodes.filter.frames import frames_of
from kbr_filter.nodes.filter.inbox import message_class
from kbr_filter.nodes.filter.messages import set_pose, set_stamp
from kbr_filter.sensors.alignment.tf_tree import TfTree
from kbr_filter.sensors.alignment.ticks import SECOND

DEPTH = 100
# Between estimates, the transform is sent again once tf is this far ahead of it.
REFRESH_NS = SECOND // 20


def tf_class() -> Any:
    """None where tf2_msgs is not installed."""
    try:
        return message_class(TF_MESSAGE)
    except KbrError:
        return None


class Transforms:
    def __init__(self, node: Node, tree: TfTree, estimator: Estimator) -> None:
        self._logger, self._tree = node.get_logger(), tree
        self._transform = TransformStamped()
        self._has_warned = False
        self._publisher = None
        if kind := tf_class():
            self._message = kind(transforms=[self._transform])
            self._publisher = node.create_publisher(kind, TF, DEPTH)
        self.follow(estimator)

    def follow(self, estimator: Estimator) -> None:
        """Accept any stamp next, and wait for new odometry."""
        self._estimator, self._anchor = estimator, Anchor(self._tree, estimator.layout.space)
        self._last_ns: int | None = None

    def publish(self, output: Output, pose: Floats) -> None:
        if self._publisher is None:
            self._warn_once("tf2_msgs is not installed, so all but tf is published")
            return
        frames, odometry = frames_of(self._estimator), self._odometry_pose(output)
        self._send(self._anchor.after_estimate(output.stamp_ns, pose, frames, odometry), 0)

    def refresh(self) -> None:
        self._send(
            self._anchor.after_tf(frames_of(self._estimator), self._odometry_pose(None)), REFRESH_NS
        )

    def _odometry_pose(self, output: Output | None) -> OdometryPose | None:
        odometry = self._estimator.latest_odometry
        if not (odometry and odometry.has_frame and odometry.was_heard):
            return None
        return OdometryPose(odometry.child_frame, odometry.pose(output.motion) if output else None)

    def _send(self, link: Link | None, least_gap_ns: int) -> None:
        if link is None or self._publisher is None or self._estimator.is_stale(link.stamp_ns):
            return
        parent, settings = frames_of(self._estimator).map, self._estimator.settings
        if link.child == parent:
            self._warn_once(f"tf is not published: {parent} would be its own parent; set map_frame")
            return
        # Listeners ignore a stamp that they have had. The next one brings the correction.
        if self._last_ns is not None and link.stamp_ns <= self._last_ns + least_gap_ns:
            return
        self._last_ns, message = link.stamp_ns, self._transform
        message.header.frame_id, message.child_frame_id = parent, link.child
        ahead_ns = round(settings.transform_tolerance * SECOND) if link.drifts else 0
        set_stamp(message.header.stamp, link.stamp_ns + ahead_ns)
        set_pose(message.transform.translation, message.transform.rotation, link.pose)
        self._publisher.publish(self._message)

    def _warn_once(self, text: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            self._logger.warning(text)

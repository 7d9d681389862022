"""tf by REP-105: map to odom where there is odometry, else map to the base."""

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node

from kbr_filter.errors import KbrError
from kbr_filter.nodes.filter.estimator import Estimator, Output
from kbr_filter.nodes.filter.frames import Frames
from kbr_filter.nodes.filter.inbox import message_class
from kbr_filter.nodes.filter.messages import set_pose, set_stamp
from kbr_filter.nodes.filter.rigid import Floats, compose, invert
from kbr_filter.sensors.alignment.ticks import SECOND

DEPTH = 100


class Transforms:
    def __init__(self, node: Node) -> None:
        self._logger = node.get_logger()
        self._transform = TransformStamped()
        self._has_warned = False
        self.forget()
        try:
            self._message = message_class("tf2_msgs/msg/TFMessage")(transforms=[self._transform])
        except KbrError:
            self._publisher = None
        else:
            self._publisher = node.create_publisher(type(self._message), "/tf", DEPTH)

    def forget(self) -> None:
        """Accept any stamp next, and wait for new odometry."""
        self._correction: Floats | None = None
        self._last_ns: int | None = None

    def publish(self, estimator: Estimator, output: Output, pose: Floats, frames: Frames) -> None:
        if self._publisher is None:
            self._warn_once("tf2_msgs is not installed, so all but tf is published")
            return
        child, transform = frames.base_link, pose
        if estimator.wheels and estimator.wheels.has_frame:
            if odometry := estimator.wheels.pose(output.motion):
                self._correction = compose(pose, invert(odometry))
            if self._correction is None:
                return
            child, transform = frames.odom, self._correction
        if child == frames.map:
            self._warn_once(f"tf is not published: {child} would be its own parent; set map_frame")
            return
        # Listeners ignore a stamp that they have had. The next odometry brings the correction.
        if self._last_ns is not None and output.stamp_ns <= self._last_ns:
            return
        self._last_ns = output.stamp_ns
        message = self._transform
        message.header.frame_id, message.child_frame_id = frames.map, child
        tolerance_ns = round(estimator.settings.transform_tolerance * SECOND)
        set_stamp(message.header.stamp, output.stamp_ns + tolerance_ns)
        set_pose(message.transform.translation, message.transform.rotation, transform)
        self._publisher.publish(self._message)

    def _warn_once(self, text: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            self._logger.warning(text)

"""Odometry from tf, as amcl takes it, for a robot whose odometry topic is not known."""

from collections.abc import Iterable, Iterator
from typing import Any

from nav_msgs.msg import Odometry

from kbr_filter.messages.poses import TRANSFORM, raw_pose
from kbr_filter.messages.specs import BASE_FRAMES
from kbr_filter.nodes.filter.messages import set_pose
from kbr_filter.sensors.source import header_frame


def odometry_in(transforms: Iterable[Any], odom: str, base: str) -> Iterator[Odometry]:
    """Each transform from the `odom` frame to the base. Either may have a robot's prefix."""
    for each in transforms:
        parent = header_frame(each)
        is_odom = odom in (parent, parent.rpartition("/")[2])
        if is_odom and each.child_frame_id.endswith((base, *BASE_FRAMES)):
            message = Odometry(header=each.header, child_frame_id=each.child_frame_id)
            pose = message.pose.pose
            set_pose(pose.position, pose.orientation, raw_pose(each, TRANSFORM))
            yield message

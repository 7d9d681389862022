"""What nav2 expects of amcl: its topics and services, under its names."""

import importlib
from collections.abc import Callable
from copy import deepcopy
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_srvs.srv import Empty

from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import Floats, compose, from_planar, inverse
from kbr_filter.messages.poses import raw_pose
from kbr_filter.messages.specs import BASE_FRAMES
from kbr_filter.nodes.filter.estimator import Estimator
from kbr_filter.nodes.filter.frames import frames_of
from kbr_filter.nodes.filter.messages import set_pose
from kbr_filter.sensors.alignment.tf_tree import LATEST_NS, TfTree

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
POSE = "geometry_msgs/msg/PoseWithCovarianceStamped"


def _moved(message: PoseWithCovarianceStamped, offset: Floats | None) -> PoseWithCovarianceStamped:
    if offset is None:
        return message
    moved = deepcopy(message)
    pose = moved.pose.pose
    set_pose(pose.position, pose.orientation, compose(raw_pose(message, POSE), offset))
    return moved


def is_unset(message: PoseWithCovarianceStamped) -> bool:
    """As nav2's Python navigator sends it when it was given none: the origin, and exactly."""
    return not any(raw_pose(message, POSE)[:6]) and not any(message.pose.covariance)


class Nav2:
    """Its poses are the base's, also where the state is a marker's or a camera's."""

    def __init__(
        self,
        node: Node,
        tree: TfTree,
        start_from: Callable[[PoseWithCovarianceStamped], None],
        relocalise: Callable[[], None],
    ) -> None:
        self._node, self._tree = node, tree
        self._poses = node.create_publisher(PoseWithCovarianceStamped, "amcl_pose", LATCHED)
        self._estimator: Estimator | None = None
        self._latest: PoseWithCovarianceStamped | None = None
        self._serve(Empty, "request_nomotion_update", lambda _: self._repeat())
        self._serve(Empty, "reinitialize_global_localization", lambda _: relocalise())
        try:
            kind = importlib.import_module("nav2_msgs.srv").SetInitialPose
        except (ImportError, AttributeError):
            node.get_logger().info("nav2_msgs is not installed, so there is no set_initial_pose")
        else:
            self._serve(kind, "set_initial_pose", lambda request: start_from(request.pose))

    def start(self, estimator: Estimator) -> None:
        self._estimator, self._latest = estimator, None

    def publish(self, pose: PoseWithCovarianceStamped) -> None:
        self._latest = pose
        self._repeat()

    def of_the_state(self, pose: PoseWithCovarianceStamped) -> PoseWithCovarianceStamped:
        offset = self._base_offset()
        return _moved(pose, None if offset is None else inverse(offset))

    def _repeat(self) -> None:
        """Every observation is used, moving or not, so the latest pose is up to date."""
        if self._latest is not None:
            self._poses.publish(_moved(self._latest, self._base_offset()))

    def _base_offset(self) -> Floats | None:
        """The base's pose in the state's frame, if they differ and tf links them."""
        if (estimator := self._estimator) is None:
            return None
        body = frames_of(estimator).base_link
        base = (estimator.latest_odometry and estimator.latest_odometry.child_frame) or next(
            (each for each in self._tree.ancestry(body) if each.endswith(BASE_FRAMES)), body
        )
        if base == body or (offset := self._tree.pose(body, base, LATEST_NS)) is None:
            return None
        is_spatial = estimator.layout.space.quaternion
        return offset if is_spatial else from_planar(se3.to_planar(offset))

    def _serve(self, kind: Any, name: str, act: Callable[[Any], None]) -> None:
        def answer(request: Any, response: Any) -> Any:
            act(request)
            return response

        self._node.create_service(kind, name, answer)

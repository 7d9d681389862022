"""A 3-D lidar's map, for RViz."""

from array import array
from typing import Any

from rclpy.node import Node
from sensor_msgs.msg import PointCloud2, PointField

from kbr_filter.nodes.filter.estimator import Estimator
from kbr_filter.nodes.filter.frames import frames_of
from kbr_filter.nodes.filter.nav2 import LATCHED


class CloudMap:
    """Its topic appears with the first model that has such a map."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._publisher: Any = None

    def show(self, estimator: Estimator) -> None:
        if (points := estimator.map_points) is None:
            return
        fields = [
            PointField(name=name, offset=4 * at, datatype=PointField.FLOAT32, count=1)
            for at, name in enumerate("xyz")
        ]
        message = PointCloud2(fields=fields, height=1, width=len(points), is_dense=True)
        message.point_step, message.row_step = 12, 12 * len(points)
        message.data = array("B", points.astype("<f4").tobytes())
        message.header.frame_id = frames_of(estimator).map
        message.header.stamp = self._node.get_clock().now().to_msg()
        if self._publisher is None:
            self._publisher = self._node.create_publisher(PointCloud2, "~/map_cloud", LATCHED)
        self._publisher.publish(message)

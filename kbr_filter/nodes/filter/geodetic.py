"""Latitude and longitude, under the names that robot_localization's users and nav2 know."""

import math
from typing import Any

from rclpy.node import Node
from sensor_msgs.msg import NavSatFix

from kbr_filter.filters.status import LOST
from kbr_filter.messages.fixes import fix_fields
from kbr_filter.nodes.filter.estimator import Estimator, Output
from kbr_filter.nodes.filter.frames import frames_of
from kbr_filter.nodes.filter.messages import set_stamp, set_vector

DEPTH = 100


class GeodeticOutputs:
    """Only the node that has tf answers the services, as two answers would race."""

    def __init__(self, node: Node, estimator: Estimator) -> None:
        self._logger, self.estimator = node.get_logger(), estimator
        self._fixes, self._fix = node.create_publisher(NavSatFix, "~/fix", DEPTH), NavSatFix()
        self._node, self._is_serving = node, not estimator.settings.publish_tf

    def publish(self, output: Output) -> None:
        estimator, (mean, covariance, status, _) = self.estimator, output.estimate
        if (where := estimator.georeference) is None:
            return
        self.serve()
        if not self._fixes.get_subscription_count():
            return
        fields = fix_fields(where, estimator.layout.space, mean, covariance, status == LOST)
        self._fix.status.status = fields.pop("status")["status"]
        for name, value in fields.items():
            setattr(self._fix, name, value)
        self._fix.header.frame_id = frames_of(estimator).base_link
        set_stamp(self._fix.header.stamp, output.stamp_ns)
        self._fixes.publish(self._fix)

    def serve(self) -> None:
        """Not before the datum is known, so that a client waits and gets no wrong place."""
        if self._is_serving or self.estimator.georeference is None:
            return
        self._is_serving = True
        try:
            from robot_localization.srv import FromLL, ToLL
        except ImportError:
            self._logger.info("robot_localization is not installed, so there is no fromLL or toLL")
            return
        self._node.create_service(FromLL, "fromLL", self._from_geodetic)
        self._node.create_service(ToLL, "toLL", self._to_geodetic)

    def _from_geodetic(self, request: Any, response: Any) -> Any:
        where, point = self.estimator.georeference, request.ll_point
        place = (
            where.from_geodetic(point.latitude, point.longitude, point.altitude)
            if where
            else [math.nan] * 3
        )
        set_vector(response.map_point, place)
        return response

    def _to_geodetic(self, request: Any, response: Any) -> Any:
        where, place, point = self.estimator.georeference, request.map_point, response.ll_point
        fix = where.to_geodetic([place.x, place.y, place.z]).tolist() if where else [math.nan] * 3
        point.latitude, point.longitude, point.altitude = fix
        return response

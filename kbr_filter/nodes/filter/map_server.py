"""What nav2 expects of its map server: the map, and the services that give it and change it."""

import importlib
from array import array
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nav_msgs.msg import OccupancyGrid
from nav_msgs.srv import GetMap
from rclpy.node import Node

from kbr_filter.base.errors import KbrError
from kbr_filter.geometry.se3 import from_planar
from kbr_filter.logs.maps.nav2 import BadDescriptionError
from kbr_filter.logs.maps.sources import read_any_map
from kbr_filter.nodes.filter.estimator import Estimator
from kbr_filter.nodes.filter.frames import frames_of
from kbr_filter.nodes.filter.loading import map_path
from kbr_filter.nodes.filter.messages import set_pose
from kbr_filter.nodes.filter.nav2 import LATCHED


def _failure(url: str, response: Any) -> int:
    """nav2's code for a map that was refused."""
    try:
        if not (url and Path(path := map_path(url)).is_file()):
            return int(response.RESULT_MAP_DOES_NOT_EXIST)
        read_any_map(path)
    except BadDescriptionError:
        return int(response.RESULT_INVALID_MAP_METADATA)
    except KbrError:
        return int(response.RESULT_INVALID_MAP_DATA)
    return int(response.RESULT_UNDEFINED_FAILURE)


class MapServer:
    """It appears with the first model that has walls. `load(url)` says whether it took a map."""

    def __init__(self, node: Node, load: Callable[[str], bool]) -> None:
        self._node, self._load = node, load
        self._publisher: Any = None
        self._message = OccupancyGrid()

    def serve(self, estimator: Estimator) -> None:
        if (grid := estimator.grid_map) is None:
            return
        self._message = message = OccupancyGrid(data=array("b", grid.cells.tobytes()))
        message.header.frame_id, info = frames_of(estimator).map, message.info
        message.header.frame_id = estimator.settings.grid_frame or message.header.frame_id
        info.resolution, (info.height, info.width) = grid.resolution, grid.cells.shape
        set_pose(info.origin.position, info.origin.orientation, from_planar(grid.origin))
        message.header.stamp = info.map_load_time = self._node.get_clock().now().to_msg()
        if self._publisher is None:
            self._appear(estimator.settings.map_topic)
        self._publisher.publish(message)

    def _appear(self, topic: str) -> None:
        node = self._node
        self._publisher = node.create_publisher(OccupancyGrid, topic, LATCHED)
        node.create_service(GetMap, "map_server/map", self._on_get)
        try:
            kind = importlib.import_module("nav2_msgs.srv").LoadMap
        except (ImportError, AttributeError):
            node.get_logger().info("nav2_msgs is not installed, so there is no load_map")
        else:
            node.create_service(kind, "map_server/load_map", self._on_load)

    def _on_get(self, _request: Any, response: Any) -> Any:
        response.map = self._message
        return response

    def _on_load(self, request: Any, response: Any) -> Any:
        if request.map_url and self._load(request.map_url):
            response.map, response.result = self._message, response.RESULT_SUCCESS
        else:
            response.result = _failure(request.map_url, response)
        return response

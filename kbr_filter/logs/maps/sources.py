"""What `--map` names: a file, a folder of tiles, or a topic of the logs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kbr_filter.base.errors import KbrError
from kbr_filter.base.files import PathLike
from kbr_filter.base.limits import MAX_MAP_POINTS
from kbr_filter.data.maps import AnyMap, GridMap, SavedCloud, SavedMap
from kbr_filter.geometry.states import PLANAR, coordinates
from kbr_filter.logs.formats import is_bag
from kbr_filter.logs.maps.clouds import cloud_files, is_cloud, read_cloud, tiles_in
from kbr_filter.logs.maps.nav2 import image_of, is_map_file, read_map, upright_origin
from kbr_filter.messages.clouds import CLOUD, timed_points
from kbr_filter.messages.poses import raw_pose
from kbr_filter.messages.specs import absolute
from kbr_filter.sensors.source import header_frame

GRID = "nav_msgs/msg/OccupancyGrid"


def is_topic(source: PathLike) -> bool:
    path = Path(source).expanduser()
    return isinstance(source, str) and "." not in source and not (path.is_file() or tiles_in(path))


def _of_message(name: str, message: Any) -> SavedMap:
    info, cells = message.info, np.asarray(message.data, np.int8)
    origin = coordinates(np.array(raw_pose(info.origin, "geometry_msgs/msg/Pose")), PLANAR)
    try:
        if len(cells) != info.height * info.width:
            raise KbrError(f"{len(cells)} cells do not fill {info.width} x {info.height}")
        cells = cells.reshape(info.height, info.width).copy()
        grid = GridMap(
            cells, upright_origin(name, origin.tolist()), round(float(info.resolution), 7)
        )
    except KbrError as error:
        raise KbrError(f"{name}: {error}") from error
    return SavedMap.of(name, grid, header_frame(message) or "map")


def _last_in(log: Path, topic: str) -> AnyMap:
    from kbr_filter.logs.bags.bag import Bag

    with Bag(log) as bag:
        if (kind := bag.types[name := bag.find(topic)]) not in (GRID, CLOUD):
            raise KbrError(f"{log}: {topic} is a {kind}, but a map is a {GRID} or a cloud")
        last = None
        for record in bag.records([name]):
            last = record
        if last is None:
            raise KbrError(f"{log}: {topic} has no messages")
        name, message = f"{log}: {topic}", bag.decode(last)
        if kind == GRID:
            return _of_message(name, message)
        points = timed_points(message, MAX_MAP_POINTS, 0.0, 1e9)[0]
        return SavedCloud(name, points, header_frame(message) or "map")


def map_files(source: str) -> list[Path]:
    if is_topic(source):
        return []
    path = Path(source).expanduser()
    return cloud_files(path) if is_cloud(path) else [path, image_of(path)]


def is_map(path: PathLike) -> bool:
    return is_map_file(path) or is_cloud(path)


def read_any_map(path: PathLike) -> AnyMap:
    return read_cloud(path) if is_cloud(path) else read_map(path)


def find_map(source: PathLike, logs: Sequence[Path]) -> AnyMap:
    """A topic's map is the last one in the first log, whose frame is the model's."""
    if not is_topic(source):
        return read_any_map(source)
    if not logs or not is_bag(logs[0]):
        raise KbrError(
            f"{source}: there is no such file or tiles, and no bag in which it is a topic"
        )
    return _last_in(logs[0], absolute(str(source)))

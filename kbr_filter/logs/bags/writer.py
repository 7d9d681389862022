"""Writing a ROS 2 bag, which appears whole or not at all."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.interfaces import Nodetype
from rosbags.rosbag2 import StoragePlugin, Writer

from kbr_filter.base.errors import KbrError
from kbr_filter.base.files import PathLike
from kbr_filter.logs.bags.message_types import standard_types
from kbr_filter.sensors.alignment.ticks import SECOND

BARE_FILES = {".mcap": StoragePlugin.MCAP, ".db3": StoragePlugin.SQLITE3}
ELEMENT_TYPES = {"byte": "uint8", "char": "uint8", "octet": "uint8"}


def pose_fields(pose: Sequence[float]) -> dict[str, Any]:
    """The fields of a geometry_msgs/Pose, from x, y, z, qx, qy, qz, qw."""
    return {
        "position": dict(zip("xyz", pose[:3], strict=True)),
        "orientation": dict(zip("xyzw", pose[3:], strict=True)),
    }


def _field(description: Any, value: Any) -> Any:
    kind, detail = description
    if kind == Nodetype.BASE:
        return value if value is not None else "" if detail[0] == "string" else 0
    if kind == Nodetype.NAME:
        return build_message(detail, **(value or {})) if isinstance(value, dict | None) else value
    element, length = detail
    if value is None:
        value = [_field(element, None)] * (length if kind == Nodetype.ARRAY else 0)
    if element[0] == Nodetype.BASE and (name := element[1][0]) != "string":
        return np.ascontiguousarray(value, dtype=ELEMENT_TYPES.get(name, name)).ravel()
    return [_field(element, item) for item in value]


def build_message(message_type: str, /, **fields: Any) -> Any:
    """A standard message. Nested ones may be dicts, and fields that are left out are zero."""
    types = standard_types()
    described = types.fielddefs[message_type][1]
    built = {name: _field(description, fields.get(name)) for name, description in described}
    return types.types[message_type](**{**fields, **built})


def build_header(stamp_ns: int, frame: str = "") -> Any:
    stamp = {"sec": int(stamp_ns) // SECOND, "nanosec": int(stamp_ns) % SECOND}
    return build_message("std_msgs/msg/Header", stamp=stamp, frame_id=frame)


class BagWriter:
    message = staticmethod(build_message)
    header = staticmethod(build_header)

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._connections: dict[str, Any] = {}

    def write(self, topic: str, message: Any, receive_ns: int) -> None:
        types, message_type = standard_types(), message.__msgtype__
        if topic not in self._connections:
            connection = self._writer.add_connection(topic, message_type, typestore=types)
            self._connections[topic] = connection
        data = types.serialize_cdr(message, message_type)
        self._writer.write(self._connections[topic], int(receive_ns), data)


@contextmanager
def write_bag(path: PathLike) -> Iterator[BagWriter]:
    """A bare .mcap or .db3 file, or a new folder in sqlite3 storage."""
    target = Path(path).absolute()
    plugin = BARE_FILES.get(target.suffix)
    try:
        if target.exists() and (any(target.iterdir()) if target.is_dir() else plugin is None):
            raise KbrError(f"{path}: exists already; remove it, or name a new folder for the bag")
        with tempfile.TemporaryDirectory(prefix=".kbr_filter_", dir=target.parent) as scratch:
            # The library puts this name in a URI without escaping it.
            folder = Path(scratch, "".join(c if c.isalnum() else "_" for c in target.stem))
            plugin_used = plugin or StoragePlugin.SQLITE3
            with Writer(folder, version=8, storage_plugin=plugin_used) as writer:
                yield BagWriter(writer)
            (next(folder.glob(f"*{target.suffix}")) if plugin else folder).replace(target)
    except OSError as error:
        raise KbrError(f"{path}: cannot be written: {error.strerror or error}") from error

"""Paths into a message: `pose.position`, `data[2]`, `data[0:4]`, `anchors[id=3].range`."""

import re
from functools import cache
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.errors import KbrError

PART = re.compile(
    r"\.?([A-Za-z_]\w*)|\[(-?\d+)\]|\.(\d+)|\[(-?\d*):(-?\d*)\]|\[([\w.]+)=([^\]]*)\]|\[(\*)\]"
)
# Flags by which a message or an entry says that it holds no measurement, and their value then.
VOID_FLAGS = {
    **dict.fromkeys(("valid", "is_valid", "tracked", "is_tracked", "tracking_valid"), False),
    "occluded": True,
}
# Those of a satellite fix: NavSatFix's status, and a receiver's own type, which is 2 for 2-D.
FIX_FLAGS, FIRST_FIX_TYPE = ("status", "fix_type"), 2
# A driver that never sets the status leaves it unknown.
UNKNOWN_STATUS = -2


class Entry(NamedTuple):
    """The entry of a list whose field `key` reads as `name`."""

    key: str
    name: str


EVERY = Entry("", "*")
Part = str | int | slice | Entry


@cache
def parts_of(path: str) -> tuple[Part, ...]:
    parts: list[Part] = []
    position = 0
    while position < len(path):
        if (match := PART.match(path, position)) is None:
            raise KbrError(
                f"{path!r} is not a field path such as pose.position.x, data[0:3] or "
                "poses[name=robot].pose"
            )
        name, index, dotted, start, stop, key, entry, star = match.groups()
        if name or index or dotted:
            parts.append(name or int(index or dotted))
        elif key or star:
            parts.append(EVERY if star else Entry(key, entry.strip().strip("'\"/")))
        else:
            parts.append(slice(int(start) if start else None, int(stop) if stop else None))
        position = match.end()
    return tuple(parts)


def _name_of(key: Any) -> str:
    """An id as text that can stand in a path; rosbags and rclpy give the same."""
    if isinstance(key, str):
        return key.strip().strip("'\"/").replace("]", ")")
    if isinstance(key, bytes):
        return str(int.from_bytes(key, "little", signed=True))
    return "-".join(map(_name_of, key)) if hasattr(key, "__len__") else str(int(key))


def names_in(parent: Any, items: Any, key: str) -> list[str]:
    """Each entry's name: from its own field `key`, or else from that list beside the `items`."""
    if not hasattr(items, "__len__"):
        return [_name_of(attrgetter(key)(items))]
    if len(items) and hasattr(items[0], key.partition(".")[0]):
        return [_name_of(attrgetter(key)(item)) for item in items]
    return list(map(_name_of, getattr(parent, key)[: len(items)])) if len(items) else []


def entries_of(parent: Any, items: Any, key: str) -> dict[str, Any]:
    """By name. A message that is no list is its own only entry."""
    listed = items if hasattr(items, "__len__") else [items]
    return dict(zip(names_in(parent, items, key), listed, strict=False))


@cache
def _void_fields(kind: type) -> tuple[str, ...]:
    fields = {name.lstrip("_") for name in (*dir(kind), *getattr(kind, "__annotations__", ()))}
    is_fix = bool({"latitude", "lat", "latitude_deg"} & fields)
    return tuple(name for name in (*VOID_FLAGS, *FIX_FLAGS * is_fix) if name in fields)


def has_no_fix(status: float, has_place: bool) -> bool:
    return not has_place if status == UNKNOWN_STATUS else status < 0


def is_void(message: Any) -> bool:
    """Whether it says that it holds no measurement, as a satellite fix without one does."""
    kind: type = type(message)
    for name in _void_fields(kind):
        value = getattr(message, name)
        if name in VOID_FLAGS:
            says_none = value is VOID_FLAGS[name]
        elif name == "fix_type":
            says_none = value < FIRST_FIX_TYPE
        else:
            has_place = any(getattr(message, each, True) for each in ("latitude", "longitude"))
            says_none = has_no_fix(getattr(value, name, 0), has_place)
        if says_none:
            return True
    return False


def _is_absent(message: Any, field: str) -> bool:
    """By REP-145, an Imu's part is absent if its covariance begins with −1."""
    covariance = getattr(message, f"{field}_covariance", None)
    return isinstance(covariance, np.ndarray) and covariance[:1].tolist() == [-1]


class Lookup:
    """Values of one message by path; None for an entry that is absent or void."""

    def __init__(self, message: Any) -> None:
        self._message = message
        self._entries: dict[tuple[int, str], dict[str, Any]] = {}

    def __call__(self, path: str) -> Any:
        parent, value = None, self._message
        for part in parts_of(path):
            if isinstance(part, str):
                if is_void(value) or _is_absent(value, part):
                    return None
                parent, value = value, getattr(value, part)
            elif isinstance(part, Entry):
                if (known := (id(value), part.key)) not in self._entries:
                    self._entries[known] = entries_of(parent, value, part.key)
                if (value := self._entries[known].get(part.name)) is None:
                    return None
            else:
                value = value[part]
        return None if is_void(value) else value

"""Numeric fields of any message type, by path: `pose.position`, `data[2]`, `data[0:4]`."""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from numbers import Real
from typing import Any

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.errors import KbrError
from kbr_filter.limits import MAX_OBSERVATION_WIDTH
from kbr_filter.sensors.specs import listing

PART = re.compile(r"\.?([A-Za-z_]\w*)|\[(-?\d+)\]|\.(\d+)|\[(-?\d*):(-?\d*)\]")
# Bookkeeping, which is left out unless it is asked for by name.
BOOKKEEPING = re.compile(r"header|layout|stamp|.*covariance|covariance_type")
SCALAR, ROTATION = -1, -2

Leaf = tuple[str, int]


@cache
def _parts(path: str) -> tuple[str | int | slice, ...]:
    parts: list[str | int | slice] = []
    position = 0
    while position < len(path):
        if (match := PART.match(path, position)) is None:
            raise KbrError(f"{path!r} is not a field path such as pose.position.x or data[0:3]")
        name, index, dotted, start, stop = match.groups()
        if name or index or dotted:
            parts.append(name or int(index or dotted))
        else:
            parts.append(slice(int(start) if start else None, int(stop) if stop else None))
        position = match.end()
    return tuple(parts)


def _value(message: Any, path: str) -> Any:
    for part in _parts(path):
        message = getattr(message, part) if isinstance(part, str) else message[part]
    return message


def _leaves(value: Any, path: str, rotations: bool) -> Iterator[Leaf]:
    """The numbers and arrays of numbers below `value`, a message as rosbags gives it."""
    if isinstance(value, Real | np.bool_):
        yield path, SCALAR
    elif isinstance(value, np.ndarray):
        yield path, len(value)
    elif isinstance(value, list):
        base = re.sub(r"\[(\d*):-?\d*\]$", "", path)
        first = _first_index(path)
        for index, item in enumerate(value, first):
            yield from _leaves(item, f"{base}[{index}]", rotations)
    elif rotations and getattr(value, "__msgtype__", "") == "geometry_msgs/msg/Quaternion":
        yield path, ROTATION
    elif dataclasses.is_dataclass(value):
        for name in (field.name for field in dataclasses.fields(value)):
            if not (name.startswith("_") or name.isupper() or BOOKKEEPING.fullmatch(name)):
                yield from _leaves(getattr(value, name), f"{path}.{name}".lstrip("."), rotations)


def _first_index(path: str) -> int:
    last = _parts(path)[-1] if path else None
    return (last.start or 0) if isinstance(last, slice) else 0


def numeric_paths(message: Any) -> list[str]:
    return [path for path, size in _leaves(message, "", False) if size]


def _signed(byte: bytes) -> int:
    """rclpy gives a `byte` field as bytes, and rosbags as a signed number."""
    return int.from_bytes(byte, "little", signed=True)


def _rotation_matrix(q: Any) -> Array:
    """Nine numbers that are the same for q and −q; NaN for a zero quaternion."""
    x, y, z, w = q.x, q.y, q.z, q.w
    norm = x * x + y * y + z * z + w * w
    if not 1e-12 < norm < np.inf:
        return np.full(9, np.nan)
    rows = (
        (w * w + x * x - y * y - z * z, 2 * (x * y - w * z), 2 * (x * z + w * y)),
        (2 * (x * y + w * z), w * w - x * x + y * y - z * z, 2 * (y * z - w * x)),
        (2 * (x * z - w * y), 2 * (y * z + w * x), w * w - x * x - y * y + z * z),
    )
    return np.ravel(rows) / norm


@dataclass(frozen=True)
class FieldDecoder:
    """Reads leaves: paths, each with its array's length, SCALAR or ROTATION."""

    leaves: tuple[Leaf, ...]

    @classmethod
    def fit(cls, message: Any, paths: Sequence[str], rotations: bool = False) -> "FieldDecoder":
        """Expand `paths` on a sample. With `rotations`, a quaternion is read as its matrix."""
        leaves: list[Leaf] = []
        for path in paths or [""]:
            try:
                found = [
                    leaf for leaf in _leaves(_value(message, path), path, rotations) if leaf[1]
                ]
            except (AttributeError, IndexError, TypeError):
                found = []
            if not found:
                raise KbrError(
                    f"no numbers in {f'the field {path!r}' if path else 'the message'}; "
                    f"the numeric fields are: {listing(numeric_paths(message))}"
                )
            leaves += found
        if (width := sum(abs(size) for _, size in leaves)) > MAX_OBSERVATION_WIDTH:
            raise KbrError(
                f"{width} numbers are more than the limit of {MAX_OBSERVATION_WIDTH}; "
                "name fewer fields, or a slice such as data[0:100]"
            )
        return cls(tuple(leaves))

    @cached_property
    def labels(self) -> tuple[str, ...]:
        labels: list[str] = []
        for path, size in self.leaves:
            if size == SCALAR:
                labels.append(path)
            else:
                base, first = re.sub(r"\[-?\d*:-?\d*\]$", "", path), _first_index(path)
                count = 9 if size == ROTATION else size
                labels += [f"{base}[{first + index}]" for index in range(count)]
        return tuple(labels)

    def __call__(self, message: Any) -> Array:
        values = np.empty(len(self.labels))
        start = 0
        for path, size in self.leaves:
            try:
                value = _value(message, path)
            except (AttributeError, IndexError):
                raise KbrError(f"the message has no {path}") from None
            if size == ROTATION:
                value, size = _rotation_matrix(value), 9
            elif size == SCALAR:
                value, size = _signed(value) if isinstance(value, bytes) else value, 1
            elif len(value) != size:
                raise KbrError(f"{path} has {len(value)} values, but the model needs {size}")
            elif isinstance(value[0], bytes):
                value = list(map(_signed, value))
            values[start : start + size] = value
            start += size
        return values

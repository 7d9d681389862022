"""Numeric fields of any message type, by path."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.base.limits import MAX_OBSERVATION_WIDTH
from kbr_filter.messages.keys import Keys, fields_of
from kbr_filter.messages.paths import EVERY, Entry, Lookup, Part, entries_of, parts_of
from kbr_filter.messages.specs import listing

# Bookkeeping, which is left out unless it is asked for by name.
BOOKKEEPING = re.compile(r"header|layout|stamp|.*covariance|covariance_type")
SCALAR, ROTATION = -1, -2

Leaf = tuple[str, int]


class _Walk(NamedTuple):
    """Finds the leaves of a message as rosbags gives it. The lists in `keys` are read by name."""

    keys: Keys
    rotations: bool

    def along(self, parent: Any, value: Any, path: str, parts: Sequence[Part]) -> Iterator[Leaf]:
        """The leaves at the end of `parts`, from a `value` at `path`."""
        part = parts[0] if parts else EVERY
        if path in self.keys and (part is EVERY or not (path or isinstance(part, Entry))):
            key, rest = self.keys[path], parts[part is EVERY :]
            for name, entry in entries_of(parent, value, key).items():
                own = f"{path}[{key}={name}]"
                leaves = self.along(None, entry, own, rest)
                yield from (leaf for leaf in leaves if rest or leaf[0] != f"{own}.{key}")
        elif not parts:
            yield from self._below(value, path)
        elif isinstance(part, str):
            yield from self.along(
                value, getattr(value, part), f"{path}.{part}".lstrip("."), parts[1:]
            )
        elif isinstance(part, int):
            yield from self.along(None, value[part], f"{path}[{part}]", parts[1:])
        elif isinstance(part, Entry) and part is not EVERY:
            if (entry := entries_of(parent, value, part.key).get(part.name)) is not None:
                yield from self.along(None, entry, f"{path}[{part.key}={part.name}]", parts[1:])
        else:
            span = part if isinstance(part, slice) else slice(None)
            if isinstance(value, np.ndarray) and not parts[1:]:
                ends = ("" if end is None else end for end in (span.start, span.stop))
                yield "{}[{}:{}]".format(path, *ends), len(value[span])
                return
            for index in range(len(value))[span]:
                yield from self.along(None, value[index], f"{path}[{index}]", parts[1:])

    def _below(self, value: Any, path: str) -> Iterator[Leaf]:
        if isinstance(value, Real | np.bool_):
            yield path, SCALAR
        elif isinstance(value, np.ndarray):
            yield path, len(value)
        elif isinstance(value, list):
            yield from self.along(None, value, path, [slice(None)])
        elif self.rotations and getattr(value, "__msgtype__", "") == "geometry_msgs/msg/Quaternion":
            yield path, ROTATION
        else:
            for name in fields_of(value):
                is_key = self.keys.get(f"{path}.{name}".lstrip(".")) == name
                if not (is_key or BOOKKEEPING.fullmatch(name)):
                    yield from self.along(None, value, path, [name])


def _first_index(path: str) -> int:
    last = parts_of(path)[-1] if path else None
    return (last.start or 0) if isinstance(last, slice) else 0


def numeric_paths(message: Any) -> list[str]:
    return [path for path, size in _Walk({}, False).along(None, message, "", ()) if size]


def _leaves(messages: Sequence[Any], path: str, walk: _Walk) -> list[Leaf]:
    """The first message gives the shape, and the others add the entries that it lacks."""
    found: dict[str, int] = {}
    for at, message in enumerate(messages):
        try:
            leaves = list(walk.along(None, message, "", parts_of(path)))
        except (AttributeError, IndexError, TypeError):
            continue
        for name, size in leaves:
            if size and (not at or "=" in name):
                found.setdefault(name, size)

    def entries(leaf: Leaf) -> list[tuple[int, str]]:
        return [
            (len(each.name), each.name) for each in parts_of(leaf[0]) if isinstance(each, Entry)
        ]

    return sorted(found.items(), key=entries)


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
    """Reads leaves: paths, each with its array's length, SCALAR or ROTATION.

    An entry that a message lacks is missing, and one that no leaf names is ignored.
    """

    leaves: tuple[Leaf, ...]

    @classmethod
    def fit(
        cls,
        messages: Sequence[Any],
        paths: Sequence[str],
        rotations: bool = False,
        keys: Keys | None = None,
    ) -> "FieldDecoder":
        """Expand `paths` on samples. With `rotations`, a quaternion is read as its matrix."""
        leaves: list[Leaf] = []
        for path in paths or [""]:
            samples = messages if keys or "=" in path else messages[:1]
            found = _leaves(samples, path, _Walk(keys or {}, rotations))
            if not found:
                raise KbrError(
                    f"no numbers in {f'the field {path!r}' if path else 'the message'}; "
                    f"the numeric fields are: {listing(numeric_paths(messages[0]))}"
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
        start, lookup = 0, Lookup(message)
        for path, size in self.leaves:
            try:
                value = lookup(path)
            except (AttributeError, IndexError):
                raise KbrError(f"the message has no {path}") from None
            if value is None:
                value, size = np.nan, 9 if size == ROTATION else abs(size)
            elif size == ROTATION:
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

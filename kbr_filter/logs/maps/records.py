"""What PCD and PLY files share: a header in words, and then points as text or as bytes."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import BinaryIO

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.base.limits import MAX_MAP_POINTS

LONGEST_LINE, MOST_LINES, LINES_AT_ONCE = 4096, 1000, 100_000
# A name, a type and a count of values.
Field = tuple[str, str, int]


def header_lines(file: BinaryIO, last: str) -> Iterator[list[str]]:
    """As words, up to the one that begins with `last`."""
    for _ in range(MOST_LINES):
        if words := file.readline(LONGEST_LINE).decode("utf-8-sig", "replace").lower().split():
            yield words
            if words[0] == last:
                return
    raise KbrError(f"its header has no {last.upper()} line, so it is cut short or of another kind")


def places_of_xyz(fields: list[Field], count: int) -> list[int]:
    names = [name for name, *_ in fields]
    if not {*"xyz"} <= {*names}:
        raise KbrError(f"it has no x, y and z; its fields are: {', '.join(names) or 'none'}")
    if not 0 <= count <= MAX_MAP_POINTS:
        raise KbrError(f"it has {count:,} points, and a map takes {MAX_MAP_POINTS:,}; thin it")
    return [names.index(name) for name in "xyz"]


def split_off(data: Array, size: int) -> tuple[Array, Array]:
    """The first `size` bytes, and the rest."""
    if not 0 <= size <= len(data):
        raise KbrError(f"it is cut short: it has {len(data):,} bytes of {size:,}")
    return data[:size], data[size:]


def require_end(rest: bytes) -> None:
    """PCL pads a file with zeros, and editors end it with a line break."""
    if rest.strip(b"\0\x1a \t\r\n"):
        raise KbrError("it holds more data than its header says; save it again")


def text_points(lines: Iterable[bytes], fields: list[Field], count: int) -> Array:
    columns = np.cumsum([0, *(each[2] for each in fields)])[places_of_xyz(fields, count)].tolist()
    lines, parts = islice(lines, count), [np.empty((0, 3))]
    while some := [each.decode("latin-1") for each in islice(lines, LINES_AT_ONCE)]:
        parts.append(np.loadtxt(some, usecols=columns, ndmin=2))
    if len(points := np.vstack(parts)) < count:
        raise KbrError(f"it is cut short: it has {len(points):,} points of {count:,}")
    return points


def record_type(fields: list[Field], order: str) -> np.dtype:
    return np.dtype([(f"f{at}", order + kind, (n,)) for at, (_, kind, n) in enumerate(fields)])


def binary_points(data: Array, fields: list[Field], order: str) -> Array:
    rows = data.view(record_type(fields, order))
    return np.column_stack([rows[f"f{at}"][:, 0] for at in places_of_xyz(fields, len(rows))])

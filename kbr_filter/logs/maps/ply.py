"""The vertices of a PLY file. Its other elements, and any list, are passed over."""

from functools import partial
from itertools import islice
from typing import BinaryIO, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.compiled.jit import compiled
from kbr_filter.logs.maps import records
from kbr_filter.logs.maps.records import Field

TYPES = {
    name: kind
    for kind, names in {
        "i1": "char int8",
        "u1": "uchar uint8",
        "i2": "short int16",
        "u2": "ushort uint16",
        "i4": "int int32",
        "u4": "uint uint32",
        "f4": "float float32",
        "f8": "double float64",
    }.items()
    for name in names.split()
}
ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}


class _Property(NamedTuple):
    """A list's length has `counted_in` bytes; for a single value that is 0."""

    name: str
    kind: str
    counted_in: int


class _Element(NamedTuple):
    name: str
    rows: int
    properties: list[_Property]

    @property
    def scalars(self) -> list[Field]:
        return [(name, kind, 1) for name, kind, counted_in in self.properties if not counted_in]

    @property
    def has_lists(self) -> bool:
        return len(self.scalars) < len(self.properties)


def _header(file: BinaryIO) -> tuple[str, list[_Element]]:
    order, elements = "", list[_Element]()
    for word, *rest in records.header_lines(file, "end_header"):
        if word == "format":
            order = ORDERS[rest[0]]
        elif word == "element":
            elements.append(_Element(rest[0], int(rest[1]), []))
        elif word == "property":
            if rest[-2] not in TYPES:
                raise KbrError(f"its property {rest[-1]} has the unknown type {rest[-2]}")
            counted_in = int(TYPES[rest[1]][1]) if rest[0] == "list" else 0
            elements[-1].properties.append(_Property(rest[-1], TYPES[rest[-2]], counted_in))
    return order, elements


@compiled
def _copy_scalars(data: Array, rows: int, sizes: Array, is_big_endian: bool, scalars: Array) -> int:
    """Returns where the rows end. `sizes` (n, 2) are of each property's values and its length."""
    read = written = 0
    for _ in range(rows):
        for n in range(len(sizes)):
            size, counted_in, length = sizes[n, 0], sizes[n, 1], 0
            if read + (counted_in or size) > len(data):
                return read + (counted_in or size)
            for at in range(counted_in):
                length = 256 * length + data[read + (at if is_big_endian else counted_in - 1 - at)]
            for at in range(0 if counted_in else size):
                scalars[written] = data[read + at]
                written += 1
            read += counted_in + size * length if counted_in else size
    return read


def _binary_rows(data: Array, element: _Element, order: str) -> tuple[Array, Array]:
    """Their bytes without the lists, and the bytes after them."""
    size = element.rows * records.record_type(element.scalars, order).itemsize
    scalars, rest = records.split_off(data, size)
    if not (element.has_lists and element.rows):
        return scalars, rest
    sizes = np.array([(int(kind[1]), counted_in) for _, kind, counted_in in element.properties])
    end = _copy_scalars(data, element.rows, sizes, order == ">", scalars := np.empty_like(scalars))
    return scalars, records.split_off(data, end)[1]


def _without_lists(element: _Element, line: bytes) -> bytes:
    words, kept = line.split(), []
    for each in element.properties:
        kept += words[: not each.counted_in]
        del words[: 1 + int(words[0]) if each.counted_in else 1]
    return b" ".join(kept)


def read_ply(file: BinaryIO) -> Array:
    order, elements = _header(file)
    if not (vertices := next((each for each in elements if each.name == "vertex"), None)):
        raise KbrError("it has no vertices")
    records.places_of_xyz(vertices.scalars, vertices.rows)  # refuses these before the data is read
    data, lines = np.frombuffer(file.read() if order else b"", np.uint8), filter(bytes.strip, file)
    for element in elements:
        if order:
            own, data = _binary_rows(data, element, order)
            if element is vertices:
                points = records.binary_points(own, element.scalars, order)
        elif element is vertices:
            plain = map(partial(_without_lists, element), lines) if element.has_lists else lines
            points = records.text_points(plain, element.scalars, element.rows)
        elif sum(1 for _ in islice(lines, element.rows)) < element.rows:
            raise KbrError("it is cut short")
    records.require_end(data.tobytes() or file.read())
    return points


def ply_header(count: int, size: int, comment: str) -> list[str]:
    """Of binary x, y and z, with `size` bytes each."""
    return [
        "ply",
        "format binary_little_endian 1.0",
        f"comment {comment}",
        f"element vertex {count}",
        *(f"property {'float' if size == 4 else 'double'} {name}" for name in "xyz"),
        "end_header",
    ]

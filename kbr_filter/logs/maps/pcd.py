"""PCL's point cloud file, in its three encodings."""

import math
from typing import BinaryIO

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.logs.maps import records
from kbr_filter.logs.maps.lzf import decompressed
from kbr_filter.logs.maps.records import Field, split_off

TYPES = ("f4", "f8", *(f"{kind}{size}" for kind in "iu" for size in (1, 2, 4, 8)))


def _fields(header: dict[str, list[str]]) -> list[Field]:
    names = header["fields" if "columns" not in header else "columns"]
    kinds = map("".join, zip(header["type"], header["size"], strict=True))
    fields = [*zip(names, kinds, map(int, header.get("count", ["1"] * len(names))), strict=True)]
    for name, kind, _ in fields:
        if kind not in TYPES:
            raise KbrError(
                f"its field {name} has TYPE {kind[0].upper()} and SIZE {kind[1:]}; "
                "the types are F of 4 or 8 bytes, and I and U of 1, 2, 4 or 8"
            )
    return fields


def _compressed(data: Array, fields: list[Field], count: int) -> tuple[Array, Array]:
    """The points, and the bytes after them. Each field's values stand together, unpadded."""
    fields, (sizes, data) = [each for each in fields if each[0] != "_"], split_off(data, 8)
    places, (size, whole) = records.places_of_xyz(fields, count), sizes.view("<u4").tolist()
    record = records.record_type([(name, kind, n * count) for name, kind, n in fields], "<")
    if whole != record.itemsize:
        raise KbrError(
            f"it says that it holds {whole:,} bytes, but its points need {record.itemsize:,}"
        )
    packed, rest = split_off(data, size)
    columns = decompressed(packed.tobytes(), whole).view(record)[0]
    return np.column_stack([columns[at][:: fields[at][2]] for at in places]), rest


def read_pcd(file: BinaryIO) -> Array:
    header = {name: values for name, *values in records.header_lines(file, "data")}
    sides = header.get("points") or [*header["width"], *header.get("height", [])]
    fields, count, (encoding,) = _fields(header), math.prod(map(int, sides)), header["data"]
    records.places_of_xyz(fields, count)  # refuses these before the data is read
    if encoding not in ("ascii", "binary", "binary_compressed"):
        raise KbrError(f"its DATA is {encoding}, and not ascii, binary or binary_compressed")
    if encoding == "ascii" or not count:
        points = records.text_points(filter(bytes.strip, file), fields, count)
        records.require_end(file.read())
        return points
    data = np.frombuffer(file.read(), np.uint8)
    if encoding == "binary":
        own, rest = split_off(data, count * records.record_type(fields, "<").itemsize)
        points = records.binary_points(own, fields, "<")
    else:
        points, rest = _compressed(data, fields, count)
    records.require_end(rest.tobytes())
    return points


def pcd_header(count: int, size: int, comment: str) -> list[str]:
    """Of binary x, y and z, with `size` bytes each."""
    return [
        f"# {comment}",
        "VERSION 0.7",
        "FIELDS x y z",
        f"SIZE {size} {size} {size}",
        "TYPE F F F",
        "COUNT 1 1 1",
        f"WIDTH {count}",
        "HEIGHT 1",
        "VIEWPOINT 0 0 0 1 0 0 0",
        f"POINTS {count}",
        "DATA binary",
    ]

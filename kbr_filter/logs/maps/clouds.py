"""Point cloud files: PCD in its three encodings, and PLY."""

import io
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.errors import KbrError
from kbr_filter.files import PathLike, atomic_write
from kbr_filter.limits import MAX_MAP_POINTS
from kbr_filter.logs.maps.lzf import decompressed
from kbr_filter.sensors.cloud.saved import SavedCloud

SUFFIXES = ".pcd", ".ply"
LONGEST_LINE, MOST_LINES, LINES_AT_ONCE = 4096, 1000, 100_000
PLY_TYPES = {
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
PLY_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
# Beyond so many metres from the origin, four bytes lose millimetres.
SINGLE_REACH = 10_000.0
# A name, a type and a count of values.
Field = tuple[str, str, int]


def is_cloud_file(path: PathLike) -> bool:
    return Path(path).suffix.lower() in SUFFIXES


def _header(file: BinaryIO, last: str) -> Iterator[list[str]]:
    """Its lines as words, up to the one that begins with `last`."""
    for _ in range(MOST_LINES):
        if words := file.readline(LONGEST_LINE).decode("utf-8-sig", "replace").lower().split():
            yield words
            if words[0] == last:
                return
    raise KbrError(f"its header has no {last.upper()} line, so it is cut short or of another kind")


def _places(fields: list[Field], count: int) -> list[int]:
    names = [name for name, *_ in fields]
    if not {*"xyz"} <= {*names}:
        raise KbrError(f"it has no x, y and z; its fields are: {', '.join(names) or 'none'}")
    if not 0 <= count <= MAX_MAP_POINTS:
        raise KbrError(f"it has {count:,} points, and a map takes {MAX_MAP_POINTS:,}; thin it")
    return [names.index(name) for name in "xyz"]


def _read(file: BinaryIO, size: int) -> bytes:
    start, end = file.tell(), file.seek(0, io.SEEK_END)
    if not 0 <= size <= end - start:
        raise KbrError(f"it is cut short: it has {end - start:,} bytes of {size:,}")
    file.seek(start)
    return file.read(size)


def _text(file: BinaryIO, fields: list[Field], count: int) -> Array:
    columns = np.cumsum([0, *(each[2] for each in fields)])[_places(fields, count)].tolist()
    lines, parts = islice(filter(bytes.strip, file), count), [np.empty((0, 3))]
    while some := [each.decode("latin-1") for each in islice(lines, LINES_AT_ONCE)]:
        parts.append(np.loadtxt(some, usecols=columns, ndmin=2))
    if len(points := np.vstack(parts)) < count:
        raise KbrError(f"it is cut short: it has {len(points):,} points of {count:,}")
    return points


def _record(fields: list[Field], order: str) -> np.dtype:
    return np.dtype([(f"f{at}", order + kind, (n,)) for at, (_, kind, n) in enumerate(fields)])


def _binary(file: BinaryIO, fields: list[Field], count: int, order: str) -> Array:
    places, record = _places(fields, count), _record(fields, order)
    rows = np.frombuffer(_read(file, count * record.itemsize), record)
    return np.column_stack([rows[f"f{at}"][:, 0] for at in places])


def _compressed(file: BinaryIO, fields: list[Field], count: int) -> Array:
    """Each field's values stand together, and padding is left out."""
    fields = [each for each in fields if each[0] != "_"]
    places, (size, whole) = _places(fields, count), np.frombuffer(_read(file, 8), "<u4").tolist()
    record = _record([(name, kind, n * count) for name, kind, n in fields], "<")
    if whole != record.itemsize:
        raise KbrError(
            f"it says that it holds {whole:,} bytes, but its points need {record.itemsize:,}"
        )
    columns = decompressed(_read(file, size), whole).view(record)[0]
    return np.column_stack([columns[at][:: fields[at][2]] for at in places])


def _pcd(file: BinaryIO) -> Array:
    header = {name: values for name, *values in _header(file, "data")}
    names = header["fields" if "columns" not in header else "columns"]
    kinds = map("".join, zip(header["type"], header["size"], strict=True))
    fields = [*zip(names, kinds, map(int, header.get("count", ["1"] * len(names))), strict=True)]
    sides = header.get("points") or [*header["width"], *header.get("height", [])]
    count, (encoding,) = int(np.prod([*map(int, sides)], dtype=object)), header["data"]
    if encoding == "ascii" or not count:
        return _text(file, fields, count)
    if encoding not in ("binary", "binary_compressed"):
        raise KbrError(f"its DATA is {encoding}, and not ascii, binary or binary_compressed")
    return (
        _binary(file, fields, count, "<")
        if encoding == "binary"
        else _compressed(file, fields, count)
    )


def _ply(file: BinaryIO) -> Array:
    elements, order = list[tuple[str, int, list[Field]]](), ""
    for word, *rest in _header(file, "end_header"):
        if word == "format":
            order = PLY_ORDERS[rest[0]]
        elif word == "element":
            elements.append((rest[0], int(rest[1]), []))
        elif word == "property":
            elements[-1][2].append((rest[-1], PLY_TYPES.get(rest[0], rest[0]), 1))
    for name, count, fields in elements:
        if name == "vertex":
            return _binary(file, fields, count, order) if order else _text(file, fields, count)
        if order and count:
            _read(file, count * _record(fields, order).itemsize)
        elif sum(1 for _ in islice(file, count)) < count:
            raise KbrError("it is cut short")
    raise KbrError("it has no vertices")


def read_cloud(path: PathLike) -> SavedCloud:
    """Points that are not finite are left out."""
    try:
        with Path(path).open("rb") as file:
            is_ply = file.peek(8)[:8].lower().removeprefix(b"\xef\xbb\xbf").startswith(b"ply")
            points = _ply(file) if is_ply else _pcd(file)
    except OSError as error:
        raise KbrError(f"{path}: cannot be read: {error.strerror}") from error
    except KbrError as error:
        raise KbrError(f"{path}: {error}") from error
    except (LookupError, ValueError, TypeError, OverflowError) as error:
        raise KbrError(f"{path}: is no valid PCD or PLY file ({error!r:.120})") from error
    with np.errstate(invalid="ignore"):
        is_valid = (np.abs(points) < 1e9).all(axis=1)
    return SavedCloud(str(path), points if is_valid.all() else points[is_valid])


def write_cloud(path: PathLike, points: Array) -> None:
    """As binary PCD, or PLY if that is its suffix."""
    size, count = 4 if np.abs(points).max() < SINGLE_REACH else 8, len(points)
    lines = [
        "VERSION 0.7",
        "FIELDS x y z",
        f"SIZE {size} {size} {size}",
        "TYPE F F F",
        "COUNT 1 1 1",
    ]
    lines += [
        f"WIDTH {count}",
        "HEIGHT 1",
        "VIEWPOINT 0 0 0 1 0 0 0",
        f"POINTS {count}",
        "DATA binary",
    ]
    if Path(path).suffix.lower() == ".ply":
        lines = ["ply", "format binary_little_endian 1.0", f"element vertex {count}"]
        lines += [f"property {'float' if size == 4 else 'double'} {name}" for name in "xyz"]
        lines.append("end_header")
    with atomic_write(path) as temporary, Path(temporary).open("wb") as file:
        file.write("\n".join([*lines, ""]).encode())
        file.write(np.ascontiguousarray(points, f"<f{size}").data)

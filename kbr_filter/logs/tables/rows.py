"""A table's rows with their times, and their cells as numbers or as a camera's features."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.base.functions import Features
from kbr_filter.logs.roles import words_of
from kbr_filter.logs.tables.cells import MISSING, is_numeric, number
from kbr_filter.logs.tables.table import Table
from kbr_filter.logs.tables.times import TimeColumn
from kbr_filter.messages.paths import has_no_fix
from kbr_filter.sensors.alignment.aligner import JUMP_BACK_NS
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.decoders import Camera

if TYPE_CHECKING:
    from kbr_filter.messages.pictures import Picture

RowReader = Callable[[list[str]], Any]
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm", ".ppm", ".webp")
FIX_WORDS = {"latitude", "longitude", "altitude", "lat", "lon"}


class Row(NamedTuple):
    """`receive_ns` is the stamp, but runs on where that jumps back. `label` is as in `Tick`."""

    line: int
    cells: list[str]
    stamp_ns: int
    receive_ns: int
    label: str = ""


def is_filled(cell: str) -> bool:
    return cell.strip().lower() not in MISSING


def first_image(table: Table, column: str) -> str | None:
    """The first cell of a column of image file names; None for any other column."""
    index = table.find(column)
    cells = (row[index].strip() for row in table.sample)
    return next((cell for cell in cells if cell.lower().endswith(IMAGE_SUFFIXES)), None)


def read_picture(log: Path, cell: str, may_be_depth: bool) -> "Picture":
    """The image that a cell names, relative to the log's folder.

    A file does not say whether one channel of more than 8 bits holds depths.
    """
    from kbr_filter.messages.pictures import from_file_bytes

    file = log.parent / cell.strip().replace("\\", "/")
    if not file.is_file():
        raise KbrError(f"there is no image {file}; names are relative to the log's folder")
    try:
        picture = from_file_bytes(file.read_bytes())
    except (OSError, KbrError) as error:
        raise KbrError(f"{file}: {error}") from error
    is_depth = may_be_depth and picture.order == "mono" and picture.pixels.itemsize > 1
    return picture._replace(order="depth") if is_depth else picture


def _fix_status(table: Table, columns: Sequence[str]) -> tuple[int, list[int]] | None:
    """The column that is a NavSatFix's status, and the places of that fix among `columns`."""
    places = [at for at, name in enumerate(columns[:256]) if words_of(name)[-1] in FIX_WORDS]
    shared = words_of(columns[places[0]])[:-1] if places else []
    wanted = [*shared, "status"], [*shared, "status", "status"]
    found = (
        at for at, name in enumerate(table.names if places else ()) if words_of(name) in wanted
    )
    return next(((index, places) for index in found), None)


def numbers(table: Table, columns: Sequence[str]) -> RowReader:
    indices, mark = [table.find(name) for name in columns], table.mark
    fix = _fix_status(table, columns)

    def read(row: list[str]) -> Array:
        values = []
        for index in indices:
            try:
                values.append(number(row[index], mark))
            except ValueError as error:
                raise KbrError(f"column {table.names[index]}: {error}") from None
        found = np.array(values)
        if fix and is_numeric(row[fix[0]]):
            status, places = number(row[fix[0]], mark), fix[1]
            if has_no_fix(status, bool(found[places].any())):
                found[places] = np.nan
        return found

    return read


def sensor_reader(table: Table, entry: dict[str, Any], features: Features | None) -> RowReader:
    if not entry["camera"]:
        return numbers(table, entry["columns"])
    camera, (name,) = Camera(**entry["camera"]), entry["columns"]
    index, reduce = table.find(name), camera.reducer(features, name)

    def read(row: list[str]) -> Any:
        if not is_filled(row[index]):
            return None
        try:
            return reduce(read_picture(table.path, row[index], camera.kind == "depth"))
        except KbrError as error:
            raise KbrError(f"column {name}: {error}") from error

    return read


def values_of(table: Table, row: Row, read: RowReader) -> Any:
    try:
        return read(row.cells)
    except KbrError as error:
        raise KbrError(f"{table.path}: line {row.line}, {error}") from error


def timed_rows(table: Table, index: int | None, warn: bool = True) -> Iterator[Row]:
    """Without a time column, each row counts as a second."""
    if index is None:
        for count, (line, cells) in enumerate(table.rows(warn)):
            yield Row(line, cells, count * SECOND, count * SECOND)
        return
    name = table.names[index]
    try:
        column = TimeColumn(
            table.with_unit(index), [row[index] for row in table.sample], table.mark
        )
    except ValueError as error:
        raise KbrError(f"{table.path}: column {name}: {error}") from None
    untimed, first_untimed, last_ns, rewound_ns = 0, 0, None, 0
    for line, cells in table.rows(warn):
        try:
            stamp_ns = column.stamp_ns(cells[index])
        except ValueError as error:
            raise KbrError(f"{table.path}: line {line}, column {name}: {error}") from None
        if stamp_ns is None:
            untimed, first_untimed = untimed + 1, first_untimed or line
            continue
        if last_ns is not None and last_ns - stamp_ns > JUMP_BACK_NS:
            rewound_ns = min(rewound_ns + last_ns - stamp_ns + SECOND, 2**61)
        last_ns, label = stamp_ns, "" if column.is_seconds else cells[index].strip()
        yield Row(line, cells, stamp_ns, stamp_ns + rewound_ns, label)
    if last_ns is None:
        raise KbrError(f"{table.path}: the column {name} is empty; name another with --time")
    if untimed and warn:
        text = f"{table.path}: left out {untimed} row(s) without a time, first line {first_untimed}"
        warnings.warn(text, KbrWarning, stacklevel=2)


def model_rows(table: Table, source: dict[str, Any], warn: bool = True) -> Iterator[Row]:
    """By the model's time column; another log may call it by another usual name."""
    name, is_aligned = source["time"], "pace" in source
    if name is None and not is_aligned:
        return timed_rows(table, None, warn)
    if name and (table.has(name) or table.time_index is None):
        return timed_rows(table, table.find(name), warn)
    if table.time_index is None:
        raise KbrError(f"{table.path}: has no time column; name one with --time")
    return timed_rows(table, table.time_index, warn)

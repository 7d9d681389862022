"""A CSV log's steps: one for each row."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.data import Layout, Step
from kbr_filter.errors import KbrError, KbrWarning
from kbr_filter.logs.tables.cells import MISSING, number
from kbr_filter.logs.tables.table import Table
from kbr_filter.logs.tables.times import TimeColumn, find_time
from kbr_filter.sensors.alignment.ticks import SECOND, Tick
from kbr_filter.sensors.camera.decoder import Camera, Features
from kbr_filter.sensors.source import reading_source

if TYPE_CHECKING:
    from kbr_filter.sensors.camera.pixels import Picture

RowReader = Callable[[list[str]], Array]


def read_picture(log: Path, cell: str) -> "Picture":
    """The image that a cell names, relative to the log's folder."""
    from kbr_filter.sensors.camera.pixels import from_file_bytes

    file = log.parent / cell.strip().replace("\\", "/")
    if not file.is_file():
        raise KbrError(f"there is no image {file}; names are relative to the log's folder")
    try:
        return from_file_bytes(file.read_bytes())
    except (OSError, KbrError) as error:
        raise KbrError(f"{file}: {error}") from error


def _numbers(table: Table, names: Sequence[str]) -> RowReader:
    indices, mark = [table.find(name) for name in names], table.mark

    def read(row: list[str]) -> Array:
        values = []
        for index in indices:
            try:
                values.append(number(row[index], mark))
            except ValueError as error:
                raise KbrError(f"column {table.names[index]}: {error}") from None
        return np.array(values)

    return read


def _sensor(table: Table, entry: dict[str, Any], features: Features | None) -> RowReader:
    if not entry["camera"]:
        return _numbers(table, entry["columns"])
    camera, (name,) = Camera(**entry["camera"]), entry["columns"]
    index, reduce = table.find(name), camera.reducer(features, name)

    def read(row: list[str]) -> Array:
        if row[index].strip().lower() in MISSING:
            return np.full(camera.count, np.nan)
        try:
            return reduce(read_picture(table.path, row[index]))
        except KbrError as error:
            raise KbrError(f"column {name}: {error}") from error

    return read


def time_index(table: Table, name: str | None) -> int | None:
    """The model's time column; another log may call it by another usual name."""
    if name is None:
        return None
    usual = find_time(table.names)
    return table.find(name) if table.matching(name) or usual is None else usual


def timed_rows(table: Table, index: int | None) -> Iterator[tuple[int, list[str], int, str]]:
    """Each row's line number, cells, stamp, and its time's text unless that is in seconds."""
    if index is None:
        for count, (line, row) in enumerate(table.rows()):
            yield line, row, count * SECOND, ""
        return
    name = table.names[index]
    try:
        column = TimeColumn(name, [row[index] for row in table.sample], table.mark)
    except ValueError as error:
        raise KbrError(f"{table.path}: column {name}: {error}") from None
    untimed, first_untimed, is_empty = 0, 0, True
    for line, row in table.rows():
        try:
            stamp_ns = column.stamp_ns(row[index])
        except ValueError as error:
            raise KbrError(f"{table.path}: line {line}, column {name}: {error}") from None
        if stamp_ns is None:
            untimed, first_untimed = untimed + 1, first_untimed or line
        else:
            is_empty = False
            yield line, row, stamp_ns, "" if column.is_seconds else row[index].strip()
    if is_empty:
        raise KbrError(f"{table.path}: the column {name} is empty; name another with --time")
    if untimed:
        text = f"{table.path}: left out {untimed} row(s) without a time, first line {first_untimed}"
        warnings.warn(text, KbrWarning, stacklevel=2)


def csv_ticks(
    path: Path, layout: Layout, features: Features | None, with_truth: bool = False
) -> Iterator[Tick]:
    table = Table(path)
    with reading_source():
        sensors = [_sensor(table, entry, features) for entry in layout.source["observations"]]
        motion = _numbers(table, layout.source["motion"]) if layout.motion != "none" else None
        time = time_index(table, layout.source["time"])
    state = _numbers(table, layout.space.names) if with_truth else None
    origin_ns = None
    for line, row, stamp_ns, label in timed_rows(table, time):
        origin_ns = stamp_ns if origin_ns is None else origin_ns
        try:
            step = Step(
                (stamp_ns - origin_ns) / SECOND,
                np.concatenate([read(row) for read in sensors]),
                motion(row) if motion else None,
                state(row) if state else None,
            )
        except KbrError as error:
            raise KbrError(f"{path}: line {line}, {error}") from error
        yield Tick(step, stamp_ns, receive_ns=stamp_ns, label=label)

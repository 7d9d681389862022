"""Tables whose truth, sensors and odometry each have their own rate, sent through the aligner.

A group of columns stands for a topic, and the rows of one instant that fill it for a message.
"""

import heapq
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrWarning
from kbr_filter.base.functions import Features
from kbr_filter.data.layout import Layout
from kbr_filter.logs.alignment import report_alignment
from kbr_filter.logs.degrees import DEGREE
from kbr_filter.logs.tables.cells import is_numeric, number
from kbr_filter.logs.tables.folders import one_file
from kbr_filter.logs.tables.rows import (
    Row,
    RowReader,
    is_filled,
    model_rows,
    numbers,
    sensor_reader,
    values_of,
)
from kbr_filter.logs.tables.table import Table
from kbr_filter.messages.specs import listing
from kbr_filter.sensors.alignment.aligner import JUMP_AHEAD_NS, Aligner
from kbr_filter.sensors.alignment.ticks import Tick
from kbr_filter.sensors.decoders import RowDecoder
from kbr_filter.sensors.source import BAG, Feed, reading_source

INSTANT = attrgetter("receive_ns", "stamp_ns")


class Reading(NamedTuple):
    receive_ns: int
    stamp_ns: int
    values: Any


def key_of(cell: str, mark: str) -> str:
    """An id, spelled one way: 63.0 is 63, and letter case does not count."""
    text = cell.strip().lower()
    if text.isdecimal():
        return text.lstrip("0") or "0"
    try:
        return f"{number(text, mark):.15g}" if is_numeric(text) else text
    except ValueError:
        return text


def _is_sorted_by_key(rows: Iterable[Row], key: int) -> bool:
    """Whether time runs back only where the id changes, and not because a second run begins."""
    latest: dict[str, int] = {}
    is_rewound = False
    for row in rows:
        if row.stamp_ns < latest.get(row.cells[key], row.stamp_ns):
            return False
        latest[row.cells[key]] = row.stamp_ns
        is_rewound |= row.receive_ns != row.stamp_ns
    return is_rewound


def filled_rows(table: Table, source: dict[str, Any], columns: list[str]) -> Iterator[Row]:
    """The rows that fill any of these columns, in order of time."""
    indices = [table.find(name) for name in columns]
    rows = (
        row for row in model_rows(table, source) if any(is_filled(row.cells[at]) for at in indices)
    )
    key = source.get("key")
    if (
        key
        and table.has(key)
        and _is_sorted_by_key(model_rows(table, source, False), table.find(key))
    ):
        in_order = sorted(rows, key=attrgetter("stamp_ns"))
        return (row._replace(receive_ns=row.stamp_ns) for row in in_order)
    return rows


def _sensor_readings(
    table: Table, source: dict[str, Any], entry: dict[str, Any], read: RowReader, width: int
) -> Iterator[Reading]:
    keys = {key: at for at, key in enumerate(entry.get("keys", ()))}
    key, unknown = table.find(source["key"]) if keys else 0, dict[str, None]()
    for (receive_ns, stamp_ns), rows in groupby(
        filled_rows(table, source, entry["columns"]), INSTANT
    ):
        if not width:
            yield Reading(receive_ns, stamp_ns, values_of(table, [*rows][-1], read))
            continue
        values = np.full((len(keys) or 1, width // (len(keys) or 1)), np.nan)
        for row in rows:
            name = key_of(row.cells[key], table.mark) if keys else ""
            if keys and name not in keys:
                unknown[name] = None
                continue
            own, at = values_of(table, row, read), keys.get(name, 0)
            values[at] = np.where(np.isnan(own), values[at], own)
        yield Reading(receive_ns, stamp_ns, values.ravel())
    if unknown:
        text = f"{table.path}: training never saw the id(s) {listing([*unknown], 10)}; ignored"
        warnings.warn(text, KbrWarning, stacklevel=2)


def _motion_readings(
    table: Table, source: dict[str, Any], columns: list[str], scales: Array
) -> Iterator[Reading]:
    """Each column keeps its last value, since they too may stand on rows of their own."""
    read, values = numbers(table, columns), np.full(len(columns), np.nan)
    for (receive_ns, stamp_ns), rows in groupby(filled_rows(table, source, columns), INSTANT):
        for row in rows:
            own = values_of(table, row, read) * scales
            values = np.where(np.isfinite(own), own, values)
        if np.isfinite(values).all() and (len(values) != 7 or values[3:].any()):
            yield Reading(receive_ns, stamp_ns, values)


def _with_blanks(readings: Iterable[Reading], period_ns: int, width: int) -> Iterator[Reading]:
    """Empty readings through each silence, so that the odometry is followed along its curves."""
    last, blank = None, np.full(width, np.nan)
    for reading in readings:
        silence_ns = reading.stamp_ns - last.stamp_ns if last else 0
        count = round(silence_ns / period_ns) if silence_ns < JUMP_AHEAD_NS else 0
        for at in range(1, count):
            early_ns = silence_ns * (count - at) // count
            yield Reading(reading.receive_ns - early_ns, reading.stamp_ns - early_ns, blank)
        yield (last := reading)


def motion_scales(layout: Layout) -> Array:
    scales = np.ones(layout.motion_width)
    scales[layout.source.get("motion_degrees", [])] = DEGREE
    return scales


def _topics(
    log: Path, layout: Layout, features: Features | None
) -> tuple[Layout, dict[str, Iterator[Reading]]]:
    """The layout as if it read a bag, and the readings of each of its topics."""
    source, feeds, readings = layout.source, [], {}

    def add(entry: dict[str, Any], width: int, own: Iterator[Reading]) -> None:
        name = f"{entry['file']}:{listing(entry['columns'], 4)}".lstrip(":")
        name += " again" * (name in readings)
        timing, decoder = entry["timing"], RowDecoder(width)
        feeds.append(Feed(name, name, "row", decoder, **timing).to_json())
        readings[name] = own

    for at, (entry, sensor) in enumerate(zip(source["observations"], layout.sensors, strict=True)):
        table = Table(one_file(log, entry["file"]))
        read = sensor_reader(table, entry, features)
        own = _sensor_readings(table, source, entry, read, sensor.width)
        if at == source["pace"] and layout.motion_width:
            own = _with_blanks(own, entry["timing"]["period_ns"], sensor.width)
        add(entry, sensor.width, own)
    scales = motion_scales(layout)
    for entry in source["motion_parts"]:
        table, width = Table(one_file(log, entry["file"])), len(entry["columns"])
        add(entry, width, _motion_readings(table, source, entry["columns"], scales[:width]))
        scales = scales[width:]
    count = len(layout.sensors)
    topics = {"observations": feeds[:count], "motion": None, "more_motion": feeds[count:]}
    return replace(layout, source={"kind": BAG, "pace": source["pace"], **topics}), readings


def aligned_ticks(log: Path, layout: Layout, features: Features | None) -> Iterator[Tick]:
    with reading_source():
        as_bag, readings = _topics(log, layout, features)
    aligner = Aligner(as_bag)

    def tagged(topic: str) -> Iterator[tuple[Reading, str]]:
        return ((reading, topic) for reading in readings[topic])

    for reading, topic in heapq.merge(*map(tagged, readings), key=lambda each: each[0].receive_ns):
        yield from aligner.push(topic, reading.values, reading.receive_ns, reading.stamp_ns)
    yield from aligner.flush()
    report_alignment(log, aligner, dict.fromkeys(readings, "every cell is empty"))

"""What a log holds, and the `train` arguments that would suit it."""

from array import array
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.logs.tables.cells import is_numeric
from kbr_filter.logs.tables.folders import TABLE_SUFFIXES, files_in
from kbr_filter.logs.tables.rows import first_image, is_filled, timed_rows
from kbr_filter.logs.tables.suggestion import Columns, find_key, suggest_columns
from kbr_filter.logs.tables.table import Table
from kbr_filter.sensors.alignment.ticks import SECOND

if TYPE_CHECKING:
    from kbr_filter.logs.bags.bag import Bag


def rate_of(times_ns: Array) -> float | None:
    """Of times that rise."""
    span_ns = int(times_ns[-1] - times_ns[0]) if len(times_ns) else 0
    return (len(times_ns) - 1) * SECOND / span_ns if span_ns else None


def arrivals(bag: "Bag") -> dict[str, Array]:
    """Each topic's receive times, in order."""
    times = {topic: array("q") for topic in sorted(bag.types)}
    for record in bag.records():
        times[record.topic].append(record.receive_ns)
    return {topic: np.sort(np.array(own, np.int64)) for topic, own in times.items()}


def inspect_bag(path: Path) -> dict[str, Any]:
    from kbr_filter.logs.bags.bag import Bag
    from kbr_filter.logs.bags.suggestion import suggest_topics
    from kbr_filter.logs.bags.transforms import tf_edges

    with Bag(path) as bag:
        times = arrivals(bag)
        try:
            edges = tf_edges(bag)
        except KbrError:
            edges = []
        heard = {topic: bag.types[topic] for topic, own in times.items() if len(own)}
        train = suggest_topics(bag, heard, edges)
    topics = {
        topic: {"type": bag.types[topic], "count": len(own), "rate": rate_of(own)}
        for topic, own in times.items()
    }
    ends = [int(times[topic][at]) for topic in heard for at in (0, -1)] or [0]
    return {
        "kind": "bag",
        "duration": (max(ends) - min(ends)) / SECOND,
        "messages": sum(map(len, times.values())),
        "topics": topics,
        "transforms": [list(edge) for edge in edges],
        "train": train,
    }


def _column_kind(table: Table, index: int) -> str:
    if all(is_numeric(row[index]) for row in table.sample if is_filled(row[index])):
        return "number"
    return "image" if first_image(table, table.names[index]) else "text"


def _table_facts(table: Table, file: str) -> tuple[dict[str, Any], Columns]:
    time = table.time_index
    filled: Counter[int] = Counter()
    rows, first_ns, last_ns = 0, 2**63, -(2**63)
    for row in timed_rows(table, time):
        rows, first_ns, last_ns = rows + 1, min(first_ns, row.stamp_ns), max(last_ns, row.stamp_ns)
        filled.update(at for at, cell in enumerate(row.cells) if is_filled(cell))
    columns = {
        name: {
            "type": "time" if index == time else _column_kind(table, index),
            "count": filled[index],
        }
        for index, name in enumerate(table.names)
        if name
    }
    usable = [
        name
        for name, each in columns.items()
        if each["type"] in ("number", "image") and each["count"]
    ]
    duration = None if time is None else (last_ns - first_ns) / SECOND
    facts = {"kind": "csv", "duration": duration, "rows": rows, "columns": columns}
    return facts, Columns(file, usable, find_key(table.names, table.sample))


def inspect_table(path: Path) -> dict[str, Any]:
    facts, columns = _table_facts(Table(path), "")
    return facts | {"train": suggest_columns([columns])}


def inspect_folder(folder: Path) -> dict[str, Any] | None:
    """None unless its timed tables have different columns, and so are the parts of one log."""
    tables = {}
    for file in (file for depth in ("*", "*/*", "*/*/*") for file in files_in(folder, depth)):
        with suppress(KbrError):
            if file.lower().endswith(TABLE_SUFFIXES) and (table := Table(folder / file)).time_name:
                tables[file] = table
    headers = [frozenset(table.names) for table in tables.values()]
    if len(headers) < 2 or all(len(headers[0] & each) > len(each) / 2 for each in headers):
        return None
    found = {file: _table_facts(table, file) for file, table in tables.items()}
    return {
        "kind": "folder",
        "duration": max(facts["duration"] for facts, _ in found.values()),
        "rows": sum(facts["rows"] for facts, _ in found.values()),
        "columns": {
            f"{file}:{name}": column
            for file, (facts, _) in found.items()
            for name, column in facts["columns"].items()
        },
        "train": suggest_columns([columns for _, columns in found.values()]),
    }

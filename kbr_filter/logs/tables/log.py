"""A table's steps: one for each row, unless its columns have rates of their own."""

from collections.abc import Iterator
from pathlib import Path

from kbr_filter.base.functions import Features
from kbr_filter.data.layout import Layout
from kbr_filter.data.measurements import Measurement, Observation
from kbr_filter.data.runs import Step
from kbr_filter.logs.recordings import Recording, StepTable
from kbr_filter.logs.tables.feeds import aligned_ticks, motion_scales
from kbr_filter.logs.tables.rows import model_rows, numbers, sensor_reader, values_of
from kbr_filter.logs.tables.table import Table
from kbr_filter.logs.tables.truth import read_truth
from kbr_filter.sensors.alignment.ticks import SECOND, Tick
from kbr_filter.sensors.source import reading_source


def _row_ticks(path: Path, layout: Layout, features: Features | None) -> Iterator[Tick]:
    table = Table(path)
    with reading_source():
        sensors = [sensor_reader(table, entry, features) for entry in layout.source["observations"]]
        motion = numbers(table, layout.source["motion"]) if layout.motion != "none" else None
        scales, rows = motion_scales(layout), model_rows(table, layout.source)
    origin_ns = None
    for row in rows:
        origin_ns = row.stamp_ns if origin_ns is None else origin_ns
        values = (values_of(table, row, read) for read in sensors)
        measured = [None if each is None else Measurement(each, row.stamp_ns) for each in values]
        step = Step(
            (row.stamp_ns - origin_ns) / SECOND,
            Observation.of(layout, measured),
            values_of(table, row, motion) * scales if motion else None,
        )
        yield Tick(step, row.stamp_ns, receive_ns=row.receive_ns, label=row.label)


def table_ticks(log: Path, layout: Layout, features: Features | None) -> Iterator[Tick]:
    return (aligned_ticks if "pace" in layout.source else _row_ticks)(log, layout, features)


def table_recordings(
    log: Path, layout: Layout, features: Features | None, offset: float | None
) -> list[Recording]:
    steps = StepTable(log, table_ticks(log, layout, features), layout)
    return steps.recordings(read_truth(log, layout), layout, offset)

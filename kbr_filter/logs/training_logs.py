"""Reads the training logs, and keeps in the layout what they showed about themselves."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.base.functions import Features
from kbr_filter.data.layout import COMMAND_KIND, Layout
from kbr_filter.data.runs import Run
from kbr_filter.logs.delays import earlier, with_delays
from kbr_filter.logs.motion_fit import values_in_degrees
from kbr_filter.logs.reader import read_runs, read_unlabelled
from kbr_filter.logs.recordings import Recording
from kbr_filter.logs.truth.clock import SMALLEST_OFFSET
from kbr_filter.parallel.jobs import for_each_log
from kbr_filter.sensors.source import COLUMNS, IN_TRAINING, delays_of, step_delay


def _with(layout: Layout, **entries: Any) -> Layout:
    return replace(layout, source=layout.source | entries)


def _trained(layout: Layout) -> Layout:
    source = {name: value for name, value in layout.source.items() if name != IN_TRAINING}
    return replace(layout, source=source)


def _reads_otherwise(layout: Layout, untimed: Layout) -> bool:
    is_shifted = any(each != step_delay(layout) for each in delays_of(layout))
    return is_shifted or layout.source["observations"] != untimed.source["observations"]


def _read_if_possible(*arguments: Any) -> list[Recording] | None:
    """A worker on another machine may lack the log, or the module of a feature function."""
    try:
        return read_runs(*arguments)
    except KbrError:
        return None


def _is_worth_jobs(layout: Layout, features: Features | None) -> bool:
    """Images and scans are. A function that was given as an object may not survive being sent."""
    if features:
        return all(isinstance(each, str) for each in features.values())
    return any(each.uniform or each.kind not in ("", COMMAND_KIND) for each in layout.sensors)


def read_training_logs(
    logs: Sequence[Path],
    layout: Layout,
    features: Features | None,
    offset: float | None,
    jobs: int = 1,
    reader: Callable[..., list[Recording]] = read_runs,
) -> tuple[Layout, list[list[Run]]]:
    """The runs of each log. Later logs are taken to have the same units and clocks.

    A `reader` of its own is called as `read_runs` is, and needs `jobs` of 1.
    """

    def read() -> list[list[Recording]]:
        calls = [(log, layout, features, offset) for log in logs]
        if jobs == 1 or len(logs) == 1 or not _is_worth_jobs(layout, features):
            return [reader(*each) for each in calls]
        done = zip(for_each_log(_read_if_possible, calls, jobs), calls, strict=True)
        return [recordings or read_runs(*call) for recordings, call in done]

    layout = _with(layout, **{IN_TRAINING: True})
    recorded = read()
    degrees = {name for first, *_ in recorded for name in first.corrections.degrees}
    is_unsettled = any(len(first.corrections.degrees) < len(degrees) for first, *_ in recorded)
    layout = _with(layout, degrees=sorted(degrees))
    runs = [each.run for own in recorded for each in own]
    if layout.source["kind"] == COLUMNS and (turns := values_in_degrees(runs, layout)):
        names = ", ".join(layout.source["motion"][at] for at in turns)
        text = f"{logs[0]}: {names} is in degrees, and is converted; live odometry is in radians"
        warnings.warn(text, KbrWarning, stacklevel=2)
        layout, is_unsettled = _with(layout, motion_degrees=turns), True
    # Each reading goes before the next, as a camera's may fit in memory only once.
    del runs
    if is_unsettled:
        del recorded
        recorded = read()
    untimed, layout = layout, with_delays(layout, [each.run for own in recorded for each in own])
    if _reads_otherwise(layout, untimed):
        del recorded
        recorded = read()
    found = median(first.corrections.offset for first, *_ in recorded)
    unseen = median(first.corrections.unseen_offset for first, *_ in recorded)
    unseen = unseen if found and abs(unseen) >= SMALLEST_OFFSET else 0.0
    layout = _with(layout, clock_offset=found, unseen_offset=unseen, trusts_clock=offset == 0)
    delay = step_delay(layout)
    return _trained(layout), [
        [earlier(each.run, layout, delay) for each in own] for own in recorded
    ]


def read_unlabelled_logs(
    logs: Sequence[Path], layout: Layout, features: Features | None
) -> tuple[Layout, list[list[Run]]]:
    """As `read_training_logs`, for logs whose states are yet to be found."""

    def read(own: Layout) -> list[list[Run]]:
        return [read_unlabelled(log, own, features) for log in logs]

    runs = read(untimed := _with(layout, **{IN_TRAINING: True}))
    layout = with_delays(untimed, [run for own in runs for run in own])
    if _reads_otherwise(layout, untimed):
        del runs
        runs = read(layout)
    return _trained(layout), runs

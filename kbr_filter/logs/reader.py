"""One way in for CSV files and bags. The modules for bags load only when there is one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from kbr_filter.base.errors import KbrError
from kbr_filter.base.files import PathLike
from kbr_filter.base.functions import Features
from kbr_filter.data.layout import Layout
from kbr_filter.data.runs import Run
from kbr_filter.logs.formats import is_bag, one_log
from kbr_filter.logs.recordings import Recording, StepTable
from kbr_filter.logs.tables.layout import table_layout, table_state
from kbr_filter.logs.tables.log import table_recordings, table_ticks
from kbr_filter.messages.specs import Selection
from kbr_filter.sensors.alignment.ticks import Tick
from kbr_filter.sensors.source import BAG, COLUMNS, reading_source


def plan_layout(
    paths: Sequence[Path], selection: Selection, features: Features | None = None
) -> Layout:
    """What a model that is trained on these logs will read."""
    bags = [path for path in paths if is_bag(path)]
    if len({path.is_dir() for path in paths if path not in bags}) > 1:
        raise KbrError("some of the logs are folders and some are files; train on one kind of log")
    if not bags:
        return table_layout(paths, selection, features)
    if tables := [path for path in paths if path not in bags]:
        raise KbrError(f"{bags[0]} is a bag, but {tables[0]} is not; train on one kind of log")
    if selection.time:
        raise KbrError(f"{bags[0]}: --time is for CSV logs; a bag's messages have their own stamps")
    from kbr_filter.logs.bags.layout import bag_layout
    from kbr_filter.logs.bags.log import settled_layout

    return settled_layout(paths[0], bag_layout(paths, selection, features), features)


def sensor_file(layout: Layout) -> str:
    """The glob of a file that each log has, if the model's logs are folders of tables."""
    with reading_source():
        return next((each.get("file", "") for each in layout.source.get("observations", ())), "")


def _suitable_log(path: PathLike, layout: Layout) -> Path:
    """The log at this path, if it is of the kind that the model was trained on."""
    log = one_log(path, sensor_file(layout))
    kind = layout.source.get("kind")
    if kind not in (BAG, COLUMNS):
        raise KbrError(
            f"{log}: the model was trained on unnamed arrays, so it cannot read a log; "
            "name the columns in `train`, or train on files"
        )
    if is_bag(log) != (kind == BAG):
        names = ", ".join(sensor.name for sensor in layout.sensors)
        given, needed = ("not a bag", "topics") if kind == BAG else ("a bag", "CSV columns")
        raise KbrError(f"{log}: is {given}, but the model was trained on the {needed} {names}")
    if (file := sensor_file(layout)) and not log.is_dir():
        raise KbrError(f"{log}: is a file, but the model was trained on a folder that holds {file}")
    return log


def read_ticks(path: PathLike, layout: Layout, features: Features | None = None) -> Iterator[Tick]:
    """A log's steps as they stream, in constant memory. The log needs no state."""
    log = _suitable_log(path, layout)
    if not is_bag(log):
        return table_ticks(log, layout, features)
    from kbr_filter.logs.bags.log import bag_ticks

    return bag_ticks(log, layout, features)


def read_runs(
    path: PathLike, layout: Layout, features: Features | None = None, offset: float | None = None
) -> list[Recording]:
    """A log with its true states: one recording for each stretch between jumps of the clock.

    `offset` seconds are added to the truth's stamps; by default they are estimated.
    """
    if offset is None and layout.source.get("trusts_clock"):
        offset = 0.0
    log = _suitable_log(path, layout)
    if not is_bag(log):
        return table_recordings(log, layout, features, offset)
    from kbr_filter.logs.bags.log import bag_recordings

    return bag_recordings(log, layout, features, offset)


def read_steps(path: PathLike, layout: Layout, features: Features | None) -> StepTable:
    return StepTable(Path(path), read_ticks(path, layout, features), layout)


def read_unlabelled(path: PathLike, layout: Layout, features: Features | None = None) -> list[Run]:
    """As `read_runs`, but no state is read, and all are unknown."""
    return [each.run for each in read_steps(path, layout, features).recordings(None, layout, None)]


def with_truth(layout: Layout, path: PathLike, spec: str) -> Layout:
    """The layout for logs like this one, whose truth is not where training's was."""
    if is_bag(log := _suitable_log(path, layout)):
        from kbr_filter.logs.bags.bag import Bag
        from kbr_filter.logs.bags.layout import plan_state

        with Bag(log) as bag:
            state = plan_state(bag, [], spec)
        names, entry = state.names if state.feed else layout.space.names, state.to_json()
    else:
        names, entry = table_state([log], spec, layout.source, lambda _: [])
        names = layout.space.names if entry.get("roles") else names
    if len(names) != layout.space.dim:
        raise KbrError(
            f"{log}: {spec} has {len(names)} values, but the model's state is "
            f"{','.join(layout.space.names)}"
        )
    # Fixes keep the model's origin. The clock that training measured was another source's.
    if entry.get("origin"):
        known = layout.source.get("state", {}).get("origin") or layout.source.get("datum")
        entry["origin"] = known or entry["origin"]
    return replace(layout, source=layout.source | {"state": entry, "unseen_offset": 0.0})

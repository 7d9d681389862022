"""From the SPECs that a user typed to the layout of a model trained on columns."""

import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import asdict
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.base.functions import Features, find_function, require_used
from kbr_filter.base.limits import MAX_OBSERVATION_WIDTH
from kbr_filter.data.layout import Layout, Sensor
from kbr_filter.geometry.states import PLANAR
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.logs.motion_plan import Value, plan_motion
from kbr_filter.logs.pace import TIMED_MESSAGES, choose_pace, timing
from kbr_filter.logs.roles import without_unit
from kbr_filter.logs.tables.cells import is_numeric
from kbr_filter.logs.tables.columns import select_angles, select_columns
from kbr_filter.logs.tables.feeds import filled_rows, key_of
from kbr_filter.logs.tables.folders import by_file, one_file, require_files, state_file
from kbr_filter.logs.tables.rows import first_image, is_filled, read_picture
from kbr_filter.logs.tables.table import Table
from kbr_filter.logs.tables.truth import plan_state
from kbr_filter.messages.keys import is_key_name
from kbr_filter.messages.specs import Selection, listing, split_spec
from kbr_filter.sensors.decoders import Camera
from kbr_filter.sensors.planning import column_geometry
from kbr_filter.sensors.source import COLUMNS

# So many rows show whether the truth and the sensors share them.
JUDGED_ROWS, JUDGED_COLUMNS = 2000, 64
# A sensor of this many columns sets the pace, as a scanner does in a bag.
WIDE = 100

Entry = dict[str, Any]
Tables = Callable[[str], Table]


def column_sensor(
    name: str, columns: Sequence[str], angles: Collection[str], space: StateSpace
) -> Sensor:
    wrapping = tuple(n for n, each in enumerate(columns) if each in angles)
    return Sensor(
        name, len(columns), wrapping, geometry=column_geometry([*map(without_unit, columns)], space)
    )


def column_source(time: str | None, observations: list[Entry], motion: Sequence[str]) -> Entry:
    return {"kind": COLUMNS, "time": time, "observations": observations, "motion": list(motion)}


def _time_column(table: Table, name: str | None) -> str | None:
    index = table.find(name) if name else table.time_index
    if index is None:
        text = "has no time column, so each row counts as a second; name one with --time"
        warnings.warn(f"{table.path}: {text}", KbrWarning, stacklevel=2)
    return None if index is None else table.names[index]


def _sensors(
    table: Table, file: str, spec: str, columns: list[str], features: Features | None
) -> list[Entry]:
    """One for each image column, and one for the SPEC's other columns."""
    if len(columns) > MAX_OBSERVATION_WIDTH:
        raise KbrError(
            f"{table.path}: {spec} is {len(columns):,} columns, but the limit is "
            f"{MAX_OBSERVATION_WIDTH:,}; name fewer"
        )
    entries, numeric = [], []
    for column in columns:
        if (cell := first_image(table, column)) is None:
            numeric.append(column)
            continue
        try:
            function = find_function(features, column)
            is_depth = "depth" in f"{column} {cell}".lower() and function is None
            camera = Camera.fit(read_picture(table.path, cell, is_depth), function)
        except KbrError as error:
            raise KbrError(f"{table.path}: column {column}: {error}") from error
        entries.append(
            {"name": column, "file": file, "columns": [column], "camera": asdict(camera)}
        )
    for column in filter(is_key_name, numeric):
        if any(
            is_filled(cell := row[table.find(column)]) and not is_numeric(cell)
            for row in table.sample
        ):
            raise KbrError(
                f"{table.path}: {column} holds names, not readings; give --key {column!r}"
            )
    plain = {"name": spec, "file": file, "columns": numeric, "camera": None}
    return [plain, *entries] if numeric else entries


def _keys(logs: Sequence[Path], source: Entry, entry: Entry) -> list[str]:
    """The ids beside this sensor's readings in all the logs; none if most rows have no id."""
    keys, unkeyed, count = set(), 0, 0
    for table in (Table(one_file(log, entry["file"])) for log in logs):
        for row in filled_rows(table, source, entry["columns"]):
            cell, count = row.cells[table.find(source["key"])], count + 1
            if is_filled(cell):
                keys.add(key_of(cell, table.mark))
            else:
                unkeyed += 1
            if len(keys) * len(entry["columns"]) > MAX_OBSERVATION_WIDTH:
                raise KbrError(f"{table.path}: {source['key']} has over {len(keys) - 1:,} ids")
    return sorted(keys, key=lambda key: (len(key), key)) if unkeyed < count / 2 else []


def _has_own_rows(table: Table, state: list[str], observed: list[str]) -> bool:
    """Whether the truth and the sensors mostly stand on different rows."""
    truth = table.find(state[0])
    sensors = [table.find(name) for name in observed[:: len(observed) // JUDGED_COLUMNS + 1]]
    filled = [
        (is_filled(row[truth]), any(is_filled(row[at]) for at in sensors))
        for _, row in islice(table.rows(warn=False), JUDGED_ROWS)
    ]
    return bool(2 * np.all(filled, axis=1).sum() < np.sum(filled, axis=0).min())


def _timing(table: Table, source: Entry, columns: list[str]) -> Entry:
    stamps: dict[int, None] = {}
    for row in filled_rows(table, source, columns):
        stamps[row.stamp_ns] = None
        if len(stamps) == TIMED_MESSAGES:
            break
    if not stamps:
        raise KbrError(f"{table.path}: {listing(columns, 10)} is empty in every row")
    return timing(stamps, stamped=True)


def _align(logs: Sequence[Path], tables: Tables, source: Entry, parts: list[list[Value]]) -> None:
    """Add to `source` what the aligner needs."""
    sensors, key = source["observations"], source["key"]
    source["pace"] = 0
    source["motion_parts"] = [
        {"file": part[0].source, "columns": [value.label for value in part]} for part in parts
    ]
    for entry in sensors + source["motion_parts"]:
        entry["timing"] = _timing(tables(entry["file"]), source, entry["columns"])
    is_wide = [bool(entry["camera"]) or len(entry["columns"]) >= WIDE for entry in sensors]
    periods = [entry["timing"]["period_ns"] for entry in sensors]
    source["pace"] = choose_pace(periods, is_wide, sum("is_command" in each for each in sensors))
    for entry in sensors:
        if key and not entry["camera"] and tables(entry["file"]).has(key):
            entry["keys"] = _keys(logs, source, entry)
    if key and not any(entry.get("keys") for entry in sensors):
        table = tables(sensors[0]["file"])
        table.find(key)
        raise KbrError(f"{table.path}: --key: {key} is empty beside the observations")


def _warn_of_unused(paths: Sequence[Path], selection: Selection, first: Table) -> None:
    patterns = [item for spec in selection.observations for item in split_spec(spec)]
    for table in map(Table, paths):
        if extra := [n for each in patterns for n in table.matching(each) if not first.has(n)]:
            text = f"{table.path}: {listing(extra)} is not in {first.path}, and so is not used"
            warnings.warn(text, KbrWarning, stacklevel=2)


def _sensor(entry: Entry, angles: Collection[str], space: StateSpace) -> Sensor:
    if entry.pop("is_command", False):
        return _sensor(entry, angles, space).as_command()
    name = entry.pop("name")
    if not entry["camera"]:
        return column_sensor(
            name, entry["columns"] * (len(entry.get("keys", ())) or 1), angles, space
        )
    entry["camera"] = asdict(camera := Camera(**entry["camera"]).for_state(space))
    return Sensor(name, camera.count, uniform=not camera.custom, geometry=camera.geometry)


def _by_table(log: Path, spec: str | None) -> list[tuple[str, list[str]]]:
    return by_file(spec) if log.is_dir() else [("", split_spec(spec))] * bool(spec)


def _observed_files(log: Path, spec: str) -> list[tuple[str, str, list[str]]]:
    """Each sensor's name, file and items. A glob of several files is a sensor for each."""
    found = []
    for pattern, items in _by_table(log, spec):
        files = require_files(log, pattern) if pattern else []
        named = [(f"{file}:{','.join(items)}".rstrip(":"), file) for file in files]
        found += [(*each, items or ["*"]) for each in (named if files[1:] else [(spec, pattern)])]
    return found


def table_state(
    logs: Sequence[Path], spec: str, source: Entry, taken: Callable[[str], list[str]]
) -> tuple[tuple[str, ...], Entry]:
    """Its names and its entry; a planar pose if there is no `spec`. Its columns become `taken`."""
    if not spec:
        return PLANAR, {}
    (file, items), *more = _by_table(logs[0], spec)
    if more:
        raise KbrError(f"{logs[0]}: the state {spec} must come from one file")
    table = Table(one_file(logs[0], file))
    names, entry = plan_state(logs, table, source, file, items, taken(file))
    taken(file).extend(entry["columns"])
    return names, entry


def table_layout(logs: Sequence[Path], selection: Selection, features: Features | None) -> Layout:
    """The first log's headers expand the globs; every log must have those columns."""
    log, is_folder = logs[0], logs[0].is_dir()
    tables = cache(lambda file: Table(one_file(log, file)))
    if not is_folder and state_file(log, selection.state):
        raise KbrError(
            f"{log}: is a file; to take the state from another one, put both in a folder, give "
            "that as the log, and name each SPEC as FILE:COLUMNS"
        )
    time = selection.time if is_folder else _time_column(tables(""), selection.time)
    source: Entry = column_source(time, [], []) | {"key": selection.key}
    if is_folder or selection.key:
        source["pace"] = 0
    used: dict[Path, list[str]] = {}

    def taken(file: str) -> list[str]:
        table = tables(file)
        own_time = time if time and table.has(time) else table.time_name
        return used.setdefault(table.path, list(filter(None, [own_time, selection.key])))

    names, source["state"] = table_state(logs, selection.state, source, taken)
    state = source["state"].get("columns", [])
    values = [
        Value(file, column.name, column.alias)
        for file, items in _by_table(log, selection.motion)
        for column in select_columns(tables(file), items or ["*"], taken(file))
    ]
    for value in values:
        taken(value.source).append(value.label)
    kind, parts = plan_motion(values)
    source["motion"] = [value.label for part in parts for value in part]

    def entries_of(specs: Sequence[str]) -> Iterator[Entry]:
        for name, file, items in (each for spec in specs for each in _observed_files(log, spec)):
            columns = [each.name for each in select_columns(tables(file), items, taken(file))]
            yield from _sensors(tables(file), file, name, columns, features)

    commands: list[Entry] = [each | {"is_command": True} for each in entries_of(selection.controls)]
    for entry in commands:
        taken(entry["file"]).extend(entry["columns"])
    entries = source["observations"] = [*entries_of(selection.observations), *commands]
    require_used(features, [entry["name"] for entry in entries if entry["camera"]])
    observed = [name for entry in entries for name in entry["columns"]]
    if "pace" in source or (time and state and _has_own_rows(tables(""), state, observed)):
        _align(logs, tables, source, parts)
    if not is_folder:
        _warn_of_unused(logs[1:], selection, tables(""))
    # An odometry pose's heading is an angle whether or not the user says so.
    angles = select_angles(
        selection.angles, list(dict.fromkeys([*names, *state, *observed, *source["motion"]]))
    )
    if state and not source["state"].get("roles"):
        angles |= {name for name, column in zip(names, state, strict=True) if column in angles}
    if is_folder or values or "yaw" not in state:
        angles.add("yaw")
    space = selection.space or StateSpace(names, tuple(name for name in names if name in angles))
    return Layout(space, tuple(_sensor(entry, angles, space) for entry in entries), kind, source)

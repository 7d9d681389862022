"""The true state in a table: plain columns, a pose's, or a satellite fix's."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import Layout
from kbr_filter.geometry.geodesy import east_north_up, origin_of
from kbr_filter.geometry.states import POSE_NAMES, SPATIAL, coordinates
from kbr_filter.inference.spaces import QUATERNION_NAMES, StateSpace
from kbr_filter.logs.roles import pose_columns, without_unit, words_of
from kbr_filter.logs.tables.columns import Column, select_columns
from kbr_filter.logs.tables.feeds import filled_rows
from kbr_filter.logs.tables.folders import one_file
from kbr_filter.logs.tables.rows import model_rows, numbers, values_of
from kbr_filter.logs.tables.table import Table
from kbr_filter.logs.truth.series import Series, Times
from kbr_filter.logs.truth.shapes import smallest_state
from kbr_filter.logs.truth.states import Truth
from kbr_filter.sensors.source import reading_source

LATITUDES, LONGITUDES = ("latitude", "lat"), ("longitude", "lon", "lng", "long")


def _samples(
    table: Table, source: dict[str, Any], columns: list[str]
) -> tuple[Times, Array, Array | None]:
    """The rows that fill all these columns; their numbers too, where each row is a step."""
    is_aligned, read = "pace" in source, numbers(table, columns)
    series = Series(StateSpace(tuple(map(str, range(len(columns))))))
    kept, last_ns = [], None
    rows = filled_rows(table, source, columns) if is_aligned else model_rows(table, source, False)
    for count, row in enumerate(rows):
        values = values_of(table, row, read)
        if np.isfinite(values).all() and not (is_aligned and row.stamp_ns == last_ns):
            series.add(last_ns := row.stamp_ns, row.receive_ns, values)
            kept.append(count)
    return *series.rows(stamped=True), None if is_aligned else np.array(kept, np.int64)


def _poses(values: Array, roles: Sequence[str]) -> Array:
    poses = np.zeros((len(values), len(SPATIAL)))
    poses[:, [SPATIAL.index(role) for role in roles]] = values
    poses[~poses[:, 3:].any(axis=1)] = np.nan
    return poses


def _fixes(values: Array) -> Array:
    """From the columns of x, y and perhaps z."""
    heights = values[:, 2] if values.shape[1] > 2 else np.zeros(len(values))
    return np.column_stack([values[:, 1], values[:, 0], heights])


def _pose_among(names: list[str]) -> dict[str, str]:
    """The columns by role, if they hold one quaternion."""
    whole = [own for own in pose_columns(names).values() if set(QUATERNION_NAMES) <= set(own)]
    return {role: whole[0][role] for role in SPATIAL if role in whole[0]} if len(whole) == 1 else {}


def _pose_state(
    logs: Sequence[Path],
    source: dict[str, Any],
    file: str,
    pose: dict[str, str],
    names: Sequence[str],
) -> tuple[tuple[str, ...], dict[str, Any]]:
    entry = {"file": file, "columns": list(pose.values()), "roles": list(pose)}
    if names or "x" not in pose:
        return tuple(names or pose), entry
    tables = (Table(one_file(log, file)) for log in logs)
    values = np.vstack([_samples(table, source, list(pose.values()))[1] for table in tables])
    return smallest_state(_poses(values, list(pose)), has_rotation=True), entry


def _fix_origin(table: Table, source: dict[str, Any], columns: list[Column]) -> list[float] | None:
    """Where the state is x=LONGITUDE,y=LATITUDE and perhaps z, which become metres."""
    words = [words_of(column.name)[-1] for column in columns]
    is_named = [column.alias for column in columns[:2]] == ["x", "y"]
    if not (is_named and words[0] in LONGITUDES and words[1] in LATITUDES):
        return None
    names = [column.name for column in columns if column.alias in SPATIAL[:3]]
    if (origin := origin_of(_fixes(_samples(table, source, names)[1]))) is None:
        raise KbrError(f"{table.path}: {names[1]} and {names[0]} never hold a fix, in degrees")
    return origin


def plan_state(
    logs: Sequence[Path],
    table: Table,
    source: dict[str, Any],
    file: str,
    items: list[str],
    taken: list[str],
) -> tuple[tuple[str, ...], dict[str, Any]]:
    """The state's names, and its entry in `source`. No `items` stand for a whole file."""
    is_computed = file and set(items) <= set(POSE_NAMES) and not all(map(table.has, items or [""]))
    if is_computed and (pose := _pose_among(table.names)):
        return _pose_state(logs, source, file, pose, items)
    columns = select_columns(table, items or ["*"], taken)
    if {words_of(column.name)[-1] for column in columns if column.alias} & {*LATITUDES}:
        columns.sort(key=lambda column: (*SPATIAL[:3], column.alias).index(column.alias))
    names = [column.alias or column.name for column in columns]
    pose = _pose_among(names)
    is_whole = all(column.is_globbed or column.name in pose.values() for column in columns)
    if pose and is_whole and not set(QUATERNION_NAMES) <= {name.lower() for name in names}:
        return _pose_state(logs, source, file, pose, ())
    if file:
        names = [without_unit(name) for name in names]
    origin = _fix_origin(table, source, columns)
    return tuple(names), {
        "file": file,
        "columns": [each.name for each in columns],
        "origin": origin,
    }


def read_truth(log: Path, layout: Layout) -> Truth:
    names = layout.space.names
    with reading_source():
        entry = layout.source.get("state") or {"file": "", "columns": list(names)}
        table, columns = Table(one_file(log, entry["file"])), entry["columns"]
        times, states, rows = _samples(table, layout.source, columns)
        labels = tuple(table.with_unit(table.find(name)) for name in columns)
        if roles := entry.get("roles"):
            states, labels = coordinates(_poses(states, roles), names), names
        elif origin := entry.get("origin"):
            count = sum(name in SPATIAL[:3] for name in names)
            states[:, :count] = east_north_up(_fixes(states[:, :count]), origin)[:, :count]
    with np.errstate(invalid="ignore"):
        known = np.isfinite(layout.space.normalise(states)).all(axis=1)
    name, rows = entry["file"] or ",".join(names), None if rows is None else rows[known]
    return Truth(name, times.at(known), states[known], labels, rows=rows)

"""From the SPECs that a user typed to the layout of a model trained on columns."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from kbr_filter.data import Layout, Sensor
from kbr_filter.errors import KbrError, KbrWarning
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.logs.tables.log import read_picture
from kbr_filter.logs.tables.table import Table
from kbr_filter.logs.tables.times import find_time
from kbr_filter.sensors.camera.decoder import Camera, Features, find_function, require_used
from kbr_filter.sensors.source import COLUMNS
from kbr_filter.sensors.specs import Selection, listing, matches, motion_kind, split_spec

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm", ".ppm", ".webp")


def _columns(table: Table, spec: str | None, taken: Collection[str] = ()) -> list[str]:
    """A name keeps the user's spelling. A glob passes over the `taken` columns."""
    lowered = {name.lower() for name in taken}
    names: list[str] = []
    for item in split_spec(spec):
        is_name = item.lower() in map(str.lower, table.names)
        found = [item] if is_name else [n for n in table.matching(item) if n.lower() not in lowered]
        if not found:
            raise table.unknown(item)
        names += found
    return list({table.find(name): name for name in names}.values())


def _time_column(table: Table, name: str | None) -> str | None:
    index = table.find(name) if name else find_time(table.names)
    if index is None:
        text = "has no time column, so each row counts as a second; name one with --time"
        warnings.warn(f"{table.path}: {text}", KbrWarning, stacklevel=2)
    return None if index is None else table.names[index]


def first_image(table: Table, column: str) -> str | None:
    """The first cell of a column of image file names; None for any other column."""
    index = table.find(column)
    cells = (row[index].strip() for row in table.sample)
    return next((cell for cell in cells if cell.lower().endswith(IMAGE_SUFFIXES)), None)


def _groups(
    table: Table, spec: str, columns: list[str], features: Features | None
) -> list[tuple[str, list[str], Camera | None]]:
    """A sensor for each image column, and one for the SPEC's other columns."""
    groups: list[tuple[str, list[str], Camera | None]] = []
    numeric = []
    for column in columns:
        if (cell := first_image(table, column)) is None:
            numeric.append(column)
            continue
        try:
            camera = Camera.fit(read_picture(table.path, cell), find_function(features, column))
        except KbrError as error:
            raise KbrError(f"{table.path}: column {column}: {error}") from error
        groups.append((column, [column], camera))
    return [(spec, numeric, None), *groups] if numeric else groups


def column_sensor(name: str, columns: Sequence[str], angles: Collection[str]) -> Sensor:
    return Sensor(name, len(columns), tuple(n for n, each in enumerate(columns) if each in angles))


def column_source(
    time: str | None, observations: list[dict[str, Any]], motion: Sequence[str]
) -> dict[str, Any]:
    return {"kind": COLUMNS, "time": time, "observations": observations, "motion": list(motion)}


def select_angles(spec: str | None, names: Sequence[str]) -> set[str]:
    angles = set()
    for item in split_spec(spec):
        if not (found := {name for name in names if matches(item, name)}):
            raise KbrError(
                f"--angles: {item!r} is in neither the state nor the observations, "
                f"which are: {listing(names)}"
            )
        angles |= found
    return angles


def _warn_of_unused(paths: Sequence[Path], selection: Selection, first: Table) -> None:
    known = {name.lower() for name in first.names}
    patterns = [item for spec in selection.observations for item in split_spec(spec)]
    for table in map(Table, paths):
        extra = [n for each in patterns for n in table.matching(each) if n.lower() not in known]
        if extra:
            text = f"{table.path}: {listing(extra)} is not in {first.path}, and so is not used"
            warnings.warn(text, KbrWarning, stacklevel=2)


def csv_layout(paths: Sequence[Path], selection: Selection, features: Features | None) -> Layout:
    """The first log's header expands the globs; every log must have those columns."""
    table = Table(paths[0])
    time = _time_column(table, selection.time)
    taken = [time] if time else []
    state = _columns(table, selection.state, taken)
    motion = _columns(table, selection.motion, taken + state)
    taken += state + motion
    groups = []
    for spec in selection.observations:
        groups += _groups(table, spec, _columns(table, spec, taken), features)
    require_used(features, [name for name, _, camera in groups if camera])
    _warn_of_unused(paths[1:], selection, table)
    observed = [name for _, names, camera in groups if not camera for name in names]
    # An odometry pose's heading is an angle whether or not the user says so.
    angles = select_angles(selection.angles, state + observed + motion)
    sensors = tuple(
        Sensor(name, camera.count, uniform=not camera.custom, geometry=camera.geometry)
        if camera
        else column_sensor(name, names, angles)
        for name, names, camera in groups
    )
    entries = [
        {"columns": names, "camera": camera and asdict(camera)} for _, names, camera in groups
    ]
    return Layout(
        StateSpace(tuple(state), tuple(name for name in state if name in angles)),
        sensors,
        motion_kind(len(motion), ",".join(motion)) if selection.motion else "none",
        column_source(time, entries, motion),
    )

"""The `train` arguments that would suit a table, or a folder of them, judged by names."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import takewhile
from typing import NamedTuple

from kbr_filter.data.layout import VELOCITIES
from kbr_filter.geometry.states import PLANAR, SPATIAL
from kbr_filter.inference.spaces import QUATERNION_NAMES
from kbr_filter.logs.roles import (
    ODOMETRY_WORDS,
    TRUTH_WORDS,
    pose_columns,
    velocity_role,
    without_unit,
    words_of,
)
from kbr_filter.logs.tables.times import may_be_time
from kbr_filter.logs.tables.truth import LATITUDES, LONGITUDES
from kbr_filter.messages.keys import is_key_name
from kbr_filter.messages.specs import matches

BOOKKEEPING = re.compile(r"header|seq|layout|covariance\d*")
BEARINGS = {"bearing", "azimuth"}


class Columns(NamedTuple):
    """A table's numeric and image columns. `file` is empty for a log that is one table."""

    file: str
    names: list[str]
    key: str | None


def _spelled(file: str, items: Iterable[str]) -> str:
    return f"{file}:{','.join(items)}".rstrip(":") if file else ",".join(items)


def _named(roles: dict[str, str], order: Sequence[str]) -> list[str]:
    items = ((role, without_unit(roles[role])) for role in order if role in roles)
    return [name if name.lower() == role else f"{role}={name}" for role, name in items]


def _globs(chosen: list[str], every: list[str]) -> list[str]:
    """Numbered columns as one glob each, where that catches no others."""
    globs = {name: re.sub(r"(?<=\D)\d+(?=\D*$)", "*", without_unit(name)) for name in chosen}
    counts, others = Counter(globs.values()), [name for name in every if name not in globs]
    safe = {
        glob
        for glob, count in counts.items()
        if count > 1 and not any(matches(glob, without_unit(name)) for name in others)
    }
    spelled = (glob if glob in safe else without_unit(name) for name, glob in globs.items())
    return list(dict.fromkeys(spelled))


def _poses(table: Columns) -> list[tuple[str, dict[str, str]]]:
    """Each with the words that say what it is of."""
    poses = list(pose_columns(table.names).items())
    by_word = {words_of(name)[-1]: name for name in table.names}
    fix = [
        [by_word[word] for word in words if word in by_word] for words in (LONGITUDES, LATITUDES)
    ]
    if all(fix):
        poses.append(("fix", {"x": fix[0][0], "y": fix[1][0]}))
    return [
        (shared, roles)
        for shared, roles in poses
        if {"x", "y"} <= set(roles) or set(QUATERNION_NAMES) <= set(roles)
    ]


def _is_odometry(table: Columns, shared: str) -> bool:
    return any(ODOMETRY_WORDS.search(word) for word in [*shared.split(), table.file])


def _state(tables: list[Columns]) -> tuple[Columns, dict[str, str]] | None:
    def rank(found: tuple[Columns, str, dict[str, str]]) -> tuple[bool, ...]:
        table, shared, roles = found
        is_truth = TRUTH_WORDS.search(f"{table.file} {shared}") is not None
        return is_truth, not _is_odometry(table, shared), not shared, len(roles) > 3

    poses = [(table, *pose) for table in tables for pose in _poses(table)]
    return max(poses, key=rank)[::2] if poses else None


def _state_items(file: str, roles: dict[str, str], every: list[str]) -> list[str]:
    """A pose is given by its file or a glob, so that training can tell if it is planar."""
    if file and [own for own in pose_columns(every).values() if "qw" in own] == [roles]:
        return []
    if "qw" in roles and roles["qw"].lower() != "qw":
        letters = takewhile(lambda own: len(set(own)) == 1, zip(*roles.values(), strict=False))
        glob = "".join(own[0] for own in letters) + "*"
        caught = pose_columns([name for name in every if matches(glob, name)])
        if len(glob) > 1 and list(caught.values()) == [roles]:
            return [glob]
    return _named(roles, SPATIAL if "qw" in roles else (*SPATIAL[:3], "yaw"))


def _motion(table: Columns, state: dict[str, str]) -> tuple[list[str], set[str]]:
    """The items that could move this state, and all the columns that are odometry."""
    names = [name for name in table.names if name not in state.values()]
    poses = [
        roles
        for shared, roles in _poses(table._replace(names=names))
        if _is_odometry(table, shared)
    ]
    speeds = {velocity_role(name): name for name in reversed(names)}
    speeds.pop("", None)
    columns = {name for name in names if velocity_role(name) or ODOMETRY_WORDS.search(name)}
    columns |= {name for roles in poses for name in roles.values()}
    if "x" not in state:
        return _named(speeds, VELOCITIES[3:]), columns
    if not {"yaw", "qw"} & set(state):
        return [], columns
    for order in (SPATIAL, PLANAR):
        if whole := [roles for roles in poses if set(order) <= set(roles)]:
            return [without_unit(whole[0][role]) for role in order], columns
    if set(speeds) == {"vx", "wz"}:
        return [without_unit(speeds["vx"]), without_unit(speeds["wz"])], columns
    return _named(speeds, VELOCITIES) if "vx" in speeds else [], columns


def find_key(names: Sequence[str], sample: Sequence[Sequence[str]]) -> str | None:
    """A column that is named as an id is, and whose values repeat."""
    counts = (
        (name, len({row[at] for row in sample}))
        for at, name in enumerate(names)
        if is_key_name(name)
    )
    return next((name for name, count in counts if 1 < count <= len(sample) / 3), None)


def suggest_columns(tables: list[Columns]) -> list[str]:
    truth, state = _state(tables) or (None, {})
    items = _state_items(truth.file, state, truth.names) if truth else []
    if not truth and not tables[0].file and (along := {"s", "x"} & set(tables[0].names)):
        truth, items = tables[0], [min(along)]
        state = {"s": items[0]}
    arguments = ["--state", _spelled(truth.file, items) if truth else "STATE_COLUMNS"]
    motions, key = [], None
    angles = [state["yaw"]] if state.get("yaw") in items else []
    for table in tables:
        own = state if table is truth else dict.fromkeys(state, "")
        motion, odometry = _motion(table, own)
        if table is truth and table.file and len(tables) > 1:
            continue
        motions += [_spelled(table.file, motion)] * bool(motion)
        rest = [
            name
            for name in table.names
            if name not in {*own.values(), table.key} and name not in odometry
            if not (may_be_time(name) or any(map(BOOKKEEPING.fullmatch, words_of(name))))
            if not (own and TRUTH_WORDS.search(name))
        ]
        if rest and not _is_odometry(table, ""):
            globs = _globs(rest, table.names)
            arguments += ["--observation", _spelled(table.file, globs)]
            angles += [glob for glob in globs if BEARINGS & {*words_of(glob)}]
            key = key or table.key
    arguments += ["--observation", "SENSOR_COLUMNS"] * ("--observation" not in arguments)
    arguments += ["--key", key] if key else []
    arguments += ["--angles", ",".join(angles)] if angles else []
    return arguments + [word for motion in motions for word in ("--motion", motion)]

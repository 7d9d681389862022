"""From the values that `--motion` names, in one source or several, to a layout's kind of motion."""

from collections.abc import Sequence
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import AXES, POSE_WIDTHS
from kbr_filter.geometry.states import PLANAR, SPATIAL
from kbr_filter.logs.roles import is_inertial_or_magnetic, pose_role, velocity_role

BY_COUNT = {2: ("vx", "wz"), 3: PLANAR, 7: SPATIAL}


class Value(NamedTuple):
    """A column or a field of a file or a topic. Its `role` is empty until something tells it."""

    source: str
    label: str
    role: str = ""


def _unnamed_roles(labels: list[str]) -> Sequence[str]:
    """By their names where these are plain, and else by their count."""
    if sorted(labels) == sorted(AXES[3:]):
        return labels
    if sensed := [label for label in labels if is_inertial_or_magnetic(label)]:
        raise KbrError(
            f"--motion: {sensed[0]} is named as an accelerometer's or a magnetometer's, which is "
            "no odometry; give it as an --observation, or say what it is, as in vx=A,wz=B "
            "or, for a whole IMU, ax=A,ay=B,az=C,wx=D,wy=E,wz=F"
        )
    velocities = [velocity_role(label) for label in labels]
    if all(velocities) and (len(set(velocities)) > 1 or velocities == ["wz"]):
        return velocities
    others = [label for label, role in zip(labels, velocities, strict=True) if not role]
    if len(labels) in BY_COUNT or len(others) not in POSE_WIDTHS.values():
        others, velocities = labels, [""] * len(labels)
    if len(others) not in BY_COUNT:
        raise KbrError(
            f"the motion {','.join(labels)} has {len(labels)} value(s), but needs 2 (speed, turn "
            "rate), 3 (x, y, yaw) or 7 (x, y, z, qx, qy, qz, qw); or name body velocities, as in "
            "vx=A,vy=B,wz=C"
        )
    usual, named = BY_COUNT[len(others)], [pose_role(label)[1] for label in others]
    rest = iter(named if sorted(named) == sorted(usual) else usual)
    return [role or next(rest) for role in velocities]


def _with_roles(values: list[Value]) -> list[Value]:
    for value in values:
        if value.role not in ("", *AXES, *SPATIAL, "yaw"):
            raise KbrError(
                f"--motion: {value.role!r} is neither a body velocity or a force "
                f"({', '.join(AXES)}) "
                "nor a part of a pose"
            )
    named = [value.role for value in values if value.role]
    if twice := [role for role in named if named.count(role) > 1]:
        raise KbrError(f"--motion: {twice[0]} is named twice")
    unnamed = [value.label for value in values if not value.role]
    roles = iter(_unnamed_roles(unnamed) if unnamed else ())
    return [value._replace(role=value.role or next(roles)) for value in values]


def plan_motion(values: Sequence[Value]) -> tuple[str, list[list[Value]]]:
    """The kind, and the values in its order: a pose first, then each source's velocities.

    Of two sources for one velocity a gyro is taken, and else the later one.
    """
    sources = [_with_roles(list(own)) for _, own in groupby(values, attrgetter("source"))]
    sources.sort(key=lambda own: all(value.role.startswith(("w", "a")) for value in own))
    every = [value for own in sources for value in own]
    pose = [value for value in every if value.role not in AXES]
    latest = {value.role: value for value in every}
    velocities = [value for value in every if value not in pose and latest[value.role] is value]
    kinds = [value.role for value in velocities]
    parts = [list(own) for _, own in groupby(velocities, attrgetter("source"))]
    if pose:
        order = PLANAR if len(pose) == len(PLANAR) else SPATIAL
        is_whole = sorted(value.role for value in pose) == sorted(order)
        if not is_whole or len({value.source for value in pose}) > 1:
            raise KbrError(
                "--motion: an odometry pose is x, y, yaw or x, y, z, qx, qy, qz, qw, from one "
                f"source, and not {', '.join(value.role for value in pose)}"
            )
        kinds.insert(0, "planar" if order == PLANAR else "spatial")
        parts.insert(0, [latest[role] for role in order])
    return "twist" if kinds == ["vx", "wz"] else ",".join(kinds) or "none", parts

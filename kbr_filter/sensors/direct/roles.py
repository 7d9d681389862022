"""Which part of the state each channel of a message measures, and how that is linear.

A reading is a matrix times 18 *features*: the position, the rotation matrix by rows, and the body's
linear and angular velocity. A lever arm, a mount and another fixed frame only change that matrix.
"""

import re
from collections.abc import Sequence

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import VELOCITIES
from kbr_filter.geometry import se3
from kbr_filter.geometry.geodesy import GEODETIC
from kbr_filter.geometry.se3 import Floats
from kbr_filter.inference.spaces import QUATERNION_NAMES, StateSpace

POSITION, ATTITUDE, LINEAR, ANGULAR, FEATURES = 0, 3, 12, 15, 18
ENTRIES = tuple(f"r{at}" for at in range(9))
NAMES = ("x", "y", "z", *ENTRIES, *VELOCITIES)
# Patterns of a message's fields, and their roles.
OF_FIELDS = {
    r"(latitude|longitude|altitude|yaw|q?[xyz]|qw)": r"\1",
    r"(?:.*\.)?(?:position|point|translation)\.([xyz])": r"\1",
    r"(?:pose\.|transform\.)*(?:orientation|rotation)\[(\d)\]": r"r\1",
    r"(?:twist\.)*linear\.([xyz])": r"v\1",
    r"(?:twist\.)*angular\.([xyz])": r"w\1",
}
OF_COLUMNS = {
    r"(.*\W|.*_)?lat(itude)?": "latitude",
    r"(.*\W|.*_)?(lon(g|gitude)?|lng)": "longitude",
    r"(.*\W|.*_)?(alt(itude)?|height)": "altitude",
}


def is_a_pose(space: StateSpace) -> bool:
    """Whether the state is a position, perhaps with a heading or an attitude, and no more."""
    turns = 3 if space.quaternion else space.heading is not None
    return space.has_position and space.tangent_dim == len(space.position) + turns


def roles_of(labels: Sequence[str], patterns: dict[str, str], space: StateSpace) -> list[str]:
    """Empty unless every channel has a role, and the state has something of that."""
    roles = []
    for label in labels:
        found = ((re.fullmatch(pattern, label.lower()), role) for pattern, role in patterns.items())
        roles.append(next((match.expand(role) for match, role in found if match), ""))
    given = set(roles)
    is_whole = given.isdisjoint(QUATERNION_NAMES) or given >= {*QUATERNION_NAMES}
    is_whole &= given.isdisjoint(GEODETIC) or {*GEODETIC[:2]} <= given <= {*GEODETIC}
    is_known = "" not in given and len(given) == len(roles) and is_whole
    return roles if is_known and is_a_pose(space) and len(used_rows(roles, space)) else []


def features_of(roles: Sequence[str]) -> list[int]:
    """Those that `as_features` gives."""
    if GEODETIC[0] in roles:
        return [*range(len(roles))]
    own = [NAMES.index(role) for role in roles if role in NAMES]
    return own + [*range(ATTITUDE, LINEAR)] * ("qw" in roles) + [3, 6] * ("yaw" in roles)


def as_features(roles: Sequence[str], values: Array) -> Array:
    """Of readings (..., channels) that are no fixes."""
    parts = [values[..., [role in NAMES for role in roles]]]
    if "qw" in roles:
        quaternions = values[..., [*map(roles.index, QUATERNION_NAMES)]]
        poses = np.concatenate([0 * quaternions[..., :3], quaternions], axis=-1)
        parts.append(se3.matrix(poses).reshape(*values.shape[:-1], 9))
    if "yaw" in roles:
        yaws = values[..., [roles.index("yaw")]]
        parts += [np.cos(yaws), np.sin(yaws)]
    return np.concatenate(parts, axis=-1)


def used_rows(roles: Sequence[str], space: StateSpace) -> Array:
    """Among `features_of`, those that this state can be compared with."""
    known = [*range(len(space.position))]
    if space.quaternion:
        known += range(ATTITUDE, FEATURES)
    elif space.heading is not None:
        known += [3, 6, LINEAR, LINEAR + 1, FEATURES - 1]
    return np.flatnonzero(np.isin(features_of(roles), known))


def at_mount(mount: Floats) -> Array:
    """From the body's features to those of a frame that has this pose (7,) on it."""
    arm, turn, matrix = np.array(mount[:3]), se3.matrix(mount), np.eye(FEATURES)
    matrix[:ATTITUDE, ATTITUDE:LINEAR] = np.kron(np.eye(3), arm)
    matrix[ATTITUDE:LINEAR, ATTITUDE:LINEAR] = np.kron(np.eye(3), turn.T)
    matrix[LINEAR:, LINEAR:] = np.kron(np.eye(2), turn.T)
    matrix[LINEAR:ANGULAR, ANGULAR:] = -turn.T @ se3.skew(arm[None])[0]
    return matrix


def in_frame(turn: Array) -> Array:
    """From features to those in a fixed frame, into which `turn` (3, 3) rotates."""
    matrix = np.eye(FEATURES)
    matrix[:ATTITUDE, :ATTITUDE], matrix[ATTITUDE:LINEAR, ATTITUDE:LINEAR] = (
        turn,
        np.kron(turn, np.eye(3)),
    )
    return matrix

"""Poses and satellite fixes as the coordinates of a state."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array
from kbr_filter.geometry.states import PLANAR, SPATIAL

# Motion is planar while its height varies by less than this share of its extent (within these
# bounds in metres), and the body tilts by less than this angle.
PLANAR_SHARE, PLANAR_HEIGHTS, PLANAR_TILT = 0.05, (0.01, 0.5), 0.2
# WGS 84: the equator's radius in metres, and the square of the eccentricity.
RADIUS, ECCENTRICITY_SQUARED = 6_378_137.0, 6.694_379_990_14e-3


def _is_level(poses: Array) -> bool:
    low, high = np.percentile(poses[:, :3], [1, 99], axis=0)
    allowed = np.clip(PLANAR_SHARE * np.hypot(*(high - low)[:2]), *PLANAR_HEIGHTS)
    upright = Rotation.from_quat(poses[:, 3:]).apply([0.0, 0.0, 1.0])[:, 2]
    return bool(high[2] - low[2] <= allowed and np.percentile(upright, 2) > np.cos(PLANAR_TILT))


def smallest_state(poses: Array, has_rotation: bool) -> tuple[str, ...]:
    """The fewest coordinates that describe these poses (n, 7)."""
    is_tracked = (
        np.isfinite(poses).all(axis=1) & poses[:, :3].any(axis=1) & poses[:, 3:].any(axis=1)
    )
    is_level = not is_tracked.any() or _is_level(poses[is_tracked])
    if has_rotation:
        return PLANAR if is_level else SPATIAL
    return SPATIAL[:2] if is_level else SPATIAL[:3]


def _earth_centred(fixes: Array) -> Array:
    latitude, longitude, height = np.radians(fixes[:, 0]), np.radians(fixes[:, 1]), fixes[:, 2]
    normal = RADIUS / np.sqrt(1 - ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    across = (normal + height) * np.cos(latitude)
    up = (normal * (1 - ECCENTRICITY_SQUARED) + height) * np.sin(latitude)
    return np.column_stack([across * np.cos(longitude), across * np.sin(longitude), up])


def is_fix(fixes: Array) -> Array:
    """Of rows of latitude, longitude and altitude. A receiver without a fix sends zeros."""
    return (np.abs(fixes[:, :2]) <= [90, 360]).all(axis=1) & fixes[:, :2].any(axis=1)


def origin_of(fixes: Array) -> list[float] | None:
    first = np.nan_to_num(fixes[is_fix(fixes)][:1])
    return first[0].tolist() if len(first) else None


def east_north_up(fixes: Array, origin: Sequence[float]) -> Array:
    """Metres from the origin, along the plane that touches the earth there; NaN without a fix."""
    known = np.where(is_fix(fixes)[:, None], fixes, np.nan)
    known[:, 2] = np.where(np.isfinite(known[:, 2]), known[:, 2], origin[2])
    axes = Rotation.from_euler("ZX", [90 + origin[1], 90 - origin[0]], degrees=True).as_matrix()
    return (_earth_centred(known) - _earth_centred(np.array([origin]))) @ axes

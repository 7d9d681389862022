"""Poses as the coordinates of a state."""

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array
from kbr_filter.geometry.states import PLANAR, SPATIAL

# Motion is planar while its height varies by less than this share of its extent (within these
# bounds in metres), and the body tilts by less than this angle.
PLANAR_SHARE, PLANAR_HEIGHTS, PLANAR_TILT = 0.05, (0.01, 0.5), 0.2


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

"""A scan without the people, vehicles or dust that hide the map.

They stand in front of the rest.
"""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.sensors.cloud.icp import residuals
from kbr_filter.sensors.cloud.planes import Planes
from kbr_filter.sensors.cloud.scans import Scan, balanced

# A background has at least so many points, of which this share is near a surface.
FEWEST_BEHIND, LEAST_NEAR = 12, 0.7


def background(scan: Scan, reach: float) -> Scan | None:
    """What lies beyond the `reach`, and the ground."""
    is_far = np.linalg.norm(scan.points, axis=1) >= reach
    kept = is_far | ~scan.is_upright
    return balanced(scan.points[kept], is_far[kept]) if is_far.sum() >= FEWEST_BEHIND else None


def usual_reach(scan: Scan) -> float:
    """Well beyond most upright things."""
    ranges = np.linalg.norm(scan.points[scan.is_upright], axis=1)
    return 3 * float(np.median(ranges)) if len(ranges) else np.inf


def clutter_reach(planes: Planes, scan: Scan, pose: Array) -> float:
    """From where on the points are near surfaces. The ground fits anywhere, and has no say."""
    rows, ranges = residuals(planes, scan.points, pose, 1), np.linalg.norm(scan.points, axis=1)
    is_near = np.isfinite(rows[:, 7]) & (np.abs(rows[:, 6]) < 1)
    voters = np.flatnonzero(scan.is_upright | ~is_near | (np.abs(rows[:, 2]) < 0.7))
    order = voters[np.argsort(-ranges[voters])]
    votes = np.cumsum(is_near[order] - LEAST_NEAR)
    return float(ranges[order[votes.argmax()]]) if votes.max(initial=0) > 0 else np.inf

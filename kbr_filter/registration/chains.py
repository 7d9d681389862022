"""Poses in a place that the map lacks: a chain of matches from one known pose to the next."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.registration.pose_graph import Group

# A chain must meet the known pose within so many metres and radians, and so many more for each
# metre of its way, up to a way of LONGEST_CREDIT.
CLOSURE, CLOSURE_PER_METRE, LONGEST_CREDIT = np.array([0.1, 0.03]), np.array([0.01, 0.001]), 40.0
# Given some rows and the first one's pose, it gives all their poses; NaN where no match leads on.
Chain = Callable[[Array, Array], Array]


def _closed(group: Group, poses: Array, end: Array, cell: float) -> Array:
    """With the miss at the `end` spread along the way; NaN if that is too large."""
    units = np.where(np.arange(group.STEP) < group.PLACE, cell or 1.0, 1.0)
    steps = np.abs(group.minus(poses[1:], poses[:-1])) * units
    way, miss = np.cumsum(np.r_[0, steps.sum(axis=1) + 1e-9]), group.minus(end, poses[-1]) * units
    sizes = np.array([np.linalg.norm(each) for each in np.split(miss, [group.PLACE])])
    if not (sizes <= CLOSURE + CLOSURE_PER_METRE * min(way[-1], LONGEST_CREDIT) + [cell, 0]).all():
        return np.full(poses.shape, np.nan)
    from_end = group.compose(end, group.between(poses[-1], poses))
    return group.plus(poses, group.minus(from_end, poses) * (way / way[-1])[:, None])


def bridged(group: Group, poses: Array, logs: Array, chain: Chain, cell: float = 0.0) -> Array:
    """The poses with their gaps filled, where a chain closes.

    They are in metres, or else in a coarse map's cells, of which a chain may miss by one more.
    """
    poses, known = poses.copy(), np.flatnonzero(np.isfinite(poses[:, 0]))
    for first, last in pairwise(known):
        if last - first > 1 and logs[first] == logs[last]:
            found = chain(np.arange(first, last + 1), poses[first])
            poses[first + 1 : last] = _closed(group, found, poses[last], cell)[1:-1]
    return poses

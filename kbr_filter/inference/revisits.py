"""Comparing each reading with that of another pass over the same place."""

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.base.arrays import Array
from kbr_filter.inference.spaces import StateSpace

# Another pass is at least this many samples away in the log.
OTHER_PASS = 30
# Readings that differ by this share of the usual difference have nothing in common.
UNRELATED = 0.8


def nearest_apart(points: Array, rows: Array) -> Array:
    """For each point, the nearest one whose place among the `rows` is on another pass."""
    near = cKDTree(points).query(points, min(2 * OTHER_PASS + 2, len(points)))[1]
    is_other = np.abs(rows[near] - rows[:, None]) > OTHER_PASS
    return near[np.arange(len(points)), is_other.argmax(axis=1)]


def place_points(space: StateSpace, states: Array) -> Array:
    """The states as points, in which a radian counts as much as the area's spread."""
    scales = np.ones(space.tangent_dim)
    scales[space.to_tangent(space.plain)] = states[:, space.plain].std(axis=0) + 1e-9
    if space.has_position:
        scales[space.error_axes] = scales[space.error_axes].max()
    return space.embed(states, scales)


def on_another_pass(space: StateSpace, states: Array) -> Array:
    """`nearest_apart` for states in order of time."""
    return nearest_apart(place_points(space, states), np.arange(len(states)))


def mean_square_difference(values: Array, others: Array) -> float:
    """Of each row from its row among `others`; NaN if none shows."""
    squares = (values - values[others]) ** 2
    return float(np.nanmean(squares)) if np.isfinite(squares).any() else np.nan

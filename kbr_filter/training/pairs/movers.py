"""Finds the landmarks that move, such as other robots, among those that a sensor names.

A fixed landmark reads alike on every pass over a place. That is asked only of a quantity, such as
the range, for which most landmarks show it.
"""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.inference.revisits import nearest_apart, place_points
from kbr_filter.inference.spaces import StateSpace

# The id in `range_7`, `range[7]` or `anchors[id=7].range`.
ID = re.compile(r"\[[^\]]*\]|\d+")
FEWEST_LANDMARKS, FEWEST_VALUES, PROBES = 4, 80, 1000
# The usual square difference between passes, as a share of the channel's variance.
STEADY, MOVING = 0.15, 0.5
# A landmark that no other pass came near differs as much, but not this much more by the metre.
STEEPER = 1.5


def _unsteadiness(places: Array, column: Array) -> tuple[float, float] | None:
    rows = np.flatnonzero(np.isfinite(column))
    rows = rows[:: len(rows) // PROBES + 1]
    if len(rows) < FEWEST_VALUES or not (variance := column[rows].var()):
        return None
    points = places[rows]
    others = nearest_apart(points, np.arange(len(rows)))
    differences = np.abs(column[rows] - column[rows[others]])
    slopes = differences / (np.linalg.norm(points - points[others], axis=1) + 1e-9)
    return float(np.median(differences) ** 2 / variance), float(np.percentile(slopes, 80))


def moving_channels(
    space: StateSpace, states: Array, readings: Array, names: Sequence[str], angles: Sequence[int]
) -> list[int]:
    """Of one sensor's `readings` (n, channels), all the channels of the ids that move."""
    quantities = defaultdict(list)
    for at, name in enumerate(names):
        if at not in angles and ID.search(name):
            quantities[ID.sub("*", name)].append(at)
    moving, places = set(), place_points(space, states)
    for channels in (each for each in quantities.values() if len(each) >= FEWEST_LANDMARKS):
        judged = {at: own for at in channels if (own := _unsteadiness(places, readings[:, at]))}
        if len(judged) >= FEWEST_LANDMARKS:
            share, slope = np.median(list(judged.values()), axis=0)
            moving |= {
                tuple(ID.findall(names[at]))
                for at, own in judged.items()
                if share < STEADY and own[0] > MOVING and own[1] > STEEPER * slope
            }
    return [at for at, name in enumerate(names) if tuple(ID.findall(name)) in moving]

"""Samples of the truth that cannot be true: frozen ones, those at the origin, and jumps.

Each shows in a step that is far longer than the robot's pace around it allows. A robot that
really stands, or really passes the origin, leaves without one. A quick move that is real goes on
in the next step, or shows in the odometry or the readings.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import Sensor
from kbr_filter.data.measurements import Observations
from kbr_filter.inference.spaces import StateSpace, wrap
from kbr_filter.motion.resets import TURN_METRES

# A step's pace is the median of so many moving steps around it.
PACE_STEPS = 11
# In paces: the step that catches up after a freeze, and a jump.
CATCH_UP, JUMP = 2.5, 6.0
# A jump is at least so many metres. A state that is no place counts as this many metres across.
SHORTEST_JUMP, NOMINAL_METRES = 0.15, 3.0
# Two jumps that undo each other enclose a detour, of at most this share of the log.
LONGEST_DETOUR = 0.2
# The last pose is frozen if odometry went on for so many paces.
UNSEEN_PACES = 10.0
FEWEST_SAMPLES = 2 * PACE_STEPS
# A move is real if so many channels jump within so many steps of it.
MOST_CHANNELS, READING_LAG = 64, 3


class Faults(NamedTuple):
    """Masks over the samples, which do not overlap."""

    frozen: Array
    at_origin: Array
    jumped: Array


def _in_metres(space: StateSpace, states: Array, steps: Array) -> Array:
    if space.has_position:
        units = np.zeros(space.tangent_dim)
        units[space.to_tangent(space.position)] = 1.0
    else:
        extents = np.ptp(states[:, space.scalars], axis=0) + 1e-300
        units = np.append(NOMINAL_METRES / extents, np.zeros(space.tangent_dim - len(extents)))
    units[space.turning_axes] = TURN_METRES
    return steps * units


def _paces(ways: Array, seconds: Array) -> Array:
    """How long each step could be expected to be."""
    moving = np.flatnonzero(ways > 0)
    usual = np.median(seconds[seconds > 0]) if (seconds > 0).any() else 1.0
    local = median_filter(ways[moving], PACE_STEPS, mode="mirror")
    local = np.maximum(local, np.median(ways[moving]))
    return np.interp(np.arange(len(ways)), moving, local) * np.maximum(seconds / usual, 1.0)


def _carried_on(steps: Array, ways: Array) -> Array:
    """How far the step before or after each one goes the same way, as in a real, quick move."""
    shared = np.einsum("ij,ij->i", steps[1:], steps[:-1])
    return np.maximum(np.r_[shared, 0.0], np.r_[0.0, shared]) / np.maximum(ways, 1e-300)


def _stretches(mask: Array) -> Array:
    """(n, 2): where each run of True starts, and one past its end."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def repeats_of_a_slow_truth(space: StateSpace, states: Array) -> Array:
    """The copies of a truth that is slower than its rows, and is held until its next sample."""
    changes = (states[1:] != states[:-1]).any(axis=1)
    holds = np.diff(np.flatnonzero(changes))
    is_held = space.has_position and len(holds) >= FEWEST_SAMPLES and np.mean(holds > 1) > 0.9
    return np.append(False, ~changes & is_held)


def sudden_readings(observations: Observations, sensors: Sequence[Sensor]) -> Array:
    """In place of odometry: a long way at the steps around which the readings jump, and else 0."""
    values = np.ma.masked_invalid(observations.comparable(sensors, MOST_CHANNELS)[0])
    if not values.size:
        return np.zeros(len(observations))
    changes = (np.ma.abs(values[1:] - values[:-1]) / values.std(axis=0)).mean(axis=1)
    if not changes.count():
        return np.zeros(len(values))
    is_sudden = (changes > JUMP * np.ma.median(changes)).filled(False)
    return NOMINAL_METRES * 1e3 * maximum_filter1d(np.r_[False, is_sudden], 2 * READING_LAG + 1)


def _detours(jumps: Array, steps: Array, paces: Array, turning: list[int]) -> Array:
    marked, covered = np.zeros(len(steps) + 1, bool), np.cumsum(paces)
    pending = np.flatnonzero(jumps)
    while len(pending):
        out, pending = pending[0], pending[1:]
        later = pending[:PACE_STEPS][pending[:PACE_STEPS] - out <= LONGEST_DETOUR * len(steps)]
        size = np.linalg.norm(steps[out])
        slack = np.minimum(0.3 * size + covered[later] - covered[out], 0.7 * size)
        left = steps[later] + steps[out]
        left[:, turning] = TURN_METRES * wrap(left[:, turning] / TURN_METRES)
        undoing = later[np.linalg.norm(left, axis=1) < slack]
        back = undoing[0] if len(undoing) else out + 1
        marked[out + 1 : back + 1] = True
        pending = pending[pending > back] if len(undoing) else pending
    return marked


def find_faults(space: StateSpace, seconds: Array, states: Array, travel: Array) -> Faults:
    """`seconds` and odometry's `travel` in metres, which may be NaN, are between the `states`."""
    frozen, at_origin = np.zeros((2, len(states)), bool)
    repeats = (states[1:] == states[:-1]).all(axis=1)
    steps = _in_metres(space, states, space.minus(states[1:], states[:-1])) * ~repeats[:, None]
    ways = np.linalg.norm(steps, axis=1)
    if np.count_nonzero(ways) < FEWEST_SAMPLES:
        return Faults(frozen, at_origin, frozen)
    paces = np.maximum(_paces(ways, seconds), _carried_on(steps, ways))
    is_sudden = np.r_[False, (ways > CATCH_UP * paces) & ~(travel > ways / 2), False]
    if len(space.position) > 1:
        for start, end in _stretches(np.count_nonzero(states[:, space.position], axis=1) == 0):
            at_origin[start:end] = is_sudden[start] or is_sudden[end]
    for start, end in _stretches(repeats):
        is_unseen = end == len(ways) and np.nansum(travel[start:]) > UNSEEN_PACES * paces[start]
        frozen[start + 1 : end + 1] = (is_sudden[end + 1] or is_unseen) and not at_origin[end]
    known = ~(frozen | at_origin)
    jumps = (
        is_sudden[1:-1] & (ways > JUMP * paces) & (ways > SHORTEST_JUMP) & known[1:] & known[:-1]
    )
    return Faults(frozen, at_origin, _detours(jumps, steps, paces, space.turning_axes) & known)

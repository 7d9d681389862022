"""The offset between the truth's clock and the sensors', where the log shows it clearly.

Odometry shows it best: at the right offset it explains the truth's motion. The readings show it
where the robot passes a place in different ways, and can overrule odometry. Alone they prove
nothing, since a sensor may lead or lag the state by nature; the arrival times must then agree.
"""

from collections.abc import Callable, Collection, Sequence
from functools import cache
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import Layout
from kbr_filter.data.measurements import Observations
from kbr_filter.inference.revisits import mean_square_difference, on_another_pass
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.logs.motion_fit import unexplained
from kbr_filter.motion.odometry import body_increments
from kbr_filter.motion.resets import TURN_METRES

# Seconds around each likely offset, tried first; the best is then refined so many times.
TRIED, REFINEMENTS = (-2.0, -1.0, -0.5, -0.2, 0.0, 0.2, 0.5, 1.0, 2.0), 6
# An offset is clear if it leaves less than this share of the misfit.
CLEAR_BY_ODOMETRY, CLEAR_BY_READINGS = 0.5, 0.6
# A robot follows commanded speeds up to so many seconds late, so such an offset must be clearer.
COMMAND_LAG, CLEAR_BY_COMMANDS = 0.45, 0.3
# The readings overrule odometry if its offset makes them this much less consistent.
OVERRULING = 1.1
SMALLEST_OFFSET, WINDOW_SECONDS = 0.04, 0.3
FEWEST_STEPS, PROBES, MOST_CHANNELS = 100, 1200, 64

# The states at these steps, were this many seconds added to the truth's stamps.
StatesAt = Callable[[Array, float], Array]
Misfit = Callable[[float], float]


def _spread_out(rows: Array) -> Array:
    return rows[:: len(rows) // PROBES + 1]


def _moves(
    space: StateSpace, states_at: StatesAt, ends: tuple[Array, Array], offset: float
) -> Array:
    starts, stops = (states_at(rows, offset)[:, space.canonical_order] for rows in ends)
    known = np.isfinite(starts + stops).all(axis=1)
    moves = np.full((len(known), space.tangent_dim), np.nan)
    moves[known] = body_increments(space.canonical, starts[known], stops[known])
    moves[:, space.turning_axes] *= TURN_METRES
    return moves


def _odometry_misfit(space: StateSpace, t: Array, increments: Array, states_at: StatesAt) -> Misfit:
    lag = int(np.clip(WINDOW_SECONDS / max(np.median(np.diff(t)), 1e-6), 1, len(t) // 10))
    columns = [np.nan_to_num(increments), np.diff(t, prepend=t[0]), np.isnan(increments[:, 0])]
    totals = np.cumsum(np.column_stack(columns), axis=0)
    sums = totals[lag:] - totals[:-lag]
    rows = _spread_out(np.flatnonzero((sums[:, -1] == 0) & (sums[:, -2] > 0)))

    @cache
    def misfit(offset: float) -> float:
        moves = _moves(space, states_at, (rows, rows + lag), offset)
        known = np.isfinite(moves[:, 0])
        is_enough = known.sum() >= max(FEWEST_STEPS // 2, len(rows) // 4)
        return unexplained(moves[known], sums[rows[known], :-1]) if is_enough else np.inf

    return misfit


def readings_misfit(
    layout: Layout, observations: Any, states_at: StatesAt, sensors: Collection[int] | None = None
) -> Misfit:
    """How unlike the readings of those `sensors`, or of all, are on different passes."""
    every = Observations.join([observations])
    readings, wraps = every.comparable(layout.sensors, MOST_CHANNELS, sensors)
    if not len(wraps):
        return lambda _: np.inf
    rows = _spread_out(np.flatnonzero(np.isfinite(readings).any(axis=1)))
    values = np.ma.masked_invalid(readings[rows])
    values = np.ma.hstack(
        [values[:, ~wraps], np.ma.cos(values[:, wraps]), np.ma.sin(values[:, wraps])]
    )
    values = ((values - values.mean(axis=0)) / values.std(axis=0)).filled(np.nan)

    @cache
    def misfit(offset: float) -> float:
        states = states_at(rows, offset)
        known = np.isfinite(states).all(axis=1)
        if known.sum() < max(FEWEST_STEPS, len(rows) // 4):
            return np.inf
        others = on_another_pass(layout.space, states[known])
        difference = mean_square_difference(values[known], others)
        return difference if difference > 0 else np.inf

    return misfit


def _best(misfit: Misfit, centres: Sequence[float], hope: float) -> float:
    """The search stops at the first offsets unless one of them is below `hope`."""
    best = min((centre + each for centre in centres for each in TRIED), key=misfit)
    for stride in 0.25 / 2.0 ** np.arange(REFINEMENTS) if misfit(best) < hope else ():
        best = min((best, best - stride, best + stride), key=misfit)
    return float(best)


def clear_offset(misfit: Misfit, t: Array) -> float:
    """The offset that the readings' `misfit` clearly prefers to none; else 0."""
    found = _best(misfit, [0.0], (1 + CLEAR_BY_READINGS) / 2 * misfit(0.0))
    is_clear = misfit(found) < CLEAR_BY_READINGS * min(misfit(0.0), 1.0)
    return found if is_clear and abs(found) >= max(SMALLEST_OFFSET, _within_a_step(t)) else 0.0


def _within_a_step(t: Array) -> float:
    """A velocity or a reading may stand for any moment since the step before."""
    return 0.75 * float(np.median(np.diff(t)))


def far_offset(t: Array, travel: Array, truth_t: Array, truth_travel: Array) -> float:
    """Where two cumulative ways match best, however far apart their clocks are."""
    stride = max(WINDOW_SECONDS, np.ptp(t) / 1e5, np.ptp(truth_t) / 1e5)
    own, other = (
        np.diff(np.interp(np.arange(times[0], times[-1] + 2 * stride, stride), times, way))
        for times, way in ((t, travel), (truth_t, truth_travel))
    )
    if min(len(own), len(other)) < 2:
        return 0.0
    # By hand, as scipy.signal takes half a second to import.
    size = len(own) + len(other) - 1
    first, second = (np.fft.rfft(each - each.mean(), size) for each in (own, other[::-1]))
    shift = np.argmax(np.fft.irfft(first * second, size)) - len(other) + 1
    return float(t[0] - truth_t[0] + shift * stride)


def estimate_offset(
    layout: Layout,
    t: Array,
    observations: Array,
    increments: Array,
    states_at: StatesAt,
    usual: float,
    hints: Sequence[float],
) -> float:
    """The seconds to add to the truth's stamps: `usual`, unless another is clearly better.

    `hints` are offsets that arrival times or odometry suggest.
    """
    if len(t) < FEWEST_STEPS or not (
        increments.shape[1] or any(abs(each) >= SMALLEST_OFFSET for each in hints)
    ):
        return usual
    by_readings = misfit = readings_misfit(layout, observations, states_at)
    clear, smallest = CLEAR_BY_READINGS, SMALLEST_OFFSET
    if increments.shape[1]:
        misfit, clear = _odometry_misfit(layout.space, t, increments, states_at), CLEAR_BY_ODOMETRY
    if not layout.motion_form.pose:
        smallest = max(smallest, _within_a_step(t))
    best, least = usual, misfit(usual)
    # A route that repeats fits at many offsets, so a far one must clearly beat the near ones.
    for centres in (sorted({usual, 0.0}), *([hint] for hint in hints if abs(hint - usual) > 1)):
        found = _best(misfit, centres, (1 + clear) / 2 * least)
        if misfit(found) < clear * min(least, 1.0):
            best, least = found, misfit(found)
    if increments.shape[1] and not layout.motion_form.pose and -COMMAND_LAG < best < 0:
        best = best if least < CLEAR_BY_COMMANDS * misfit(usual) else usual
    is_shown = increments.shape[1] or any(abs(best - hint) < abs(hint) / 2 for hint in hints)
    if (
        not is_shown
        or abs(best - usual) < smallest
        or by_readings(best) > OVERRULING * by_readings(usual)
    ):
        return usual
    if not layout.may_be_located:
        # The readings would add the system's own lag, which arrival times do not hold.
        best = min(hints, key=lambda hint: abs(best - hint))
    return 0.0 if abs(best) < smallest else best

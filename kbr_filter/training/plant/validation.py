"""Runs a plant's three filters on held-out pieces: to check the rule, to calibrate, to report."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from kbr_filter.base.arrays import Array
from kbr_filter.filters.calibration import Calibration
from kbr_filter.filters.paper.factorised import Factorised, rule_on_errors
from kbr_filter.filters.paper.pairs import Rule
from kbr_filter.filters.plant.chart import Chart
from kbr_filter.filters.plant.fusion import Fusion
from kbr_filter.filters.plant.reader import Reading
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.model.config import Config
from kbr_filter.model.model import FILTERS
from kbr_filter.sensors.kinds import PlainKernel
from kbr_filter.training.plant.series import Series
from kbr_filter.training.plant.transition import HeldOut, Transition, tracks
from kbr_filter.training.summary.figures import block_errors, forecast_of, scores_of
from kbr_filter.training.tuning.calibration import calibrate, initial_spread, mahalanobis_squares
from kbr_filter.training.tuning.local import RULE_MARGIN
from kbr_filter.training.tuning.validation import Outcome

# The three filters are compared on so many steps, over the values in a track.
COMPARED_STEPS, FEWEST_STEPS = 6000, 40
# The 95% band holds this share of the held-out steps. A fold's model lacks a fifth of the logs, and
# so often has to extrapolate where the final one does not.
COVERAGE = 0.9
# Their sizes count as much as the filter's own once they have crossed their median so often.
CROSSINGS = 100
# A model is weak, and poor, if its error is over these shares of a blind guess's.
WEAK_SHARE, POOR_SHARE = 0.6, 0.9


class Validation(NamedTuple):
    rule: Rule | None
    calibrations: tuple[Calibration, ...]
    initial_spread: Array
    summary: dict[str, Any]


def _filtered(fusion: Fusion, readings: Reading) -> tuple[Array, Array]:
    """The points and their covariances, as the belief gives them."""
    e, found = fusion.dynamics.width, list(tracks(fusion, readings))
    covariances = np.array([each.covariance[..., :e, :e] for each in found])
    means = np.array([each.mean[..., :e] for each in found])
    return means, covariances


def _outcome(
    series: Series, means: Array, covariances: Array, points: Array, novelty: Array
) -> Outcome:
    """Of one replay, up to its last true state."""
    chart, known = series.chart, np.isfinite(points[:, 0])
    known = known[: (count := np.flatnonzero(known).max(initial=0) + 1)]
    moments = map(chart.moments, means[:count], covariances[:count])
    states, spreads = map(np.array, zip(*moments, strict=True))
    errors = np.full((count, chart.space.tangent_dim), np.nan)
    truth = np.array([*map(chart.state, points[:count][known])]).reshape(-1, chart.space.dim)
    errors[known] = chart.space.minus(truth, states[known])
    intervals, lead = np.r_[np.inf, np.full(count - 1, series.period)], np.full((count, 1), np.inf)
    return Outcome(errors, spreads, novelty[:count, None], lead, intervals, known)


def _compared(series: Series, held_out: HeldOut, transition: Transition, kind: Any) -> Outcome:
    """The first steps of a piece of each fold, from nothing."""
    replays = np.unique(held_out.folds, return_index=True)[1]
    steps = max(COMPARED_STEPS // transition.dynamics.sensor.shape[1] // len(replays), FEWEST_STEPS)
    outcomes = []
    for at in replays:
        first = int(np.argmax(np.isfinite(held_out.points[:, at, 0])))
        rows = slice(first, first + steps), at
        fusion = kind(transition.of_folds(held_out.folds[at]))
        found = _filtered(fusion, Reading(*(each[rows] for each in held_out.readings)))
        outcomes.append(_outcome(series, *found, held_out.points[rows], held_out.novelty[rows]))
    return Outcome.join(outcomes)


def _spread(chart: Chart, points: Array) -> float:
    """The error of always guessing the middle."""
    points = points[np.isfinite(points[..., 0])]
    states = np.array([*map(chart.state, points[:: len(points) // 2000 + 1])])
    covariance = chart.space.moments(states, np.full(len(states), 1 / len(states)))[1]
    return float(np.sqrt(covariance.diagonal()[chart.space.error_axes].sum()))


def _gain(outcome: Outcome, space: StateSpace) -> float:
    """On the covariance. Errors that last are few, and then move it only part of the way."""
    axes, known = space.error_axes, outcome.scored
    errors, covariances = (
        outcome.errors[known][:, axes],
        outcome.covariances[known][:, axes][..., axes],
    )
    squares = mahalanobis_squares(errors, covariances + 1e-30 * np.eye(len(axes)))
    wanted = max(np.quantile(squares, COVERAGE) / chdtri(len(axes), 0.05), 1e-6)
    is_large = squares > np.median(squares)
    independent = np.count_nonzero(np.diff(is_large)) / CROSSINGS
    return float(wanted ** (independent / (independent + 1)))


def _rule(held_out: HeldOut, transition: Transition, config: Config) -> Rule:
    """It draws from what is new in each step's error."""
    errors = held_out.readings.state - held_out.points
    fresh = errors[1:] - transition.dynamics.errors.kept * errors[:-1]
    return rule_on_errors(config.rule, config.paper, fresh.reshape(-1, fresh.shape[-1]))


def _whole(series: Series, held_out: HeldOut, found: tuple[Array, Array]) -> list[Outcome]:
    parts = (each.swapaxes(0, 1) for each in (*found, held_out.points, held_out.novelty))
    return [_outcome(series, *each) for each in zip(*parts, strict=True)]


def _chosen_update(
    held_out: HeldOut, transition: Transition, config: Config
) -> tuple[Rule | None, tuple[Array, Array]]:
    """The rule, unless it does clearly worse than a Kalman update; and what that update gave."""
    dynamics, rule = transition.of_folds(held_out.folds), _rule(held_out, transition, config)
    options: list[Rule | None] = [rule] * (config.method != "local")
    options += [None] * (config.method != "paper")
    found = [
        _filtered(Fusion(dynamics, Factorised(each) if each else None), held_out.readings)
        for each in options
    ]
    losses = [np.nanmean(np.linalg.norm(means - held_out.points, axis=-1)) for means, _ in found]
    best = 0 if losses[0] <= RULE_MARGIN * losses[-1] else -1
    return options[best], found[best]


def validate(
    series: Series, held_out: HeldOut, transition: Transition, vectors: PlainKernel, config: Config
) -> Validation:
    # Only training waits for filterpy's import.
    from kbr_filter.filters.baselines.plant import FUSIONS

    chart, setting = series.chart, (series, held_out, transition)
    space, scales = chart.space, chart.scales
    rule, found = _chosen_update(held_out, transition, config)
    kinds = {"kbr": partial(Fusion, rule=Factorised(rule) if rule else None), **FUSIONS}
    compared = {name: _compared(*setting, kind) for name, kind in kinds.items()}
    outcomes = _whole(series, held_out, found)
    whole, spread = Outcome.join(outcomes), _spread(chart, held_out.points)
    share = float(np.sqrt(np.nanmean(whole.distances(space) ** 2))) / spread
    fitted = calibrate(whole, space, scales, [vectors], spread, False, 0 * scales)
    gain = np.full_like(fitted.gain, _gain(whole, space))
    fitted = replace(fitted, gain=gain, fading=0.0, floor=0 * gain)
    fitted = replace(
        fitted, tolerance=config.tolerance or fitted.tolerance, trusted=share < POOR_SHARE
    )
    cold = Outcome.join(outcomes[: len(outcomes) // 2]).distances(space)
    summary = {
        "samples": sum(int(np.isfinite(each.points[:, 0]).sum()) for each in series.stretches),
        "period": series.period,
        "features": series.inputs.readings + series.inputs.commands,
        "spread": spread,
        "blocks": block_errors(cold),
        "folds": len(np.unique(held_out.folds)),
        "validation": {
            name: scores_of(each, fitted, space, not fitted.trusted)
            for name, each in compared.items()
        },
        "forecast": forecast_of(whole, fitted, space, np.zeros(1)),
        "cause": "unexplained" if share > WEAK_SHARE else None,
    }
    return Validation(rule, (fitted,) * len(FILTERS), initial_spread(whole, scales), summary)

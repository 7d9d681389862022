"""What training found out about a model. `model/description.py` puts it into words."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.filters.calibration import Calibration
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.training.pairs.drives import correction_of
from kbr_filter.training.pairs.folds import is_one_pass, spread_and_gap
from kbr_filter.training.summary.causes import cause_of_errors
from kbr_filter.training.tuning.calibration import localised, widened_percentiles
from kbr_filter.training.tuning.trials import Candidate, Tuning
from kbr_filter.training.tuning.validation import Outcome

# A filter is poor if its median error is over this share of the area's spread, and over this
# many times the gap to the nearest training sample, so that thin coverage does not explain it.
POOR_SHARE, POOR_GAPS = 0.5, 3.0
# It is weak if it is lost on this share of the steps, or its median error is this share of that.
WEAK_LOST, WEAK_SHARE = 0.25, 0.25
# Results by place: cells along the area's longest side, and the fewest steps in one.
PLACE_CELLS, FEWEST_STEPS = 24, 3


def _on_shared_steps(candidates: dict[str, Candidate]) -> dict[str, Outcome]:
    """The baselines replay only the start of each fold."""
    folds = zip(*(each.outcomes for each in candidates.values()), strict=True)
    counts = [min(len(each.errors) for each in outcomes) for outcomes in folds]
    return {
        name: Outcome.join(list(map(Outcome.head, each.outcomes, counts)))
        for name, each in candidates.items()
    }


def _rms(values: Array) -> float | None:
    return float(np.sqrt(np.mean(values**2))) if len(values) else None


def _places(tuning: Tuning, outcomes: list[Outcome], is_bad: Array) -> dict[str, Any] | None:
    """For each cell of the area: its centre, median error, and share of bad steps."""
    space = tuning.corpus.space
    axes, whole = space.position[:2], Outcome.join(outcomes)
    parts = zip(tuning.folds, outcomes, strict=True)
    states = np.concatenate([fold.held_out.states[: len(each.errors)] for fold, each in parts])
    errors = whole.distances(space)
    # A search from nothing is no fault of the place where it happens to start.
    rows = np.flatnonzero(np.isfinite(errors) & _after_first_fix(whole, is_bad))
    if not (axes and len(rows)):
        return None
    points = states[rows][:, axes]
    size = np.ptp(points, axis=0).max() / PLACE_CELLS or 1.0
    cells = np.unique(points // size, axis=0, return_inverse=True)[1].ravel()
    full = [cells == cell for cell in np.flatnonzero(np.bincount(cells) >= FEWEST_STEPS)]
    if not full:
        return None
    return {
        "axes": [space.names[axis] for axis in axes],
        "centres": [points[inside].mean(axis=0).tolist() for inside in full],
        "errors": [float(np.median(errors[rows[inside]])) for inside in full],
        "lost": [float(is_bad[rows[inside]].mean()) for inside in full],
    }


def _after_first_fix(outcome: Outcome, is_bad: Array) -> Array:
    """In each stretch, the steps from its first good one on; all of them if there is none."""
    stretches = np.split(~is_bad, np.flatnonzero(np.isinf(outcome.intervals))[1:])
    return np.concatenate([np.arange(len(good)) >= np.argmax(good) for good in stretches])


def block_errors(distances: Array) -> list[float]:
    """The RMSE and the median on held-out blocks, by which two kinds of model are compared."""
    return [float(np.sqrt(np.nanmean(distances**2))), float(np.nanmedian(distances))]


def scores_of(
    outcome: Outcome, calibration: Calibration, space: StateSpace, poor: bool
) -> dict[str, Any]:
    known = np.isfinite(distances := outcome.distances(space))
    is_localised = localised(outcome, calibration, space) & known
    return {
        "rmse": _rms(distances[known]),
        "rmse_covered": _rms(distances[outcome.scored]),
        "rmse_localised": _rms(distances[is_localised]),
        "median": float(np.median(distances[known])),
        "lost": float(1 - is_localised[known].mean()),
        "tolerance": calibration.tolerance,
        "steps": len(distances),
        "poor": poor,
    }


def forecast_of(
    outcome: Outcome, calibration: Calibration, space: StateSpace, sigma: Array
) -> dict[str, Any]:
    """What to expect once the state is found, against a truth that is off by `sigma`."""
    errors, is_lost = outcome.distances(space), ~localised(outcome, calibration, space)
    is_bad = is_lost | (errors > calibration.tolerance)
    counted = np.isfinite(errors) & _after_first_fix(outcome, is_bad)
    found = errors[counted & ~is_lost]
    return {
        "lost": float(is_lost[counted].mean()) if counted.any() else 1.0,
        "errors": widened_percentiles(found, [50, 95], sigma).tolist() if len(found) else None,
    }


def summarise(
    tuning: Tuning, runs: int, candidates: dict[str, Candidate], calibrations: Sequence[Calibration]
) -> dict[str, Any]:
    corpus, (spread, gap) = tuning.corpus, spread_and_gap(tuning.corpus, tuning.folds)
    space, outcomes = corpus.space, candidates["kbr"].outcomes

    def is_poor(outcome: Outcome) -> bool:
        median = np.nanmedian(outcome.distances(space))
        return bool(median > max(POOR_SHARE * spread, POOR_GAPS * gap))

    shared = zip(_on_shared_steps(candidates).items(), calibrations, strict=True)
    validation = {
        name: scores_of(
            outcome, calibration, space, is_poor(Outcome.join(candidates[name].outcomes))
        )
        for (name, outcome), calibration in shared
    }
    whole = Outcome.join(outcomes)
    errors, is_lost = whole.distances(space), ~localised(whole, calibrations[0], space)
    is_bad = is_lost | (errors > calibrations[0].tolerance)
    correction = correction_of(tuning.learners)
    sigma = correction.sigma[space.error_axes] if correction else np.zeros(1)
    is_weak = is_lost[whole.scored].mean() > WEAK_LOST or np.nanmedian(errors) > WEAK_SHARE * spread
    return {
        "method": candidates["kbr"].method,
        "runs": runs,
        "samples": len(corpus.samples),
        "period": corpus.period,
        "features": len(corpus.wraps),
        "notes": [note for learner in tuning.learners for note in learner.notes],
        "truth": correction and {"moved": correction.moved, "notes": list(correction.notes)},
        "spread": spread,
        "gap": gap,
        "one_pass": tuning.is_one_pass,
        "new_places": is_one_pass(spread, gap),
        "folds": len(tuning.folds),
        "validation": validation,
        "forecast": forecast_of(whole, calibrations[0], space, sigma),
        "cause": cause_of_errors(tuning, whole, gap) if is_weak or is_poor(whole) else None,
        "places": _places(tuning, outcomes, is_bad),
        "constants": {"kbr": candidates["kbr"].constants, "baselines": candidates["ekf"].constants},
    }

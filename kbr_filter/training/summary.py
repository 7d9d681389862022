"""What training found out about a model, as data and as text."""

from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.data import Layout
from kbr_filter.training.tuning import Candidate, Tuning
from kbr_filter.training.validation import Outcome

# A filter is poor if its median error is over this share of the area's spread, and over this
# many times the gap to the nearest training sample, so that thin coverage does not explain it.
POOR_SHARE, POOR_GAPS = 0.5, 3.0
# With a median gap over this share of the spread, the logs pass most places only once.
THIN_SHARE = 0.1


def _spread_and_gap(tuning: Tuning) -> tuple[float, float]:
    """The error of always guessing the middle, and the usual way to the nearest other pass."""
    space, states = tuning.corpus.space, tuning.corpus.samples.states
    axes = space.position or slice(None)
    centre = space.mean(states, np.full(len(states), 1 / len(states)))
    spread = np.sqrt(np.mean(np.sum(space.minus(states, centre)[:, axes] ** 2, axis=1)))
    gaps = []
    for fold in tuning.folds:
        known, held_out = (
            space.minus(part, centre)[:, axes]
            for part in (fold.training.states, fold.held_out.states[fold.held_out.has_truth])
        )
        gaps.append(cKDTree(known).query(held_out)[0])
    return float(spread), float(np.median(np.concatenate(gaps)))


def summarise(tuning: Tuning, runs: int, candidates: dict[str, Candidate]) -> dict[str, Any]:
    corpus, (spread, gap) = tuning.corpus, _spread_and_gap(tuning)

    def scores(candidate: Candidate) -> dict[str, Any]:
        outcome = Outcome.join(candidate.outcomes)
        distances = outcome.distances(corpus.space)
        median = float(np.nanmedian(distances))
        return {
            "rmse": float(np.sqrt(np.nanmean(distances**2))),
            "rmse_covered": float(np.sqrt(np.mean(distances[outcome.scored] ** 2))),
            "median": median,
            "steps": len(distances),
            "poor": median > max(POOR_SHARE * spread, POOR_GAPS * gap),
        }

    return {
        "method": candidates["kbr"].method,
        "runs": runs,
        "samples": len(corpus.samples),
        "period": corpus.period,
        "features": len(corpus.wraps),
        "spread": spread,
        "gap": gap,
        "folds": len(tuning.folds),
        "validation": {name: scores(each) for name, each in candidates.items()},
        "constants": {"kbr": candidates["kbr"].constants, "baselines": candidates["ekf"].constants},
    }


def _constants(constants: dict[str, Any]) -> str:
    return ", ".join(
        f"{name} {value if isinstance(value, str) else format(value, '.3g')}"
        for name, value in constants.items()
    )


def describe(layout: Layout, summary: dict[str, Any]) -> str:
    sensors = ", ".join(f"{sensor.name} ({sensor.width})" for sensor in layout.sensors)
    lines = [
        f"state        {', '.join(layout.space.names)}",
        f"observation  {sensors}, as {summary['features']} features",
        f"motion       {'learned' if layout.motion == 'none' else f'odometry ({layout.motion})'}",
        f"training     {summary['samples']} samples from {summary['runs']} run(s), "
        f"one per {summary['period']:.3g} s",
        f"method       {summary['method']}: {_constants(summary['constants']['kbr'])}",
        f"baselines    {_constants(summary['constants']['baselines'])}",
        "",
        f"Error on {summary['folds']} held-out parts of the logs, each started from nothing",
        "('covered' is the RMSE at places that the other parts come near):",
        "",
        f"{'filter':<8}{'RMSE':>10}{'covered':>10}{'median':>10}{'steps':>8}",
    ]
    lines += [
        f"{name:<8}{scores['rmse']:>10.3g}{scores['rmse_covered']:>10.3g}"
        f"{scores['median']:>10.3g}{scores['steps']:>8}"
        for name, scores in summary["validation"].items()
    ]
    if summary["validation"]["kbr"]["poor"]:
        consequence = ", so it will say `lost`" if layout.space.has_position else ""
        lines += [
            "",
            f"This model is poor{consequence}: a blind guess is off by {summary['spread']:.3g}.",
            "Record more passes over the same places, or add a sensor that tells them apart.",
        ]
    elif summary["gap"] > THIN_SHARE * summary["spread"]:
        lines += [
            "",
            f"The logs pass most places only once (the next pass is {summary['gap']:.3g} away), so",
            "tuning had little to go by and the covariances will be wide. Record another pass.",
        ]
    return "\n".join(lines)

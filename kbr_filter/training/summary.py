"""What training found out about a model, as data and as text."""

from typing import Any

import numpy as np

from kbr_filter.data import Layout
from kbr_filter.training.corpus import Corpus
from kbr_filter.training.tuning import Candidate
from kbr_filter.training.validation import Outcome

# A model whose error is over this share of the area's own spread has learned little.
POOR = 0.5


def summarise(corpus: Corpus, runs: int, candidates: dict[str, Candidate]) -> dict[str, Any]:
    space, states = corpus.space, corpus.samples.states
    centre = space.mean(states, np.full(len(states), 1 / len(states)))
    offsets = space.minus(states, centre)[:, space.position or slice(None)]
    outcomes = {name: Outcome.join(each.outcomes) for name, each in candidates.items()}
    known = np.isfinite(outcomes["kbr"].errors[:, 0])
    return {
        "method": candidates["kbr"].method,
        "runs": runs,
        "samples": len(states),
        "period": corpus.period,
        "features": len(corpus.wraps),
        "spread": float(np.sqrt(np.mean(np.sum(offsets**2, axis=1)))),
        "folds": len(candidates["kbr"].outcomes),
        "revisited": float(outcomes["kbr"].scored[known].mean()),
        "validation": {
            name: {
                "rmse": float(np.sqrt(np.nanmean(outcome.distances(space) ** 2))),
                "rmse_revisited": float(
                    np.sqrt(np.mean(outcome.distances(space)[outcome.scored] ** 2))
                ),
                "median": float(np.nanmedian(outcome.distances(space))),
                "steps": len(outcome.errors),
            }
            for name, outcome in outcomes.items()
        },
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
        f"Error on {summary['folds']} held-out parts, each started from nothing. "
        f"{summary['revisited']:.0%} of their steps revisit",
        "a place that the other parts cover.",
        "",
        f"{'filter':<8}{'RMSE':>10}{'revisited':>11}{'median':>10}{'steps':>8}",
    ]
    lines += [
        f"{name:<8}{scores['rmse']:>10.3g}{scores['rmse_revisited']:>11.3g}"
        f"{scores['median']:>10.3g}{scores['steps']:>8}"
        for name, scores in summary["validation"].items()
    ]
    if summary["validation"]["kbr"]["median"] > POOR * summary["spread"]:
        lines += [
            "",
            f"This model is poor: always guessing the middle is off by {summary['spread']:.3g}.",
            "Record more passes over the same places, or add a sensor that tells them apart.",
        ]
    return "\n".join(lines)

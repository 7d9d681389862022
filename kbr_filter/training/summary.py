"""What training found out about a model."""

from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.training.tuning import Candidate, Tuning
from kbr_filter.training.validation import Outcome

# A filter is poor if its median error is over this share of the area's spread, and over this
# many times the gap to the nearest training sample, so that thin coverage does not explain it.
POOR_SHARE, POOR_GAPS = 0.5, 3.0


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
        "notes": [note for learner in tuning.learners for note in learner.notes],
        "spread": spread,
        "gap": gap,
        "folds": len(tuning.folds),
        "validation": {name: scores(each) for name, each in candidates.items()},
        "constants": {"kbr": candidates["kbr"].constants, "baselines": candidates["ekf"].constants},
    }

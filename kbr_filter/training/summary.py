"""What training found out about a model."""

from typing import Any

import numpy as np

from kbr_filter.training.folds import spread_and_gap
from kbr_filter.training.tuning import Candidate, Tuning
from kbr_filter.training.validation import Outcome

# A filter is poor if its median error is over this share of the area's spread, and over this
# many times the gap to the nearest training sample, so that thin coverage does not explain it.
POOR_SHARE, POOR_GAPS = 0.5, 3.0


def summarise(tuning: Tuning, runs: int, candidates: dict[str, Candidate]) -> dict[str, Any]:
    corpus, (spread, gap) = tuning.corpus, spread_and_gap(tuning.corpus, tuning.folds)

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
        "one_pass": tuning.is_one_pass,
        "folds": len(tuning.folds),
        "validation": {name: scores(each) for name, each in candidates.items()},
        "constants": {"kbr": candidates["kbr"].constants, "baselines": candidates["ekf"].constants},
    }

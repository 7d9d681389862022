"""How a model does on held-out parts of the later drives, each from its first state."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kbr_filter.data.runs import Run
from kbr_filter.filters.status import LOST
from kbr_filter.model.model import Model

# A figure is clearly better below the first share of another, and worse above the second.
BETTER, WORSE = 0.9, 1.05
# In tolerances, errors that differ by less than this are the same.
SAME_ERROR = 0.01


class Score(NamedTuple):
    """The share of steps that are `lost`; and their mean `novelty`, which is 1 for those.

    `error` is the root mean square distance from the runs' states, in tolerances.
    """

    lost: float
    novelty: float
    error: float

    def strays_more_than(self, other: "Score") -> bool:
        return self.error > WORSE * other.error + SAME_ERROR

    def errs_less_than(self, other: "Score") -> bool:
        return self.error < BETTER * other.error

    def fits_better_than(self, other: "Score") -> bool:
        return self.novelty < BETTER * other.novelty


def score(trials: Iterable[tuple[Model, Sequence[Run]]]) -> Score:
    """Over all the steps of each model's runs."""
    steps = []
    for model, runs in trials:
        running, space = model.filter(), model.layout.space
        for run in (each[each.has_truth.argmax() :] for each in runs if each.has_truth.any()):
            running.reset(run.states[0])
            means, _, status, misfits = zip(*(running.step(*step[:3]) for step in run), strict=True)
            offsets = space.minus(np.array(means)[run.has_truth], run.states[run.has_truth])
            is_lost, squares = np.array(status) == LOST, np.full(len(run), np.nan)
            squares[run.has_truth] = np.sum(offsets[:, space.error_axes] ** 2, axis=1)
            capped = np.where(is_lost, 1.0, np.minimum(misfits, 1.0))
            steps.append(np.column_stack([is_lost, capped, squares / running.tolerance**2]))
    lost, novelty, squares = np.nanmean(np.vstack(steps), axis=0).tolist()
    return Score(lost, novelty, squares**0.5)

"""How a model does on held-out blocks of the later drives, each from its first state."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kbr_filter.data import Run
from kbr_filter.filters.status import LOST
from kbr_filter.model.model import Model

# One misfit is worse than another if it is above this share of it, and this much more.
TOLERATED_SHARE, TOLERATED_MISFIT = 1.05, 0.01


class Score(NamedTuple):
    """The share of steps that are `lost`, and the mean `misfit`, which is 1 for a lost step.

    For the others it is the error in tolerances if there is truth, and else the novelty.
    """

    lost: float
    misfit: float

    def is_worse_than(self, other: "Score") -> bool:
        return self.misfit > TOLERATED_SHARE * other.misfit + TOLERATED_MISFIT


def score(model: Model, blocks: Sequence[Run], has_truth: bool) -> Score:
    running, space, steps = model.filter(), model.layout.space, []
    for block in (each for each in blocks if each.has_truth.any()):
        first = block.has_truth.argmax()
        running.reset(block.states[first])
        for step, state in zip(block[first:], block.states[first:], strict=True):
            mean, _, status, misfit = running.step(*step[:3])
            if has_truth:
                error = np.linalg.norm(space.minus(mean, state)[space.error_axes])
                misfit = float(error / running.tolerance)
            steps.append((status == LOST, 1.0 if status == LOST else np.minimum(misfit, 1.0)))
    return Score(*np.nanmean(steps, axis=0).tolist())

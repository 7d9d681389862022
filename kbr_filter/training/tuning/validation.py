"""Replays held-out steps through a belief, and scores the outcome."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.filters.belief import Belief
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.sensors.answers import Readings, latest
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.training.pairs.folds import Fold

Average = Callable[[Array], Any]


@dataclass(frozen=True)
class Outcome:
    """Per held-out step: the tangent error (NaN without truth), the covariance and the verdict.

    `intervals` are the seconds since the step before, and infinite where a stretch starts.
    """

    errors: Array
    covariances: Array
    novelty: Array
    lead: Array
    intervals: Array
    scored: Array

    @staticmethod
    def join(parts: list["Outcome"]) -> "Outcome":
        names = [field.name for field in fields(Outcome)]
        return Outcome(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def head(self, count: int) -> "Outcome":
        return Outcome(*(getattr(self, field.name)[:count] for field in fields(Outcome)))

    def distances(self, space: StateSpace) -> Array:
        """Position errors, or all coordinates' where the state is only angles."""
        return np.linalg.norm(self.errors[:, space.error_axes], axis=1)

    def sizes(self, scales: Array) -> Array:
        return np.linalg.norm(self.errors / scales, axis=1)

    def loss(self, scales: Array, average: Average = np.mean) -> float:
        """The mean scaled error. Unlike the RMSE, it does not hang on a few unlucky steps."""
        errors = self.sizes(scales)[self.scored]
        return float(average(errors)) if len(errors) else np.inf


def replay(belief: Belief, space: StateSpace, fold: Fold) -> Outcome:
    """Filter the held-out steps, starting each stretch from nothing."""
    steps = fold.held_out
    means = np.empty((len(steps), space.dim))
    covariances = np.empty((len(steps), space.tangent_dim, space.tangent_dim))
    novelty, lead = np.full((2, len(steps), 1 + len(fold.kernels)), np.nan)
    intervals = np.maximum(np.diff(steps.t, prepend=steps.t[0]), 0).tolist()
    continues = [False, *(np.diff(steps.stretch) == 0).tolist()]
    observed = np.isfinite(steps.features).any(axis=1).tolist()
    moved = np.isfinite(steps.increments).any(axis=1).tolist()
    own: Readings = ()
    previous: Readings = ()
    for row, dt in enumerate(intervals):
        if continues[row]:
            belief.predict(dt, steps.increments[row] if moved[row] else None)
        else:
            belief.reset(None)
            previous = (None,) * len(fold.kernels)
        if fold.kernels:
            parts = zip(fold.kernels, previous, strict=True)
            own = tuple(kernel.read(steps.observations[row], last) for kernel, last in parts)
            previous = latest(own, previous)
        if observed[row] or any(each is not None for each in own):
            readings = steps.features[row] if observed[row] else None, *own
            novelty[row], lead[row] = belief.update(readings)[:2]
        means[row], covariances[row] = belief.moments()
    known = steps.has_truth
    errors = np.full((len(steps), space.tangent_dim), np.nan)
    errors[known] = space.minus(steps.states[known], means[known])
    return Outcome(
        errors, covariances, novelty, lead, np.where(continues, intervals, np.inf), fold.scored
    )


def try_filter(model: Any, vectors: SensorKernel, fold: Fold) -> Outcome:
    """`vectors` is the first kernel, and the fold has the others."""
    return replay(model.belief((vectors, *fold.kernels)), model.space, fold)

"""What the tuning of every filter shares: the folds, the budget, the jobs and the progress bar."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from joblib import effective_n_jobs

from kbr_filter.arrays import Array
from kbr_filter.filters.motion.model import Motion
from kbr_filter.model.config import Config
from kbr_filter.parallel import has_cluster, in_parallel
from kbr_filter.sensors.kernel import Learner, SensorKernel
from kbr_filter.training.pairs.corpus import Corpus
from kbr_filter.training.pairs.folds import Fold, shortened
from kbr_filter.training.tuning.descent import Constants
from kbr_filter.training.tuning.race import is_lower
from kbr_filter.training.tuning.validation import Average, Outcome

COSTLY_SHARE = 0.25
# A fold that takes so many seconds is worth sending to another process.
LONG_FOLD = 0.5
# The loss of a step at which a filter has no number.
LOST = 1e12


@dataclass(frozen=True)
class Candidate:
    """A tuned filter: its outcome on each fold, and how to fit it to all of the data.

    A KBR filter's `build` gives its model and its kernels. A local one's `on_folds` gives its model
    and its first kernel for each fold.
    """

    method: str
    constants: dict[str, Any]
    outcomes: list[Outcome]
    build: Callable[[], Any] = tuple
    on_folds: Callable[[], Sequence[tuple[Any, SensorKernel]]] = list
    # The filter whose update this one replaces.
    basis: "Candidate | None" = None


@dataclass(frozen=True)
class Tuning:
    corpus: Corpus
    folds: list[Fold]
    motion: Motion
    config: Config
    jobs: int
    tick: Callable[[], None]
    learners: Sequence[Learner]
    has_unused_kernels: bool = False

    @property
    def is_one_pass(self) -> bool:
        return self.folds[0].is_interleaved

    @property
    def order(self) -> list[int]:
        """Of the folds in a race: the one that shows most comes first."""
        return sorted(range(len(self.folds)), key=lambda at: -self.folds[at].scored.sum())

    def shortened(self, steps: int) -> "Tuning":
        return replace(self, folds=shortened(self.folds, steps))

    def loss(
        self, candidate: Candidate, like: Candidate | None = None, average: Average = np.mean
    ) -> float:
        """On the steps that the one `like` it has too."""
        pairs = zip(candidate.outcomes, (like or candidate).outcomes, strict=True)
        shared = [own.head(len(other.errors)) for own, other in pairs]
        return Outcome.join(shared).loss(self.corpus.scales, average)

    @property
    def is_costly(self) -> bool:
        return any(each.is_costly for each in self.learners)

    @property
    def effort(self) -> float:
        return self.config.effort * (COSTLY_SHARE if self.is_costly else 1.0)

    def trials(self, usual: int) -> int:
        return round(usual * self.effort)


class Scorer:
    """Tries constants on the folds: on each at most once, and only if a comparison needs it.

    `replay(*call_for(constants, fold))` gives an outcome. With `is_squared`, the loss is the RMSE.
    """

    def __init__(
        self,
        tuning: Tuning,
        replay: Callable[..., Outcome],
        call_for: Callable[[Constants, int], tuple[Any, ...]],
        is_squared: bool = False,
    ) -> None:
        self._tuning, self._replay, self._call_for = tuning, replay, call_for
        self._is_squared, self._quickest = is_squared, math.inf
        self._outcomes: dict[tuple[tuple[str, float], ...], dict[int, Outcome]] = {}

    def _outcome(self, constants: Constants, fold: int) -> Outcome:
        tuning = self._tuning
        if not (known := self._outcomes.setdefault(tuple(sorted(constants.items())), {})):
            tuning.tick()
        if fold in known:
            return known[fold]
        is_long = LONG_FOLD < self._quickest < math.inf and effective_n_jobs(tuning.jobs) > 2
        if tuning.jobs != 1 and (is_long or has_cluster()):
            # Spare cores take the other folds too, in case they are needed.
            folds = [at for at in range(len(tuning.folds)) if at not in known]
            calls = [self._call_for(constants, at) for at in folds]
            known |= zip(folds, in_parallel(self._replay, calls, tuning.jobs), strict=True)
        else:
            call, began = self._call_for(constants, fold), time.perf_counter()
            known[fold] = self._replay(*call)
            self._quickest = min(self._quickest, time.perf_counter() - began)
        return known[fold]

    def outcomes(self, constants: Constants) -> list[Outcome]:
        return [self._outcome(constants, at) for at in range(len(self._tuning.folds))]

    def _losses(self, constants: Constants, folds: Sequence[int]) -> Iterator[Array]:
        for at in folds:
            outcome = self._outcome(constants, at)
            sizes = np.linalg.norm(outcome.errors / self._tuning.corpus.scales, axis=1)
            own = sizes[self._counted(at)]
            yield np.nan_to_num(own ** (1 + self._is_squared), nan=LOST, posinf=LOST)

    def _counted(self, at: int) -> Array:
        fold = self._tuning.folds[at]
        return fold.held_out.has_truth if self._is_squared else fold.scored

    def loss(self, constants: Constants, folds: int | None = None) -> float:
        """The mean, on all folds or on the first few of a race."""
        losses = np.concatenate([*self._losses(constants, self._tuning.order[:folds])])
        return float(losses.mean()) if len(losses) else math.inf

    def beats(
        self, trial: Constants, held: Constants, share: float, holder: "Scorer | None" = None
    ) -> bool:
        """`held` are those of another `holder` on the same folds, if one is given."""
        order, share = self._tuning.order, share ** (1 + self._is_squared)
        others = (share * each for each in (holder or self)._losses(held, order))
        steps = sum(int(self._counted(at).sum()) for at in order)
        return is_lower(zip(self._losses(trial, order), others, strict=True), steps)

"""What the tuning of every filter shares: the folds, the budget, the jobs and the progress bar."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.model.config import Config
from kbr_filter.motion.inertial import Imu
from kbr_filter.motion.model import Motion
from kbr_filter.parallel.helpers import Helpers, Promise
from kbr_filter.parallel.jobs import has_cluster, in_parallel
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.sensors.learner import Learner
from kbr_filter.training.pairs.corpus import Corpus
from kbr_filter.training.pairs.folds import Fold, shortened
from kbr_filter.training.tuning.descent import Constants
from kbr_filter.training.tuning.race import is_lower
from kbr_filter.training.tuning.validation import Average, Outcome

COSTLY_SHARE = 0.25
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
    helpers: Helpers | None = None
    has_unused_kernels: bool = False
    imu: Imu | None = None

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
        self._is_squared = is_squared
        self._outcomes: dict[tuple[tuple[str, float], ...], dict[int, Outcome | Promise]] = {}

    def _known(self, constants: Constants) -> dict[int, Outcome | Promise]:
        if (key := tuple(sorted(constants.items()))) not in self._outcomes:
            self._tuning.tick()
        return self._outcomes.setdefault(key, {})

    def foresee(self, constants: Constants) -> None:
        """Lets a spare core begin a trial that will probably be asked for."""
        helpers, first = self._tuning.helpers, self._tuning.order[0]
        if helpers and helpers.spare and first not in (known := self._known(constants)):
            call = self._call_for(constants, first)
            known[first] = helpers.given(self._replay, *call, is_likely=True)

    def _outcome(self, constants: Constants, fold: int) -> Outcome:
        if fold not in (known := self._known(constants)):
            missing = [at for at in self._tuning.order if at not in known]
            known |= self._replayed(constants, fold, missing)
        if callable(found := known[fold]):
            known[fold] = found = found()
        return found

    def _replayed(
        self, constants: Constants, fold: int, missing: list[int]
    ) -> dict[int, Outcome | Promise]:
        """Spare cores take the next of the `missing` folds, in case those are needed too."""
        jobs, helpers = self._tuning.jobs, self._tuning.helpers
        if jobs != 1 and has_cluster():
            calls = [self._call_for(constants, at) for at in missing]
            return dict(zip(missing, in_parallel(self._replay, calls, jobs), strict=True))
        call, given = self._call_for(constants, fold), {}
        if helpers:
            ahead = [at for at in missing if at != fold][: helpers.spare]
            given = {
                at: helpers.given(self._replay, *self._call_for(constants, at)) for at in ahead
            }
        return {fold: self._replay(*call), **given}

    def outcomes(self, constants: Constants) -> list[Outcome]:
        found = {at: self._outcome(constants, at) for at in self._tuning.order}
        return [found[at] for at in sorted(found)]

    def _losses(self, constants: Constants, folds: Sequence[int]) -> Iterator[Array]:
        for at in folds:
            own = self._outcome(constants, at).sizes(self._tuning.corpus.scales)[self._counted(at)]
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
        order = self._tuning.order
        both = zip(self._losses(trial, order), (holder or self)._losses(held, order), strict=True)
        steps = sum(int(self._counted(at).sum()) for at in order)
        return is_lower(both, steps, share ** (1 + self._is_squared))

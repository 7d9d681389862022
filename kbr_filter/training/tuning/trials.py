"""What the tuning of every filter shares: the folds, the budget, the jobs and the progress bar."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from kbr_filter.filters.motion.model import Motion
from kbr_filter.model.config import Config
from kbr_filter.parallel import in_parallel
from kbr_filter.sensors.kernel import Learner, SensorKernel
from kbr_filter.training.pairs.corpus import Corpus
from kbr_filter.training.pairs.folds import Fold
from kbr_filter.training.tuning.descent import Constants
from kbr_filter.training.tuning.validation import Average, Outcome

Result = TypeVar("Result")
COSTLY_SHARE = 0.25


@dataclass(frozen=True)
class Candidate:
    """A tuned filter: its outcome on each fold, and how to fit it to all of the data.

    The KBR filter's `build` gives its kernels too. A local one's `on_folds` gives its model and its
    first kernel for each fold.
    """

    method: str
    constants: dict[str, Any]
    outcomes: list[Outcome]
    build: Callable[[], Any]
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

    def trials(self, usual: int) -> int:
        return round(usual * self.config.effort * (COSTLY_SHARE if self.is_costly else 1.0))

    def map(self, function: Callable[..., Result], calls: list[tuple[Any, ...]]) -> list[Result]:
        results = in_parallel(function, calls, self.jobs)
        self.tick()
        return results


class Scorer:
    """Runs a trial on every fold, once for each set of constants."""

    def __init__(
        self,
        tuning: Tuning,
        trial: Callable[..., Outcome],
        calls_for: Callable[[Constants], list[tuple[Any, ...]]],
    ) -> None:
        self._tuning, self._trial, self._calls_for = tuning, trial, calls_for
        self._outcomes: dict[tuple[tuple[str, float], ...], list[Outcome]] = {}

    def outcomes(self, constants: Constants) -> list[Outcome]:
        if (key := tuple(sorted(constants.items()))) not in self._outcomes:
            self._outcomes[key] = self._tuning.map(self._trial, self._calls_for(constants))
        return self._outcomes[key]

    def loss(self, constants: Constants) -> float:
        return Outcome.join(self.outcomes(constants)).loss(self._tuning.corpus.scales)

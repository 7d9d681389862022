"""What the tuning of every filter shares: the folds, the budget, the jobs and the progress bar."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from kbr_filter.arrays import Array
from kbr_filter.filters.motion import Motion
from kbr_filter.training.config import Config
from kbr_filter.training.corpus import Corpus
from kbr_filter.training.folds import Fold
from kbr_filter.training.search import Constants
from kbr_filter.training.validation import Outcome, in_parallel

Result = TypeVar("Result")


@dataclass(frozen=True)
class Candidate:
    """A tuned filter: its outcome on each fold, and how to fit it to all of the data."""

    method: str
    constants: dict[str, Any]
    outcomes: list[Outcome]
    build: Callable[[], Any]


@dataclass(frozen=True)
class Tuning:
    corpus: Corpus
    folds: list[Fold]
    motion: Motion
    config: Config
    jobs: int
    tick: Callable[[], None]

    def trials(self, usual: int) -> int:
        return round(usual * self.config.effort)

    def map(self, function: Callable[..., Result], calls: list[tuple[Any, ...]]) -> list[Result]:
        results = in_parallel(function, calls, self.jobs)
        self.tick()
        return results

    def scorer(self, trial: Callable[..., Outcome], calls: list[tuple[Any, ...]]) -> "Scorer":
        return Scorer(self, trial, calls, self.corpus.scales)


class Scorer:
    """Runs `trial(*call, constants)` for each fold's call, once for each set of constants."""

    def __init__(
        self,
        tuning: Tuning,
        trial: Callable[..., Outcome],
        calls: list[tuple[Any, ...]],
        scales: Array,
    ) -> None:
        self._tuning, self._trial, self._calls, self._scales = tuning, trial, calls, scales
        self._outcomes: dict[tuple[tuple[str, float], ...], list[Outcome]] = {}

    def outcomes(self, constants: Constants) -> list[Outcome]:
        if (key := tuple(sorted(constants.items()))) not in self._outcomes:
            calls = [(*call, constants) for call in self._calls]
            self._outcomes[key] = self._tuning.map(self._trial, calls)
        return self._outcomes[key]

    def loss(self, constants: Constants) -> float:
        return Outcome.join(self.outcomes(constants)).loss(self._scales)

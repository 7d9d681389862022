"""What a kind of sensor gives the filters: a kernel that compares an observation with states.

Bayes' rule needs no sensor model, only a measure of how well an observation suits a state. A
kernel is that measure, fitted to pairs of states and observations. It is a frozen dataclass of
arrays, which the model file stores.

In the shapes below, `dim` counts a state's values and `d` its tangent coordinates.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.arrays import Array

# What each kernel's `read` gave for one observation, in the kernels' order.
Readings = tuple[Any, ...]


class Comparison(NamedTuple):
    """An observation against n training samples.

    The kernel's values are exp(−`squares` / 2), over so many measured `channels`. Where the kernel
    is a Gaussian one, `offsets` (channels, n) are the samples' scaled distances along each.
    """

    squares: Array
    channels: int
    offsets: Array


class Scores(NamedTuple):
    """An observation against n states. `novelty` is at least 0, and grows with the mismatch."""

    log_likelihood: Array
    novelty: Array


class Evidence(NamedTuple):
    """An observation against h Gaussians, with its likelihood as a Gaussian factor near each.

    For a step δ from the mean that factor is exp(gᵀδ − δᵀJδ / 2), with `gradient` g (h, d) and
    `information` J (h, d, d). Both are zero where the observation was not `accepted`.
    """

    log_likelihood: Array
    novelty: Array
    accepted: Array
    gradient: Array
    information: Array


class SensorKernel(ABC):
    # The novelty above which the robot is lost. None leaves it to the held-out steps.
    novelty_limit: float | None = None

    @property
    def search_turns(self) -> int:
        """How many calls of `propose` try every place; 0 if the kernel does not search."""
        return 0

    @abstractmethod
    def require_sizes(self, observation_width: int, dim: int, samples: int) -> None:
        """Refuse a model whose other parts do not fit, as compiled code checks no bounds."""

    @abstractmethod
    def read(self, observation: Array) -> Any:
        """This sensor's part of an observation, ready to use; None if it measured nothing."""

    @abstractmethod
    def score(self, reading: Any, states: Array) -> Scores:
        """Against any states (n, dim)."""

    def compare(self, reading: Any, rows: Array) -> Comparison | None:
        """Against the belief's training samples `rows`; None if the kernel keeps none."""
        return None

    def propose(self, reading: Any, turn: int) -> Array:
        """States (n, dim) that suit the reading, best first, to start and to recover from."""
        raise NotImplementedError

    def refine(self, reading: Any, means: Array, covariances: Array) -> Evidence:
        """Against Gaussians. `covariances` (h, d or more, d or more) start with the state's."""
        count, d = len(means), means.shape[1]
        flat = np.zeros((count, d)), np.zeros((count, d, d))
        return Evidence(*self.score(reading, means), np.ones(count, bool), *flat)

    def remoteness(self, state: Array) -> float:
        """How far a state is from those that the kernel can judge; above 1 is outside."""
        return 0.0

    def for_one_filter(self) -> "SensorKernel":
        """The kernel with scratch memory of its own, if it needs any."""
        return self


class Learner(ABC):
    """Fits the kernel of one kind of sensor. Training calls it for each fold, and for the model.

    `sensors` are the indices of those in the layout that it takes. `notes` tell the user of them.
    """

    sensors: tuple[int, ...]
    notes: tuple[str, ...]

    @abstractmethod
    def fit(self, states: Array, observations: Array) -> SensorKernel:
        """From true states (n, dim), and whole observations (n, width) made in them."""

    @abstractmethod
    def covers(self, kernel: SensorKernel, state: Array, reading: Any) -> bool:
        """Whether a fitted kernel has seen enough to place a held-out reading at its state."""

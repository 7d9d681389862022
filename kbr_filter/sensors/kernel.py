"""What a kind of sensor gives the filters: a kernel that compares an observation with states.

Bayes' rule needs no sensor model, only a measure of how well an observation suits a state. A
kernel is that measure, fitted to pairs of states and observations. It is a frozen dataclass of
arrays, which the model file stores.

In the shapes below, `dim` counts a state's values and `d` its tangent coordinates.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.arrays import Array

# What each kernel's `read` gave for one observation, in the kernels' order.
Readings = tuple[Any, ...]


def latest(readings: Readings, previous: Readings) -> Readings:
    """Each kernel's newest reading."""
    return tuple([previous[at] if new is None else new for at, new in enumerate(readings)])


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


class Matches(NamedTuple):
    """A frame against n training frames, and the steps (n, d) from their states that it shows."""

    log_likelihood: Array
    steps: Array


class Moves(NamedTuple):
    """How well planar moves explain a change of view: a row for each of the `turns`, and a column
    for each stride that was asked about.
    """

    turns: Array
    log_likelihood: Array


class Pairs(NamedTuple):
    """True states (n, dim) in the order of time, with the whole observations (n, width) made there.

    `passes` number the unbroken stretches. `samples` are the rows that the belief will keep.
    """

    states: Array
    observations: Array
    passes: Array
    samples: Array


class Drives(NamedTuple):
    """The training steps that have truth, in the order of time.

    `logs` index the `names`. `increments` (n, 6 or 0) are odometry's since the step before.
    """

    states: Array
    observations: Array
    increments: Array
    logs: Array
    names: Sequence[str]

    def take(self, rows: Array) -> "Drives":
        """Those rows, which rise, with the odometry of the steps between them summed."""
        sums = self.increments[:0]
        if len(rows):
            sums = np.add.reduceat(self.increments[: rows[-1] + 1], np.r_[0, rows[:-1] + 1])
        return Drives(self.states[rows], self.observations[rows], sums, self.logs[rows], self.names)


class Correction(NamedTuple):
    """The drives' states as a sensor shows them to be, with `notes` for the user.

    `doubt` (d,) is their standard deviation against a truth like the given one, apart from that
    truth's slow errors. `moved` is how far their positions are from the given ones, as a median;
    None if none were given.
    """

    states: Array
    doubt: Array
    moved: float | None
    notes: tuple[str, ...]


class SensorKernel(ABC):
    # The novelty above which the robot is lost. None leaves it to the held-out steps. A kernel
    # that searches must scale its novelty so that a misfit is above 1.
    novelty_limit: float | None = None
    # False if no state is remote.
    is_bounded = True
    # Whether `read` needs the last reading.
    reads_previous = False

    @property
    def search_turns(self) -> int:
        """How many calls of `propose` try every place; 0 if the kernel does not search."""
        return 0

    @abstractmethod
    def require_sizes(self, observation_width: int, dim: int, samples: int) -> None:
        """Refuse a model whose other parts do not fit, as compiled code checks no bounds."""

    @abstractmethod
    def read(self, observation: Array, previous: Any) -> Any:
        """This sensor's part of an observation, ready to use; None if it measured nothing.

        `previous` is its last reading since the filter started, or None.
        """

    @abstractmethod
    def score(self, reading: Any, states: Array) -> Scores:
        """Against any states (n, dim)."""

    def compare(self, reading: Any, rows: Array) -> Comparison | None:
        """Against the belief's training samples `rows`; None if the kernel keeps none."""
        return None

    def propose(self, reading: Any, turn: int) -> Array:
        """States (n, dim) that suit the reading, best first, to start and to recover from."""
        raise NotImplementedError

    @property
    def radii(self) -> Array:
        """A proposal's standard deviations (d,)."""
        raise NotImplementedError

    @abstractmethod
    def refine(self, reading: Any, means: Array, covariances: Array) -> Evidence:
        """Against Gaussians. `covariances` (h, d or more, d or more) start with the state's."""

    def pooled_novelty(self, mean: float) -> float:
        """The reading's novelty, from a belief's mean over that of its `Scores`."""
        return mean

    def remoteness(self, state: Array) -> float:
        """How far a state is from those that the kernel can judge; above 1 is outside."""
        return 0.0

    def for_one_filter(self) -> "SensorKernel":
        """The kernel with scratch memory of its own, if it needs any."""
        return self


class FrameKernel(SensorKernel):
    """A kernel that keeps a frame for each of its `states`, which are the belief's samples.

    In units of `scales` (d,), a step of 1 is a spacing: it changes the view a little.
    """

    states: Array
    scales: Array

    @property
    @abstractmethod
    def places_beside(self) -> bool:
        """Whether `score` can tell planar poses apart that are off the training path."""

    @abstractmethod
    def spacings_away(self, state: Array) -> float:
        """The distance to the nearest frame."""

    @abstractmethod
    def is_repeat(self, reading: Any) -> bool:
        """Whether the view is still that of the last reading, and so no new evidence."""

    @abstractmethod
    def shortlist(self, reading: Any) -> Array:
        """A few samples, from anywhere, that may match."""

    @abstractmethod
    def match(self, reading: Any, rows: Array) -> Matches:
        """Against the samples `rows`."""

    @abstractmethod
    def novelty(self, reading: Any, rows: Array, weights: Array) -> float:
        """How unlike the reading is to the samples that a belief holds."""

    @abstractmethod
    def moves(self, reading: Any, strides: Array) -> Moves | None:
        """How well strides (m, 2) and turns explain the change since the last reading."""


class Learner(ABC):
    """Fits the kernel of one kind of sensor. Training calls it for each fold, and for the model.

    `sensors` are the indices of those in the layout that it takes. `notes` tell the user of them.
    If it has a `correction`, every sensor is learned at those states.
    """

    sensors: tuple[int, ...]
    notes: tuple[str, ...]
    correction: Correction | None = None

    def distinct(self, observations: Array) -> Array | None:
        """The rows that a `FrameKernel` needs as samples; None for any other kernel."""
        return None

    def tuning_samples(self, states: Array) -> int:
        """How many of the samples, which have these states, are enough to fit the folds to."""
        return len(states)

    def doubt(self, median: float, share: float) -> str:
        """A warning if the held-out errors suggest using its sensors as vectors; else nothing.

        `median` is the median error, and `share` the RMSE over that of a blind guess.
        """
        return ""

    @abstractmethod
    def fit(self, pairs: Pairs) -> SensorKernel:
        """The kernel of those pairs."""

    @abstractmethod
    def covers(self, kernel: SensorKernel, state: Array, reading: Any) -> bool:
        """Whether a fitted kernel has seen enough to place a held-out reading at its state."""

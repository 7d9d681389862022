"""What a kind of sensor gives the filters: a kernel that compares an observation with states.

Bayes' rule needs no sensor model, only a measure of how well an observation suits a state. A
kernel is that measure, fitted to pairs of states and observations. It is a frozen dataclass of
arrays, which the model file stores.

In the shapes below, `dim` counts a state's values and `d` its tangent coordinates.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from kbr_filter.base.arrays import Array
from kbr_filter.base.limits import MAX_FEATURES

# What each kernel's `read` gave for one observation, in the kernels' order.
Readings = tuple[Any, ...]
# The live readings' mean starts as so many of the training mean, and remembers so many.
MEAN_PRIOR, MEAN_MEMORY = 5, 300
# Places that look the same to a scanner differ by the least margin, in log likelihood.
LEAST_MARGIN, MARGIN_PER_MISFIT, MOST_MARGIN = 2.0, 0.8, 10.0


def latest(readings: Readings, previous: Readings) -> Readings:
    """Each kernel's newest reading."""
    return tuple([previous[at] if new is None else new for at, new in enumerate(readings)])


class Comparison(NamedTuple):
    """An observation against n training samples, whose kernel values are exp(−`squares` / 2).

    `novelty(some, weights, surprise)` judges it by a posterior on `some` of them, where the
    surprise is −2 log of the prior's mean value. `gram(some)` is the same kernel between those.
    If it is a Gaussian one, `offsets` (channels, n) are the scaled distances along each channel.
    `steps` (n, d) lead from the samples' states to the robot's, if the reading shows that.
    """

    squares: Array
    novelty: Callable[[Array, Array, float], float]
    gram: Callable[[Array], Array]
    offsets: Array | None = None
    steps: Array | None = None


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


class Pinpoint(NamedTuple):
    """A `state` that one reading gives far more exactly than `Scores` can, and its `novelty`."""

    state: Array
    covariance: Array
    novelty: float


class Moves(NamedTuple):
    """A motion reading: how well each of the `turns` (rows) and `speeds` (columns) explains it.

    Speeds are evenly spaced multiples of a stride, and change by about `agility` from one reading
    to the next. `noise` (d,) is the standard deviation of what they leave out.
    """

    speeds: Array
    turns: Array
    log_likelihood: Array
    agility: float
    noise: Array


class Expectation(NamedTuple):
    """What a sensor's errors will be, where held-out steps flatter it.

    The least `tolerance`; the `gain` on the covariance after one pass, unless those steps
    show it; variances (d,) that `blur`
    the belief; and standard deviations (d,) at a novelty of 1, for it and for a baseline.
    """

    tolerance: float
    gain: float | None
    blur: Array
    unsure: Array
    baseline_unsure: Array


class Pairs(NamedTuple):
    """True states (n, dim) in the order of time, with the whole observations (n, width) made there.

    `passes` number the unbroken stretches. `samples` are the rows that the belief will keep.
    """

    states: Array
    observations: Any
    passes: Array
    samples: Array


class Drives(NamedTuple):
    """The training steps that have truth, in the order of time.

    `logs` index the `names`. `increments` (n, 6 or 0) are odometry's since the step before.
    The `observations` are an array or `Rows`, here and in `Pairs`.
    """

    states: Array
    observations: Any
    increments: Array
    logs: Array
    names: Sequence[str]
    t: Array

    def in_one_array(self) -> "Drives":
        return self._replace(observations=np.asarray(self.observations))

    def take(self, rows: Array) -> "Drives":
        """Those rows, which rise, with the odometry of the steps between them summed."""
        sums = self.increments[:0]
        if len(rows):
            sums = np.add.reduceat(self.increments[: rows[-1] + 1], np.r_[0, rows[:-1] + 1])
        return Drives(
            self.states[rows],
            self.observations[rows],
            sums,
            self.logs[rows],
            self.names,
            self.t[rows],
        )


class Correction(NamedTuple):
    """The drives' states as a sensor shows them to be, with `notes` for the user.

    `sigma` (d,) is their standard deviation against a truth like the given one, apart from that
    truth's slow errors. `moved` is how far their positions are from the given ones, as a median;
    None if none were given.
    """

    states: Array
    sigma: Array
    moved: float | None
    notes: tuple[str, ...]


class SensorKernel(ABC):
    """A kernel must read, score and refine. Every other question has a default answer."""

    # The novelty above which the robot is lost. None leaves it to the held-out steps. A kernel
    # that searches must scale its novelty so that a misfit is above 1.
    novelty_limit: float | None = None
    # False if no state is remote.
    is_bounded = True
    # Whether `read` needs the last reading.
    reads_previous = False

    @abstractmethod
    def require_sizes(self, observation_width: int, dim: int, samples: int) -> None:
        """Refuse a model whose other parts do not fit, as compiled code checks no bounds."""

    @property
    def refinement(self) -> str:
        """What `refine` does, in a few plain words."""
        return "a Kalman update"

    def for_one_filter(self) -> "SensorKernel":
        """The kernel with scratch memory of its own, if it needs any."""
        return self

    # The reading itself.

    def fill_in_example(self, observation: Array) -> None:  # noqa: B027
        """Write a reading that a filter can rehearse on, if its channels' means are none."""

    @abstractmethod
    def read(self, observation: Array, previous: Any) -> Any:
        """This sensor's part of an observation, ready to use; None if it measured nothing.

        `previous` is its last reading since the filter started, or None.
        """

    def unchanged_for(self, reading: Any) -> float | None:
        """If it is no new evidence, the most radii that the robot can have moved unnoticed."""
        return None

    def is_stuck(self, reading: Any) -> bool:
        """Whether its driver keeps sending one reading. Asked only if it `reads_previous`."""
        return False

    def moves(self, reading: Any, stride: Array) -> Moves | None:
        """How the robot moved since the last reading, in multiples of the body-frame `stride`."""
        return None

    def adapted(self, reading: Any, memory: Any) -> tuple[Any, Any]:
        """Without what all of this run's readings have in common, and the `memory` of that."""
        return reading, memory

    # Against states, and against Gaussians.

    @abstractmethod
    def score(self, reading: Any, states: Array) -> Scores:
        """Against any states (n, dim)."""

    def pooled_novelty(self, mean: float) -> float:
        """The reading's novelty, from a belief's mean over that of its `Scores`."""
        return mean

    @abstractmethod
    def refine(self, reading: Any, means: Array, covariances: Array) -> Evidence:
        """Against Gaussians. `covariances` (h, d or more, d or more) start with the state's."""

    def pinpoint(self, reading: Any, belief: Callable[[], tuple[Array, Array]]) -> Pinpoint | None:
        """Near the mean and covariance that the `belief` gives if it can, and else anywhere."""
        return None

    def remoteness(self, state: Array) -> float:
        """How far a state is from those that the kernel can judge; above 1 is outside."""
        return 0.0

    def blur_at(self, state: Array) -> Array | float:
        """The variances (d,) that `score` leaves out at a state."""
        return 0.0

    def doubt_at(self, state: Array, novelty: float) -> Array | None:
        """The variances (d,) that `refine` leaves out, as all readings near a state share them.

        `novelty` is the last one's.
        """
        return None

    def expectation(self, is_free: bool) -> Expectation | None:
        """For a belief that `is_free` to leave the training path, or that is not."""
        return None

    # Against the belief's training samples.

    @property
    def sample_states(self) -> Array | None:
        """Those of the samples, if the kernel keeps only some and the belief must follow it."""
        return None

    @property
    def places_beside(self) -> bool:
        """Whether `score` can tell states apart that are off the training path."""
        return True

    def compare(self, reading: Any, rows: Array) -> Comparison | None:
        """Against the samples `rows`; None if the kernel keeps none."""
        return None

    def compare_states(self, reading: Any, states: Array) -> Comparison:
        """The same by `score`, against samples at these states."""
        log_likelihood, novelty = self.score(reading, states)

        def gram(some: Array) -> Array:
            offsets = self.draw(reading, states[some], np.zeros((MAX_FEATURES, len(some))))
            return gaussian_gram(offsets)

        return Comparison(
            -2 * log_likelihood,
            lambda some, weights, _: self.pooled_novelty(float(novelty[some] @ weights)),
            gram,
        )

    # Rivals.

    @property
    def search_turns(self) -> int:
        """How many calls of `propose` try every place; 0 if the kernel does not search."""
        return 0

    def propose(self, reading: Any, turn: int) -> Array:
        """States (n, dim) that suit the reading, best first, to start and to recover from."""
        raise NotImplementedError

    def shortlist(self, reading: Any) -> Array:
        """The same as a few of the samples."""
        raise NotImplementedError

    @property
    def radii(self) -> Array:
        """A proposal's standard deviations (d,)."""
        raise NotImplementedError

    def selection_bias(self, novelty: float) -> float:
        """The log likelihood by which the best proposal is ahead by chance, at this novelty."""
        return 0.0

    def margin(self, log_likelihood: float) -> float:
        """How far the true place may trail one of this log likelihood; 0 if all of that counts."""
        return 0.0

    # The rule on drawn pairs.

    @abstractmethod
    def draw(self, reading: Any, states: Array, noise: Array) -> Array:
        """For each state a reading, less the real one, as (channels, n).

        `noise` has a row of standard normal numbers for each channel that there may be.
        """

    @property
    def slip(self) -> Array | float:
        """A covariance (d, d) by which states are drawn more widely than the belief."""
        return 0.0

    def narrowing_rounds(self, covariance: Array) -> int:
        """How many more rounds the rule needs from a prior of this width (d, d)."""
        return 0

    def second_guess(self, reading: Any, mean: Array, covariance: Array) -> Array | None:
        """After a misfit, the step (d,) to where pairs should be drawn; None for all around."""
        return None

    def judge(self, reading: Any, means: Array, covariances: Array, shifts: Array) -> Evidence:
        """As `refine`, for Gaussians that the rule has moved by `shifts`. The factor is unused."""
        return self.refine(reading, means, covariances)


def misfit_margin(misfit: float) -> float:
    """Where no place fits well, things have changed, and the true one may fit worse still."""
    return min(LEAST_MARGIN + MARGIN_PER_MISFIT * max(misfit, 0.0), MOST_MARGIN)


def running_mean(mean: Array, reading: Array, number: int) -> Array:
    """What this whole day looks like, after its `number`-th reading."""
    return mean + (reading - mean) / min(MEAN_PRIOR + number, MEAN_MEMORY)


def gaussian_gram(offsets: Array) -> Array:
    """Of the points that are the columns of `offsets`."""
    return np.exp(cdist(offsets.T, offsets.T, "sqeuclidean") / -2)


class Learner(ABC):
    """Fits the kernel of one kind of sensor. Training calls it for each fold, and for the model.

    `sensors` are the indices of those in the layout that it takes. `notes` tell the user of them.
    If it has a `correction`, every sensor is learned at those states.
    """

    sensors: tuple[int, ...]
    notes: tuple[str, ...]
    correction: Correction | None = None
    # Whether a replay of the folds takes so long that tuning must make do with few.
    is_costly = False
    # Whether its kernel can place a reading well beyond the samples that it keeps.
    reaches_far = True

    def distinct(self, observations: Array) -> Array | None:
        """The rows that its kernel keeps as samples; None if it needs none."""
        return None

    def tuning_samples(self, states: Array) -> int:
        """How many of the samples, which have these states, are enough to fit the folds to."""
        return len(states)

    def complaint(self, median: float, share: float) -> str:
        """A warning if the held-out errors suggest using its sensors as vectors; else nothing.

        `median` is the median error, and `share` the RMSE over that of a blind guess.
        """
        return ""

    @abstractmethod
    def fit(self, pairs: Pairs) -> SensorKernel:
        """The kernel of those pairs."""

    def unswayed(self, kernel: SensorKernel) -> SensorKernel:
        """A fold's kernel anew, if `fit` took a short cut by which held-out steps shaped it."""
        return kernel

    @abstractmethod
    def covers(self, kernel: SensorKernel, state: Array, reading: Any) -> bool:
        """Whether a fitted kernel has seen enough to place a held-out reading at its state."""

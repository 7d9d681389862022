"""A kernel that compares readings with training's own, as vector sensors and cameras do.

Such a kernel knows only the places that training passed. Only it can serve a belief that is kept as
training samples or as particles.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.base.limits import MAX_FEATURES
from kbr_filter.sensors.answers import Comparison, Expectation, Moves, Pinpoint
from kbr_filter.sensors.kernel import SensorKernel

# The live readings' mean starts as so many of the training mean, and remembers so many.
MEAN_PRIOR, MEAN_MEMORY = 5, 300


class SampleKernel(SensorKernel):
    # Whether `read` needs the last reading.
    reads_previous = False

    def for_one_filter(self) -> "SampleKernel":
        """The kernel with scratch memory of its own, if it needs any."""
        return self

    @property
    def sample_states(self) -> Array | None:
        """Those of the samples, if the kernel keeps only some and the belief must follow it."""
        return None

    @property
    def places_beside(self) -> bool:
        """Whether `score` can tell states apart that are off the training path."""
        return True

    # A reading against the one before.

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

    # A reading against the samples.

    def compare(self, reading: Any, rows: Array) -> Comparison | None:
        """Against the samples `rows`; None if the kernel keeps none."""
        return None

    def compare_states(self, reading: Any, states: Array) -> Comparison:
        """The same by `score`, against samples at these states."""
        log_likelihood, novelty, _ = self.score(reading, states)
        return Comparison(
            -2 * log_likelihood,
            lambda some, weights, _: self.pooled_novelty(float(novelty[some] @ weights)),
            lambda some: self.gram(reading, states[some]),
        )

    def gram(self, reading: Any, states: Array) -> Array:
        """The kernel between the readings that would be taken at these states."""
        return gaussian_gram(self.draw(reading, states, np.zeros((MAX_FEATURES, len(states)))))

    def pooled_novelty(self, mean: float) -> float:
        """The reading's novelty, from a belief's mean over that of its `Scores`."""
        return mean

    def shortlist(self, reading: Any) -> Array:
        """As `propose`, but a few of the samples."""
        raise NotImplementedError

    def selection_bias(self, novelty: float) -> float:
        """The log likelihood by which the best proposal is ahead by chance, at this novelty."""
        return 0.0

    def pinpoint(self, reading: Any, belief: Callable[[], tuple[Array, Array]]) -> Pinpoint | None:
        """Near the mean and covariance that the `belief` gives if it can, and else anywhere."""
        return None

    # How far the samples reach.

    def remoteness(self, state: Array) -> float:
        """How far a state is from those that the kernel can judge; above 1 is outside."""
        return 0.0

    def shared_variance(self, state: Array, novelty: float) -> Array | None:
        """The variances (d,) that `refine` leaves out, as all readings near a state share them.

        `novelty` is the last one's.
        """
        return None

    def expectation(self, is_free: bool) -> Expectation | None:
        """For a belief that `is_free` to leave the training path, or that is not."""
        return None


def sample_kernels(kernels: Sequence[SensorKernel]) -> list[SampleKernel]:
    """All of them, for a belief that can use no others."""
    found = [each for each in kernels if isinstance(each, SampleKernel)]
    if len(found) < len(kernels):
        raise KbrError("the model is damaged (its belief does not suit its sensors)")
    return found


def running_mean(mean: Array, reading: Array, number: int) -> Array:
    """What this whole day looks like, after its `number`-th reading."""
    return mean + (reading - mean) / min(MEAN_PRIOR + number, MEAN_MEMORY)


def gaussian_gram(offsets: Array) -> Array:
    """Of the points that are the columns of `offsets`."""
    return np.exp(cdist(offsets.T, offsets.T, "sqeuclidean") / -2)

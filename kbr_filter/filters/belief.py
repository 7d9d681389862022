"""What an estimation algorithm provides. `Filter` adds checks, calibration and status."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.sensors.answers import Readings
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.sensors.sample_kernel import SampleKernel

Moments = tuple[Array, Array]


def with_shared_errors(
    moments: Moments, kernels: Sequence[SensorKernel], novelty: float
) -> Moments:
    """With the errors that no number of the leading sensor's readings averages out."""
    leader = kernels[-1]
    shared = (
        leader.shared_variance(moments[0], novelty) if isinstance(leader, SampleKernel) else None
    )
    return moments if shared is None else (moments[0], moments[1] + np.diag(shared))


class Verdict(NamedTuple):
    """How an observation fitted the belief: a value for each kernel, NaN if its sensor was silent.

    `novelty` is at least 0, and grows with the mismatch; calibration finds its scale. `lead` is how
    much likelier the reading was on the predicted track than elsewhere, as a logarithm.
    `accepted` is False when the outlier gate left the observation unused. `left` is the track as it
    was predicted, if a rival has taken its place and it may yet be right. Commands alone
    do not make a step one that `is_observed`, unless the model has no sensor.
    """

    novelty: Sequence[float]
    lead: Sequence[float]
    accepted: bool = True
    left: Moments | None = None
    is_observed: bool = True


class Belief(ABC):
    """A distribution over states in canonical order. A new one knows nothing."""

    # The tangent axis of a heading that only motion may show; and an error that is no reason to
    # say lost, as the sensor is no better.
    heading_axis: int | None = None
    tolerated = 0.0

    @abstractmethod
    def reset(self, prior: Moments | None) -> None:
        """Start from a mean and tangent covariance, or from nothing."""

    @abstractmethod
    def predict(self, dt: float, increment: Array | None) -> None:
        """Move on by `dt` ≥ 0 seconds; `increment` is the odometry's, in the body frame."""

    @abstractmethod
    def update(self, readings: Readings) -> Verdict:
        """Condition on an observation, in which at least one sensor measured something."""

    @abstractmethod
    def moments(self) -> Moments:
        """The mean and its tangent covariance: finite, and never changed afterwards."""

    def velocity(self) -> Moments | None:
        """The body velocity along the tangent axes, and its covariance, if it estimates those."""
        return None

    def remoteness(self) -> float:
        """Distance from the area that training covers; above 1 is outside."""
        return 0.0

    def particles(self) -> tuple[Array, Array] | None:
        """States and non-negative weights, if the belief is more than its moments."""
        return None

    def fork(self) -> "Belief":
        """An independent copy. It is shallow, so steps replace arrays and never write to them."""
        return copy.copy(self)

    def record(self) -> Any:
        """What `smooth` needs to know of the step that has just ended."""
        raise KbrError("only the kbr filter can smooth; leave out --filter")

    def smooth(self, records: list[Any]) -> list[Moments]:
        """The moments of every recorded step, given all the observations."""
        raise NotImplementedError

"""The one interface of the KBR filter, the EKF and the UKF."""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.arrays import Array, as_floats, require_shape
from kbr_filter.data import Layout, Step
from kbr_filter.errors import KbrError
from kbr_filter.filters.belief import Belief
from kbr_filter.filters.motion.odometry import Odometer
from kbr_filter.sensors.kernel import Readings, SensorKernel, latest

OK, COASTING, LOST = "ok", "coasting", "lost"


def average_novelty(average: float, novelty: float, count: int, limit: float) -> float:
    """A capped mean over about ten observations, so that one outlier does not mean lost."""
    return average + max(0.1, 1 / count) * (min(novelty, 4 * limit) - average)


class Estimate(NamedTuple):
    """A state, its tangent covariance, and whether to trust them.

    `status` is "ok", "coasting" (no observation was used in this step) or "lost". `novelty` says
    how unlike the training data the recent observations are; above 1 means lost.
    """

    mean: Array
    covariance: Array
    status: str
    novelty: float


@dataclass(frozen=True)
class Calibration:
    """Held-out corrections: the covariance P becomes P ∘ `gain` + `floor`.

    A filter that could not find the robot on held-out data is not `trusted`, and is always lost.
    """

    gain: Array
    floor: Array
    novelty_limits: tuple[float, ...]
    trusted: bool

    def __post_init__(self) -> None:
        require_shape("the covariance gain", self.gain, None, None)
        require_shape("the covariance floor", self.floor, *self.gain.shape)
        if not all(limit > 0 for limit in self.novelty_limits):
            raise KbrError("the novelty limit must be above 0")


class Filter:
    """A running filter; get one from `Model.filter`.

    Call `predict` and `update` in turn, or `step` with a time stamp.
    """

    def __init__(
        self,
        belief: Belief,
        layout: Layout,
        kernels: Sequence[SensorKernel],
        period: float,
        calibration: Calibration,
        initial_spread: Array,
    ) -> None:
        self.space = layout.space
        self._belief = belief
        self._outward = np.argsort(self.space.canonical_order)
        self._observation_shape = (layout.observation_width,)
        self._motion_kind = layout.motion
        self._kernels = kernels
        self._period = period
        self._calibration = calibration
        self._initial_spread = initial_spread
        self.reset()

    def reset(self, state: Any = None, covariance: Any = None) -> None:
        """Forget the past, and start from `state` or from nothing."""
        self._belief.reset(None if state is None else self._checked_prior(state, covariance))
        self._odometer = Odometer(self._motion_kind)
        self._last_time: float | None = None
        # Each kernel's running novelty, and the count of its readings.
        self._novelty = [(0.0, 0)] * len(self._kernels)
        self._worst_novelty = 0.0
        self._previous: Readings = (None,) * len(self._kernels)
        self._has_origin = state is not None
        self._observed = False

    def predict(self, dt: float | None = None, motion: Any = None) -> Estimate:
        """Advance by `dt` seconds (default: the training log's period), with odometry if any."""
        self._predict(self._period if dt is None else dt, motion)
        return self.estimate

    def update(self, observation: Any) -> Estimate:
        """Use an observation. NaN channels are missing; None is no observation at all."""
        if observation is not None:
            self._update(self._read(observation))
        return self.estimate

    def step(self, t: float, observation: Any = None, motion: Any = None) -> Estimate:
        """Predict up to time `t` in seconds, then update. An earlier `t` takes no time."""
        if not math.isfinite(t):
            raise KbrError(f"the time must be finite, not {t}")
        readings = None if observation is None else self._read(observation)
        if self._last_time is None:
            self._odometer.advance(0.0, motion)
        else:
            self._predict(max(t - self._last_time, 0.0), motion)
        self._last_time = t
        self._update(readings)
        return self.estimate

    def forecast(self, steps: int = 1, dt: float | None = None, motion: Any = None) -> Estimate:
        """The estimate after `steps` calls of `predict(dt, motion)`; the filter is unchanged."""
        if steps < 0:
            raise KbrError(f"steps must be 0 or more, not {steps}")
        ahead = self.fork()
        for _ in range(steps):
            ahead._predict(self._period if dt is None else dt, motion)
        return ahead.estimate

    def fork(self) -> "Filter":
        """A cheap copy that goes on by itself, in the same thread."""
        twin = copy.copy(self)
        twin._belief, twin._odometer = self._belief.fork(), copy.copy(self._odometer)
        return twin

    def smooth(self, steps: Iterable[Step]) -> list[Estimate]:
        """Run through a whole log, and estimate each step from the past and the future."""
        filtered, records = [], []
        for step in steps:
            filtered.append(self.step(step.t, step.observation, step.motion))
            records.append(self._belief.record())
        smoothed = self._belief.smooth(records) if records else []
        return [
            estimate._replace(mean=mean[self._outward], covariance=self._calibrated(covariance))
            for estimate, (mean, covariance) in zip(filtered, smoothed, strict=True)
        ]

    def sample(self, count: int = 200, seed: int = 0) -> Array:
        """States (count, dim) drawn from the belief; the filter is unchanged."""
        generator = np.random.default_rng(seed)
        if (particles := self._belief.particles()) is not None:
            states, weights = particles
            drawn = generator.choice(len(states), count, p=weights / weights.sum())
            return states[drawn][:, self._outward]
        mean, covariance, *_ = self.estimate
        offsets = generator.multivariate_normal(
            np.zeros(len(covariance)), covariance, count, check_valid="ignore"
        )
        return self.space.plus(mean, offsets)

    @property
    def estimate(self) -> Estimate:
        mean, covariance = self._belief.moments()
        novelty = self._worst_novelty
        is_anchored = self._has_origin and self._calibration.trusted
        if novelty > 1 or not is_anchored or self._belief.remoteness() > 1:
            status = LOST
        else:
            status = OK if self._observed else COASTING
        return Estimate(mean[self._outward], self._calibrated(covariance), status, novelty)

    def _calibrated(self, covariance: Array) -> Array:
        return covariance * self._calibration.gain + self._calibration.floor

    def _predict(self, dt: float, motion: Any) -> None:
        if not 0 <= dt < math.inf:
            raise KbrError(f"dt must be finite and 0 or more, not {dt}")
        self._belief.predict(dt, self._odometer.advance(dt, motion))
        self._observed = False

    def _read(self, observation: Any) -> Readings | None:
        values = as_floats("the observation", observation)
        if values.shape != self._observation_shape:
            if values.size != self._observation_shape[0]:
                raise KbrError(
                    f"the observation has {values.size} values, "
                    f"but the model was trained on {self._observation_shape[0]}"
                )
            values = values.ravel()
        readings = tuple(
            [
                kernel.read(values, last)
                for kernel, last in zip(self._kernels, self._previous, strict=True)
            ]
        )
        return readings if any(each is not None for each in readings) else None

    def _update(self, readings: Readings | None) -> None:
        if readings is None:
            return
        novelties, self._observed = self._belief.update(readings)
        self._has_origin, self._previous = True, latest(readings, self._previous)
        self._novelty, self._worst_novelty = self._novelty.copy(), 0.0
        for at, limit in enumerate(self._calibration.novelty_limits):
            average, count = self._novelty[at]
            if not math.isnan(novelties[at]):
                average = average_novelty(average, novelties[at], count + 1, limit)
                self._novelty[at] = average, count + 1
            self._worst_novelty = max(self._worst_novelty, average / limit)

    def _checked_prior(self, state: Any, covariance: Any) -> tuple[Array, Array]:
        mean = as_floats("the initial state", state).ravel()
        if len(mean) != self.space.dim:
            raise KbrError(
                f"the initial state has {len(mean)} values, "
                f"but the model's state is {','.join(self.space.names)}"
            )
        if not np.isfinite(mean).all() or not np.isfinite(self.space.normalise(mean)).all():
            raise KbrError("the initial state must be finite, with a quaternion that is not zero")
        mean = self.space.normalise(mean)[self.space.canonical_order]
        if covariance is None:
            return mean, np.diag(self._initial_spread**2)
        spread = as_floats("the initial covariance", covariance)
        require_shape("the initial covariance", spread, *[self.space.tangent_dim] * 2)
        spread = (spread + spread.T) / 2
        if not np.isfinite(spread).all() or np.linalg.eigvalsh(spread)[0] < -1e-9:
            raise KbrError("the initial covariance must be finite and positive semi-definite")
        return mean, spread + np.diag((1e-3 * self._initial_spread) ** 2)

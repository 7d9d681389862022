"""The one interface of the KBR filter, the EKF and the UKF."""

import copy
import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array, as_floats, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import Layout
from kbr_filter.data.measurements import NEEDS_MEASUREMENTS, Observation
from kbr_filter.data.runs import Step
from kbr_filter.filters import status
from kbr_filter.filters.belief import Belief, Moments
from kbr_filter.filters.calibration import Calibration
from kbr_filter.filters.status import COASTING, LOST, OK, Monitor
from kbr_filter.motion.lag import Lag
from kbr_filter.motion.model import Motion
from kbr_filter.motion.odometry import odometer_for, travel
from kbr_filter.motion.watch import OdometryWatch
from kbr_filter.sensors.answers import Readings, latest
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.sensors.map_kernel import MapKernel
from kbr_filter.sensors.sample_kernel import SampleKernel
from kbr_filter.sensors.source import step_delay

# A robot stands if its odometry moves by fewer metres in a step.
STANDING = 1e-3
# A heading is unknown from this variance on, in square radians.
ANY_HEADING = 0.25


class _EstimateFields(NamedTuple):
    mean: Array
    covariance: Array
    status: str
    novelty: float


# A track that its odometry drags aside fits little better than its rivals.
_BY_WRONG_ODOMETRY = "", status.SEARCHING, status.FITS_ELSEWHERE


class Estimate(_EstimateFields):
    """A state, its tangent covariance, and whether to trust them.

    `status` is "ok", "coasting" (no observation was used in this step) or "lost". `novelty` says
    how unlike the training data the recent observations are; above 1 means lost. It unpacks to
    those four. `reason` says why the status is not "ok"; docs/status.md lists its values.
    """

    reason = ""

    def __new__(
        cls, mean: Array, covariance: Array, status: str, novelty: float, reason: str = ""
    ) -> "Estimate":
        estimate = tuple.__new__(cls, (mean, covariance, status, novelty))
        estimate.reason = reason
        return estimate

    def _replace(self, **changes: Any) -> "Estimate":
        return Estimate(**{**self._asdict(), "reason": self.reason, **changes})


# All that decides a step's status, apart from the belief's width: the novelty, the monitor's fault,
# whether the state is outside the trained area, and why no observation was used. Then how far the
# belief is behind, and what error it tolerates.
_Signs = tuple[float, str, bool, str, Lag | None, float]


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
        motion: Motion | None,
    ) -> None:
        self.space = layout.space
        self._belief = belief
        self._outward = np.argsort(self.space.canonical_order)
        self._widths = layout.observation_width, layout.placed_width
        self._readings = layout.reading_width
        self._motion_kind, self._sensors = layout.motion, len(layout.sensors)
        self._is_plain = all(sensor.width for sensor in layout.sensors)
        self._takes_measurements = layout.needs_measurements
        self._kernels, self._motion, self._delay = kernels, motion, step_delay(layout)
        form = layout.motion_form
        self._is_watched = self.space.is_planar_pose and form.has_speed and form.has_turn
        self._remembering = {
            at: each
            for at, each in enumerate(kernels)
            if isinstance(each, SampleKernel) and each.reads_previous
        }
        self._learning = [at for at, each in enumerate(kernels) if each.learns]
        self._period = period
        self._calibration = calibration
        self._initial_spread = initial_spread
        self._error_axes = np.array(self.space.error_axes)
        self._tolerance: float = calibration.tolerance
        self.reset()

    def reset(self, state: Any = None, covariance: Any = None) -> None:
        """Forget the past, and start from `state` or from nothing."""
        self._belief.reset(None if state is None else self._checked_prior(state, covariance))
        self._odometer = odometer_for(self._motion_kind)
        self._lag = Lag(self._motion, self._delay) if self._motion and self._delay else None
        self._watch = OdometryWatch(self._motion) if self._motion and self._is_watched else None
        self._last_time: float | None = None
        searchers = [bool(kernel.search_turns) for kernel in self._kernels]
        self._monitor = Monitor(self._calibration.novelty_limits, state is not None, searchers)
        self._previous: Readings = (None,) * len(self._kernels)
        self._unused, self._is_adrift = status.NO_OBSERVATION, False
        self._increment: Array | None = None
        # The last track that was trusted, while rivals have yet to settle which takes its place.
        self._reckoned: Moments | None = None

    @property
    def tolerance(self) -> float:
        """The filter is lost when it expects a larger position error, in the state's unit."""
        return self._tolerance

    @tolerance.setter
    def tolerance(self, value: float) -> None:
        if not (isinstance(value, Real) and value > 0):
            raise KbrError(f"the tolerance must be a number above 0, not {value!r}")
        self._tolerance = float(value)

    def predict(self, dt: float | None = None, motion: Any = None, control: Any = None) -> Estimate:
        """Advance by `dt` seconds (default: the training log's period), with odometry if any.

        `control` are the commands at the end of that time. Without them, the last ones hold.
        """
        commands = self._read(None, control)
        self._predict(self._period if dt is None else dt, motion)
        self._update(commands)
        return self.estimate

    def update(self, observation: Any) -> Estimate:
        """Use an observation. NaN channels are missing; None is no observation at all."""
        self._update(self._read(observation))
        return self.estimate

    def step(
        self, t: float, observation: Any = None, motion: Any = None, control: Any = None
    ) -> Estimate:
        """Predict up to time `t` in seconds, then update. An earlier `t` takes no time."""
        if not math.isfinite(t):
            raise KbrError(f"the time must be finite, not {t}")
        readings = self._read(observation, control)
        if self._last_time is None:
            self._odometer.advance(0.0, motion)
        else:
            self._predict(max(t - self._last_time, 0.0), motion)
        self._last_time = t
        self._update(readings)
        return self.estimate

    def forecast(
        self,
        steps: int | None = None,
        dt: float | None = None,
        motion: Any = None,
        control: Any = None,
    ) -> Estimate:
        """The estimate after `steps` calls of `predict`; the filter is unchanged.

        `control` is one row of commands for all the steps, or a row for each. By default there is
        one step, or one for each row.
        """
        plan: Any = [None] if control is None else self._plan(control)
        steps = len(plan) if steps is None else steps
        if steps < 0:
            raise KbrError(f"steps must be 0 or more, not {steps}")
        if len(plan) not in (1, steps):
            raise KbrError(f"the control has {len(plan)} rows, but there are {steps} steps")
        ahead = self.fork()
        for at in range(steps):
            ahead._predict(self._period if dt is None else dt, motion)
            ahead._update(self._read(None, plan[at % len(plan)]))
        return ahead.estimate

    def _plan(self, control: Any) -> Array:
        plan = as_floats("the control", control)
        is_one_command = self._widths[0] - self._readings == 1
        return plan.reshape(-1, 1) if is_one_command and plan.ndim < 2 else np.atleast_2d(plan)

    def fork(self) -> "Filter":
        """A cheap copy that goes on by itself, in the same thread."""
        twin = copy.copy(self)
        twin._belief, twin._odometer = self._belief.fork(), self._odometer.fork()
        twin._monitor, twin._watch = copy.copy(self._monitor), copy.copy(self._watch)
        return twin

    def smooth(self, steps: Iterable[Step]) -> list[Estimate]:
        """Run through a whole log, and estimate each step from the past and the future."""
        signs, records = [], []
        for step in steps:
            self.step(step.t, step.observation, step.motion)
            signs.append(self._signs())
            records.append(self._belief.record())
        smoothed = self._belief.smooth(records) if records else []
        return [self._judged(*moments, each) for moments, each in zip(smoothed, signs, strict=True)]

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

    def map_fit(self, observation: Any, states: Array) -> Array:
        """The log likelihood of its scans at `states` (n, dim); NaN if it has none."""
        inward, previous = states[:, self.space.canonical_order], self._previous
        readings = (
            (kernel, kernel.read(observation, previous[at]))
            for at, kernel in enumerate(self._kernels)
            if isinstance(kernel, MapKernel)
        )
        fits = [kernel.score(own, inward)[0] for kernel, own in readings if own is not None]
        return np.sum(fits, axis=0) if fits else np.full(len(states), np.nan)

    @property
    def estimate(self) -> Estimate:
        mean, covariance = self._belief.moments()
        if self._reckoned and self._motion:
            apart = self._motion.minus(mean, self._reckoned[0])
            mean, covariance = self._reckoned[0], self._reckoned[1] + np.outer(apart, apart)
        return self._judged(mean, covariance, self._signs())

    @property
    def velocity(self) -> tuple[Array, Array] | None:
        """In the body frame, along the covariance's axes, with its own covariance.

        None unless the model has an IMU, or a sensor that measures the state.
        """
        return self._belief.velocity()

    def _signs(self) -> _Signs:
        fault = self._monitor.fault if self._calibration.trusted else status.POOR_MODEL
        if self._is_adrift and not fault:
            fault = status.STUCK
        elif fault in _BY_WRONG_ODOMETRY and self._watch and self._watch.disagrees:
            fault = status.ODOMETRY_DISAGREES
        is_outside = not fault and self._belief.remoteness() > 1
        return (
            self._monitor.novelty,
            fault,
            is_outside,
            self._unused,
            self._lag,
            self._belief.tolerated,
        )

    def _judged(self, mean: Array, covariance: Array, signs: _Signs) -> Estimate:
        novelty, fault, is_outside, unused, lag, tolerated = signs
        if lag:
            mean, covariance = lag.caught_up(mean, covariance)
        covariance, expected = self._calibration.correct(covariance, novelty, self._error_axes)
        if (at := self._belief.heading_axis) is not None and covariance[at, at] > ANY_HEADING:
            unused = unused or status.NO_HEADING
        is_set = self._tolerance != self._calibration.tolerance
        if not fault and expected > self._tolerance and (is_set or expected > tolerated):
            fault = status.TOO_WIDE
        elif is_outside:
            fault = status.OUTSIDE
        word = LOST if fault else COASTING if unused else OK
        return Estimate(mean.take(self._outward), covariance, word, novelty, fault or unused)

    def _predict(self, dt: float, motion: Any) -> None:
        if not 0 <= dt < math.inf:
            raise KbrError(f"dt must be finite and 0 or more, not {dt}")
        move = dt, self._odometer.advance(dt, motion)
        if self._lag:
            self._lag, move = self._lag.after(move)
        self._belief.predict(*move)
        self._increment = move[1]
        if self._reckoned and self._motion:
            self._reckoned = self._motion.carried(*self._reckoned, [move])
        if self._watch:
            self._watch.move(move[1])
        self._monitor.wait(dt)
        self._unused = status.NO_OBSERVATION

    def _read(self, observation: Any, control: Any = None) -> Readings | None:
        if observation is None and control is None:
            return None
        values = as_floats("the observation", () if observation is None else observation)
        if control is not None or values.size == self._readings < self._widths[0]:
            values = self._commanded(values.ravel(), control)
        if values.size not in self._widths:
            raise KbrError(
                f"the observation has {values.size} values, "
                f"but the model was trained on {self._widths[0]}"
            )
        if values.ndim != 1:
            values = values.ravel()
        if self._takes_measurements:
            measurements = getattr(observation, "measurements", ())
            if len(measurements) == self._sensors:
                values = Observation.beside(values, measurements)
            elif not self._is_plain and observation is not None:
                raise KbrError(NEEDS_MEASUREMENTS)
        readings, is_heard = [], False
        for at, kernel in enumerate(self._kernels):
            readings.append(reading := kernel.read(values, self._previous[at]))
            is_heard = is_heard or reading is not None
        return tuple(readings) if is_heard else None

    def _commanded(self, values: Array, control: Any) -> Array:
        """The readings among the `values`, and then the commands. Those that are NaN hold."""
        width, count = self._readings, self._widths[0] - self._readings
        commands = as_floats("the control", [np.nan] * count if control is None else control)
        if commands.size != count:
            raise KbrError(
                f"the control has {commands.size} values, but the model was trained on {count}"
            )
        if not len(values):
            values = np.full(width, np.nan)
        return np.r_[values[:width] if len(values) == self._widths[0] else values, commands.ravel()]

    def _update(self, readings: Readings | None) -> None:
        if readings is not None and self._remembering:
            self._previous = latest(readings, self._previous)
            readings = self._unstuck(readings)
        if readings is None:
            return
        verdict, self._is_adrift = self._belief.update(readings), False
        self._monitor.observe(verdict)
        if not self._monitor.fault:
            self._reckoned = None
            if self._learning and verdict.accepted:
                self._learn(readings)
        elif self._monitor.has_settled and self._increment is not None:
            self._reckoned = self._reckoned or verdict.left
        if self._watch and self._watch.is_due:
            self._watch.observe(*self._belief.moments(), self._monitor.novelty < 1)
        if verdict.is_observed:
            self._unused = "" if verdict.accepted else status.OUTLIER

    def _learn(self, readings: Readings) -> None:
        previous, state = list(self._previous), self._belief.moments()[0]
        for at in self._learning:
            if readings[at] is not None:
                previous[at] = self._kernels[at].learned(readings[at], state)
        self._previous = tuple(previous)

    def _unstuck(self, readings: Readings) -> Readings | None:
        """A simulator repeats its frames while the robot stands, as odometry then shows."""
        kept = list(readings)
        for at, kernel in self._remembering.items():
            if kept[at] is not None and kernel.is_stuck(kept[at]):
                kept[at] = None
        if self._increment is not None and travel(self._increment) < STANDING:
            return readings
        if all(each is None for each in kept):
            self._unused = status.STUCK
            self._is_adrift = self._increment is None
            return None
        return tuple(kept)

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

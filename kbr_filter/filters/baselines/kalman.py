"""filterpy's EKF and UKF as beliefs.

filterpy holds the error around a nominal state, which takes up that error after every call.
So angles and quaternions need nothing of filterpy, and all its versions behave alike.
"""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

from kbr_filter.base.arrays import Array
from kbr_filter.filters.baselines.aided import ExtendedAided, UnscentedAided
from kbr_filter.filters.baselines.dynamics import Dynamics
from kbr_filter.filters.baselines.model import BaselineModel
from kbr_filter.filters.baselines.roots import definite, square_root
from kbr_filter.filters.belief import Belief, Moments, Verdict, with_shared_errors
from kbr_filter.filters.navigation.aided import Aided, needs_aiding
from kbr_filter.inference.spaces import wrap
from kbr_filter.motion.interface import Gaussians
from kbr_filter.sensors.answers import Readings
from kbr_filter.sensors.kernel import SensorKernel

# A channel is left out beyond this many standard deviations of its innovation.
GATE = 4.5
# After this many gated observations in a row, the filter starts again from the next one.
PATIENCE = 8
# One Gaussian knows no rival place, so a reading's lead only says whether it passed the gate.
PASSED_LEAD = 2.0


class KalmanBelief(Belief):
    _aided_kind: type[Aided]

    def __init__(
        self, model: BaselineModel, kernels: Sequence[SensorKernel], known: Dynamics | None = None
    ) -> None:
        self._kernels = kernels
        observation, dynamics, starts = (
            model.observation,
            known or model.dynamics,
            model.transitions[:, 0],
        )
        self._observation, self._noise, self._caution = observation, model.noise, model.caution
        self._dynamics, self._starts, self._alpha = dynamics, starts, model.alpha
        margin = 0.05 * np.ptp(starts, axis=0) if model.bounded and known is None else np.inf
        self._low, self._high = starts.min(axis=0) - margin, starts.max(axis=0) + margin
        self._motion, self._has_angles = model.motion, bool(observation.wraps.any())
        self._space, self._d = observation.space, observation.space.tangent_dim
        self._aided: Aided | None = None
        if needs_aiding(model.imu, kernels):
            self._aided = self._aided_kind(model.motion, model.imu, kernels)
        self._hidden_variance = (self._aided or dynamics).hidden_variance
        self._size = self._d + len(self._hidden_variance)
        self._expected_at_starts = observation.many(starts)
        self._anywhere = self._space.moments(starts, np.full(len(starts), 1 / len(starts)))
        self._searches = self._restarts = 0
        self._build()
        self.reset(None)

    @abstractmethod
    def _build(self) -> None:
        """Make the filterpy object."""

    @abstractmethod
    def _predict(self, dt: float, increment: Array | None, moved: tuple[Array, Array]) -> Moments:
        """The error's moments around the `moved` state and velocity."""

    @abstractmethod
    def _correct(
        self, features: Array, seen: Array, noise: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The error's moments after an update, the innovation and its covariance."""

    @abstractmethod
    def _correct_linear(self, innovation: Array, jacobian: Array) -> Moments:
        """The error's moments after a measurement with unit noise."""

    def reset(self, prior: Moments | None) -> None:
        self._restarts += 1
        self._state, covariance = prior or self._anywhere
        self._velocity = np.zeros(self._size - self._d)
        floor = (1e-6 * self._observation.scales) ** 2
        self._covariance = np.diag(np.concatenate([floor, self._hidden_variance]))
        self._covariance[: self._d, : self._d] += covariance
        self._gated = PATIENCE if prior is None else 0
        self._misfits, self._novelty = self._gated, 0.0

    def predict(self, dt: float, increment: Array | None) -> None:
        if dt == 0 and increment is None:
            return
        if self._aided:
            self._aided.predict(self._as_gaussians(), dt, increment)
            return
        moved = self._dynamics.move(self._state, self._velocity, dt, increment)
        error, covariance = self._predict(dt, increment, moved)
        self._state, self._velocity = moved
        self._absorb(error, covariance)

    def update(self, readings: Readings) -> Verdict:
        novelty, lead, accepted = [math.nan] * len(readings), [math.nan] * len(readings), False
        for at in reversed(range(len(readings))):
            if readings[at] is not None and self._aided and at in self._aided.direct:
                self._aided.update(self._as_gaussians(), at, readings[at])
                accepted = True
            elif readings[at] is not None:
                use = partial(self._use_match, self._kernels[at]) if at else self._use_features
                restarts = self._restarts
                novelty[at], was_used = use(readings[at])
                lead[at] = PASSED_LEAD if was_used and restarts == self._restarts else -math.inf
                accepted |= was_used
        if readings[-1] is not None:
            self._novelty = novelty[-1]
        return Verdict(novelty, lead, accepted)

    def _as_gaussians(self) -> Gaussians:
        """Views of new copies, to be changed in place."""
        own = self._state, self._velocity, self._covariance
        self._state, self._velocity, self._covariance = (each.copy() for each in own)
        return self._state[None], self._velocity[None], self._covariance[None]

    def _use_match(self, kernel: SensorKernel, reading: Any) -> tuple[float, bool]:
        """The sensor's best match near the prediction is a measurement of the state."""
        if self._misfits >= PATIENCE:
            self._searches += 1
            self.reset((kernel.propose(reading, self._searches)[0], np.diag(kernel.radii**2)))
        d = self._d
        found = kernel.refine(reading, self._state[None], np.array([self._covariance[:d, :d]]))
        novelty, accepted = found.novelty.item(), found.accepted.item()
        is_misfit = not accepted or novelty > 1
        self._misfits = self._misfits + 1 if is_misfit else max(self._misfits - 2, 0)
        if accepted:
            # A corridor leaves one direction unmeasured, so each of the others is a channel.
            values, directions = np.linalg.eigh(found.information[0])
            roots = np.sqrt(np.maximum(values, 1e-12))
            jacobian = np.zeros((d, self._size))
            jacobian[:, :d] = (directions * roots).T
            self._absorb(*self._correct_linear(found.gradient[0] @ directions / roots, jacobian))
            self._gated = self._gated if is_misfit else 0
        return novelty, accepted

    def _use_features(self, features: Array) -> tuple[float, bool]:
        seen = (features == features).nonzero()[0]
        if self._gated >= PATIENCE:
            if not self._observation.is_linear:
                return self._start_from(features, seen)
            # A linear update is exact from any prior, however wide.
            self.reset(self._anywhere)
            self._misfits = PATIENCE
        noise = self._noise.take(seen, 0).take(seen, 1) * self._observation.inflation(self._state)
        try:
            error, covariance, innovation, spread = self._correct(
                features, seen, noise * self._caution
            )
            squares = innovation**2 / (spread.diagonal() + (1 - self._caution) * noise.diagonal())
            listed = squares.tolist()
            novelty = math.log1p(sum(listed) / len(listed)) ** 2
            if max(listed) > GATE**2:
                kept = squares <= GATE**2
                if 2 * kept.sum() <= len(seen):
                    self._gated += 1
                    return novelty, False
                noise = noise[kept][:, kept] * self._caution
                error, covariance, _, _ = self._correct(features, seen[kept], noise)
        except (np.linalg.LinAlgError, ValueError):
            return self._start_from(features, seen)
        self._gated = max(self._gated - 2, 0)
        self._absorb(error, covariance)
        self._keep_within_bounds()
        return novelty, True

    def moments(self) -> Moments:
        return with_shared_errors(
            (self._state, self._covariance[: self._d, : self._d]), self._kernels, self._novelty
        )

    def fork(self) -> "KalmanBelief":
        twin = copy.copy(self)
        twin._build()
        return twin

    def _residual(self, values: Array, reference: Array, seen: Array) -> Array:
        residual = (values - reference).take(seen, -1)
        if self._has_angles:
            return np.where(self._observation.wraps[seen], wrap(residual), residual)
        return residual

    def _absorb(self, error: Array, covariance: Array) -> None:
        if not abs(sum(error.tolist()) + sum(covariance.ravel().tolist())) < 1e100:
            self.reset(None)
            return
        self._state = self._motion.plus(self._state, error[: self._d])
        self._velocity = self._velocity + error[self._d :]
        self._covariance = definite((covariance + covariance.T) / 2)[0]

    def _keep_within_bounds(self) -> None:
        """Outside the training states' box, the fitted functions can lead further away."""
        for at in self._space.plain:
            if not self._low[at] <= self._state[at] <= self._high[at]:
                self._state[at] = min(max(self._state[at], self._low[at]), self._high[at])
                self._velocity = self._velocity / 2

    def _start_from(self, features: Array, seen: Array) -> tuple[float, bool]:
        """Start at the training states whose expected observation is most like this one."""
        residuals = self._residual(features, self._expected_at_starts, seen)
        squares = (residuals**2 / self._noise.diagonal()[seen]).sum(axis=1)
        few = min(5, len(squares) - 1)
        width = max(np.partition(squares, few)[few] - squares.min(), 4 * self._caution)
        weights = np.exp((squares.min() - squares) / width)
        self.reset(self._space.moments(self._starts, weights / weights.sum()))
        self._misfits = PATIENCE
        return math.log1p(squares.min() / len(seen)) ** 2, True


class ExtendedBelief(KalmanBelief):
    _aided_kind = ExtendedAided

    def _build(self) -> None:
        self._ekf = ExtendedKalmanFilter(self._size, max(len(self._noise), 1))

    def _predict(self, dt: float, increment: Array | None, moved: tuple[Array, Array]) -> Moments:
        ekf = self._ekf
        ekf.x, ekf.P = np.zeros(self._size), self._covariance
        ekf.F, ekf.Q = self._dynamics.linearise(self._state, self._velocity, dt, increment)
        ekf.predict()
        return ekf.x, ekf.P

    def _correct(
        self, features: Array, seen: Array, noise: Array
    ) -> tuple[Array, Array, Array, Array]:
        expected, slope = self._observation.value_and_jacobian(self._state)
        jacobian = np.zeros((len(seen), self._size))
        jacobian[:, : self._d] = slope[seen]
        return self._update(self._residual(features, expected, seen), jacobian, noise)

    def _correct_linear(self, innovation: Array, jacobian: Array) -> Moments:
        return self._update(innovation, jacobian, np.eye(len(innovation)))[:2]

    def _update(
        self, innovation: Array, jacobian: Array, noise: Array
    ) -> tuple[Array, Array, Array, Array]:
        ekf = self._ekf
        ekf.x, ekf.P, ekf.dim_z = np.zeros(self._size), self._covariance, len(innovation)
        ekf.update(innovation, lambda _: jacobian, jacobian.dot, noise)
        return ekf.x, ekf.P, ekf.y, ekf.S


class UnscentedBelief(KalmanBelief):
    _aided_kind = UnscentedAided

    def _build(self) -> None:
        self._points = MerweScaledSigmaPoints(
            self._size,
            alpha=self._alpha,
            beta=2.0,
            kappa=max(3 - self._size, 0),
            sqrt_method=square_root,
        )
        self._ukf = UnscentedKalmanFilter(
            self._size, max(len(self._noise), 1), 1.0, None, None, self._points
        )

    def _predict(self, dt: float, increment: Array | None, moved: tuple[Array, Array]) -> Moments:
        def move(error: Array, _: float) -> Array:
            state = self._motion.plus(self._state, error[: self._d])
            state, velocity = self._dynamics.move(
                state, self._velocity + error[self._d :], dt, increment
            )
            return np.concatenate([self._motion.minus(state, moved[0]), velocity - moved[1]])

        ukf = self._ukf
        ukf.x, ukf.P = np.zeros(self._size), self._covariance
        ukf.Q = self._dynamics.linearise(self._state, self._velocity, dt, increment)[1]
        ukf.predict(dt, fx=move)
        return ukf.x, ukf.P

    def _correct(
        self, features: Array, seen: Array, noise: Array
    ) -> tuple[Array, Array, Array, Array]:
        expected = self._observation.value(self._state)

        def observe(error: Array) -> Array:
            value = self._observation.value(self._motion.plus(self._state, error[: self._d]))
            return self._residual(value, expected, seen)

        return self._update(self._residual(features, expected, seen), observe, noise)

    def _correct_linear(self, innovation: Array, jacobian: Array) -> Moments:
        return self._update(innovation, jacobian.dot, np.eye(len(innovation)))[:2]

    def _update(
        self, innovation: Array, observe: Callable[[Array], Array], noise: Array
    ) -> tuple[Array, Array, Array, Array]:
        ukf = self._ukf
        ukf.x, ukf.P, ukf._dim_z = np.zeros(self._size), self._covariance, len(innovation)
        ukf.sigmas_f = self._points.sigma_points(ukf.x, ukf.P)
        ukf.update(innovation, noise, hx=observe)
        return ukf.x, ukf.P, ukf.y, ukf.S


KALMAN_BELIEFS: dict[str, type[KalmanBelief]] = {"ekf": ExtendedBelief, "ukf": UnscentedBelief}

"""filterpy's EKF and UKF with the KBR filter's IMU, direct sensors and outlier weights."""

from functools import cached_property

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

from kbr_filter.base.arrays import Array
from kbr_filter.filters.baselines.roots import square_root
from kbr_filter.filters.navigation.aided import Aided
from kbr_filter.motion.interface import INNOVATION, VARIANCE, Gaussians, Rows

# So many values would else put the UKF's points radians away from an uncertain heading.
ALPHA = 0.1


class ExtendedAided(Aided):
    @cached_property
    def _size(self) -> int:
        return self.space.tangent_dim + len(self.hidden_variance)

    @cached_property
    def _ekf(self) -> ExtendedKalmanFilter:
        return ExtendedKalmanFilter(self._size, 1)

    def _propagate(self, gaussians: Gaussians, dt: float, increment: Array | None) -> None:
        ekf = self._ekf
        for state, hidden, covariance in zip(*gaussians, strict=True):
            ekf.x, ekf.P = np.zeros(self._size), covariance
            ekf.F, ekf.Q = self.advance(state, hidden, dt, increment)
            ekf.predict()
            covariance[:] = ekf.P

    def take(self, gaussians: Gaussians, rows: Rows) -> Array:
        states, hidden, covariances = gaussians
        fits = super().take((states.copy(), hidden.copy(), covariances.copy()), rows)
        for h, own in enumerate(rows):
            if len(own := own[own[:, VARIANCE] > 0]):
                noise = np.diag(own[:, VARIANCE])
                found = self._corrected(
                    covariances[h], own[:, INNOVATION], own[:, :INNOVATION], noise
                )
                self._absorb(states[h], hidden[h], covariances[h], *found)
        return fits

    def _corrected(
        self, covariance: Array, innovation: Array, jacobian: Array, noise: Array
    ) -> tuple[Array, Array]:
        ekf = self._ekf
        ekf.x, ekf.P, ekf.dim_z = np.zeros(self._size), covariance, len(innovation)
        ekf.update(innovation, lambda _: jacobian, jacobian.dot, noise)
        return ekf.x, ekf.P

    def _absorb(
        self, state: Array, hidden: Array, covariance: Array, error: Array, new: Array
    ) -> None:
        d = self.space.tangent_dim
        state[:], covariance[:] = self.plus(state, error[:d]), (new + new.T) / 2
        hidden += error[d:]


class UnscentedAided(ExtendedAided):
    @cached_property
    def _ukf(self) -> UnscentedKalmanFilter:
        points = MerweScaledSigmaPoints(self._size, ALPHA, 2.0, 0.0, square_root)
        return UnscentedKalmanFilter(self._size, 1, 1.0, None, None, points)

    def _propagate(self, gaussians: Gaussians, dt: float, increment: Array | None) -> None:
        for gaussian in zip(*gaussians, strict=True):
            self._moved(*gaussian, dt, increment)

    def _moved(
        self, state: Array, hidden: Array, covariance: Array, dt: float, increment: Array | None
    ) -> None:
        ukf, d, start, before = self._ukf, self.space.tangent_dim, state.copy(), hidden.copy()
        ukf.x, ukf.P = np.zeros(self._size), covariance
        jacobian, ukf.Q = self.advance(state, hidden, dt, increment)
        own = len(self.motion.hidden_variance)

        def move(error: Array, _: float) -> Array:
            other, rest = self.plus(start, error[:d]), before[:own] + error[d:][:own]
            self.motion.advance(other, rest, dt, increment)
            faded = jacobian.diagonal()[d + own :] * error[d + own :]
            return np.concatenate([self.minus(other, state), rest - hidden[:own], faded])

        ukf.predict(dt, fx=move)
        self._absorb(state, hidden, covariance, ukf.x, ukf.P)

    def _corrected(
        self, covariance: Array, innovation: Array, jacobian: Array, noise: Array
    ) -> tuple[Array, Array]:
        ukf = self._ukf
        ukf.x, ukf.P, ukf._dim_z = np.zeros(self._size), covariance, len(innovation)
        ukf.sigmas_f = ukf.points_fn.sigma_points(ukf.x, ukf.P)
        ukf.update(innovation, noise, hx=jacobian.dot)
        return ukf.x, ukf.P


AIDED: dict[str, type[Aided]] = {"ekf": ExtendedAided, "ukf": UnscentedAided}

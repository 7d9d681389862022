"""filterpy's EKF and UKF on a plant, with the KBR filter's commands, memory and transition."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

from kbr_filter.base.arrays import Array
from kbr_filter.filters.baselines.dynamics import KnownDynamics
from kbr_filter.filters.baselines.roots import square_root
from kbr_filter.filters.plant.fusion import Dynamics, Fusion, Track
from kbr_filter.filters.plant.model import PlantModel
from kbr_filter.filters.plant.reader import Reading


class KnownSteps(Dynamics):
    """A user's f(state, dt) in the fitted step's place."""

    _known: KnownDynamics
    _plant: PlantModel

    @classmethod
    def of(cls, plant: PlantModel, known: KnownDynamics) -> "KnownSteps":
        chart, own = plant.chart, plant.dynamics
        starts, ends = plant.transitions.swapaxes(0, 1)
        moved = np.array([known.move(each, each[:0], plant.period, None)[0] for each in starts])
        misses = chart.points(ends) - chart.points(moved)
        noise = misses.T @ misses / len(misses) + 1e-12 * np.eye(own.width)
        steps = cls(own.step, own.lags, noise, noise, own.errors)
        vars(steps).update(_known=known, _plant=plant)
        return steps

    def moved(self, mean: Array, memory: Array, kept: Array) -> Array:
        chart, point = self._plant.chart, mean[: self.width]
        state = self._known.move(chart.state(point), point[:0], self._plant.period, None)[0]
        return self._after(mean, chart.points(state) - point, kept)

    def linearised(self, mean: Array, memory: Array, kept: Array) -> tuple[Array, Array]:
        moved, nudge = self.moved(mean, memory, kept), 1e-6
        others = [self.moved(each, memory, kept) for each in mean + nudge * np.eye(len(mean))]
        return moved, (np.array(others) - moved).T / nudge


class ExtendedFusion(Fusion):
    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        self._ekf = ExtendedKalmanFilter(*dynamics.sensor.shape[::-1])

    def predict(self, track: Track, reading: Reading) -> tuple[Track, Array]:
        ekf = self._ekf
        kept, ekf.Q, errors = self.dynamics.noises(track, reading)
        mean, ekf.F = self.dynamics.linearised(track.mean, reading.memory, kept)
        ekf.x, ekf.P = track.mean, track.covariance
        ekf.predict()
        return Track(mean, ekf.P, *errors), ekf.F

    def update(self, track: Track, state: Array) -> Track:
        ekf, sensor = self._ekf, self.dynamics.sensor
        ekf.x, ekf.P = track.mean, track.covariance
        ekf.update(state, lambda _: sensor, sensor.dot, np.diag(track.white))
        return track._replace(mean=ekf.x, covariance=ekf.P)


class UnscentedFusion(Fusion):
    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        width, size = dynamics.sensor.shape
        self._points = MerweScaledSigmaPoints(size, 1.0, 2.0, max(3 - size, 0), square_root)
        self._ukf = UnscentedKalmanFilter(size, width, 1.0, dynamics.sensor.dot, None, self._points)

    def predict(self, track: Track, reading: Reading) -> tuple[Track, Array]:
        """It has no Jacobian."""
        ukf = self._ukf
        kept, ukf.Q, errors = self.dynamics.noises(track, reading)
        ukf.x, ukf.P = track.mean, track.covariance
        ukf.predict(fx=lambda mean, _: self.dynamics.moved(mean, reading.memory, kept))
        return Track(ukf.x, ukf.P, *errors), np.empty(0)

    def update(self, track: Track, state: Array) -> Track:
        ukf = self._ukf
        ukf.x, ukf.P = track.mean, track.covariance
        ukf.sigmas_f = self._points.sigma_points(ukf.x, ukf.P)
        ukf.update(state, np.diag(track.white))
        return track._replace(mean=ukf.x, covariance=(ukf.P + ukf.P.T) / 2)


FUSIONS: dict[str, type[Fusion]] = {"ekf": ExtendedFusion, "ukf": UnscentedFusion}

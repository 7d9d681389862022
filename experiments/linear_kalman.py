"""A linear Kalman filter fitted to a run, and tuned on the same split as the KBR filter."""

from itertools import product

import numpy as np
from filterpy.kalman import KalmanFilter

from experiments.results import mean_squared_error
from kbr_filter.base.arrays import Array

COMPONENTS = (10, 30, 100, 200)
# The residuals of a linear fit are correlated in time, so their variance understates their effect.
INFLATIONS = (1, 3, 10, 30, 100)


def _regress(inputs: Array, outputs: Array) -> tuple[Array, Array]:
    """The least-squares matrix, and the covariance of its residuals."""
    matrix = np.linalg.lstsq(inputs, outputs, rcond=None)[0].T
    return matrix, np.cov(outputs - inputs @ matrix.T, rowvar=False)


class LinearKalman:
    """Linear dynamics, and linear principal components of the observation with full covariance."""

    def __init__(self, states: Array, observations: Array) -> None:
        self._state_mean, self._observation_mean = states.mean(axis=0), observations.mean(axis=0)
        self._states = states - self._state_mean
        centred = observations - self._observation_mean
        most = min(COMPONENTS[-1], len(states) // 2)
        self._axes = np.linalg.svd(centred, full_matrices=False)[2][:most].T
        self._scores = centred @ self._axes

    def filter(self, observations: Array, components: int, inflation: float) -> Array:
        sensing, noise = _regress(self._states, self._scores[:, :components])
        # The generalised least-squares state carries all that the components say of the state.
        weighted = np.linalg.solve(noise, sensing)
        covariance = np.linalg.inv(sensing.T @ weighted)
        projection = self._axes[:, :components] @ weighted @ covariance
        dim = self._states.shape[1]
        kalman = KalmanFilter(dim_x=dim, dim_z=dim)
        kalman.x, kalman.P = np.zeros(dim), np.cov(self._states, rowvar=False)
        kalman.F, kalman.Q = _regress(self._states[:-1], self._states[1:])
        kalman.H, kalman.R = np.eye(dim), inflation * covariance
        means = kalman.batch_filter((observations - self._observation_mean) @ projection)[0]
        return means + self._state_mean


def validated_kalman(
    states: Array, observations: Array, tests: list[Array], validation_steps: int
) -> Array:
    """Estimates for the `tests`' observations, with constants chosen on the run's second half."""
    half = len(states) // 2
    held = slice(half, half + validation_steps)
    candidate = LinearKalman(states[:half], observations[:half])

    def loss(constants: tuple[int, int]) -> float:
        return mean_squared_error(candidate.filter(observations[held], *constants), states[held])

    best = min(product(COMPONENTS, INFLATIONS), key=loss)
    fitted = LinearKalman(states, observations)
    return np.vstack([fitted.filter(each, *best) for each in tests])

"""Estimators to compare with: k nearest neighbours, and an EKF that is told the survey.

Both take their constants from the training runs alone.
"""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from kbr_filter import Model, Run
from kbr_filter.base.arrays import Array
from kbr_filter.inference.spaces import wrap

NEIGHBOUR_COUNTS = (1, 3, 5, 10, 20, 50)
# How many steps a missing channel keeps its last value.
HOLDS = (0, 4, 16)
GATE = 4.5


def rmse(runs: list[Run], positions: list[Array]) -> float:
    errors = np.concatenate(
        [each - run.states[:, : each.shape[1]] for run, each in zip(runs, positions, strict=True)]
    )
    return float(np.sqrt(np.nanmean(np.sum(errors**2, axis=1))))


def _fingerprints(model: Model, run: Run, hold: int) -> Array:
    features = model.vectors.encoder.encode(run.observations)
    for _ in range(hold):
        features[1:] = np.where(np.isnan(features[1:]), features[:-1], features[1:])
    angles = features[:, model.vectors.encoder.angles]
    return np.nan_to_num(
        np.hstack([features[:, ~model.vectors.encoder.angles], np.cos(angles), np.sin(angles)])
    )


def _ranked(model: Model, training: list[Run], run: Run, hold: int) -> Array:
    """For each step, the positions of its nearest training rows, nearest first."""
    known = np.concatenate([_fingerprints(model, each, hold)[each.has_truth] for each in training])
    places = np.concatenate([each.states[each.has_truth] for each in training])
    places = places[:, model.layout.space.position]
    squares = np.sum(known**2, axis=1) - 2 * _fingerprints(model, run, hold) @ known.T
    return places[np.argsort(squares, axis=1)[:, : max(NEIGHBOUR_COUNTS)]]


def nearest_neighbours(model: Model, training: list[Run], test: list[Run]) -> float:
    parts = training
    if len(parts) < 3:
        parts = [run[rows] for run in training for rows in np.array_split(np.arange(len(run)), 4)]
    losses = {}
    for hold in HOLDS:
        ranked = [
            _ranked(model, parts[:at] + parts[at + 1 :], run, hold) for at, run in enumerate(parts)
        ]
        for count in NEIGHBOUR_COUNTS:
            losses[hold, count] = rmse(parts, [each[:, :count].mean(axis=1) for each in ranked])
    hold, count = min(losses, key=losses.__getitem__)
    return rmse(test, [_ranked(model, training, run, hold)[:, :count].mean(axis=1) for run in test])


class SurveyedEkf:
    """Ranges, and for a pose also bearings, to known points from a sensor `lever` metres ahead.

    Each channel's bias and noise are measured on the training run. The state is the position or
    the pose, then its rates; a run's odometry replaces the rates.
    """

    def __init__(self, points: Array, lever: float, training: Run) -> None:
        self._points, self._lever, self._d = points, lever, training.states.shape[1]
        self._is_bearing = np.arange(training.observations.shape[1]) >= len(points)
        known = training[training.has_truth]
        residuals = np.array(
            [self._residual(step.observation, self._expect(step.state)[0]) for step in known]
        )
        self._bias = np.nanmedian(residuals, axis=0)
        self._variance = np.nanvar(residuals, axis=0)
        self._centre = known.states.mean(axis=0)
        self._tuning = training[:2000]

    def score(self, test: list[Run]) -> float:
        levels = 10.0 ** np.arange(-5, 1.1, 0.5)
        level = min(
            levels, key=lambda each: rmse([self._tuning], [self._track(self._tuning, each)])
        )
        return rmse(test, [self._track(run, level) for run in test])

    def _residual(self, measured: Array, expected: Array) -> Array:
        return np.where(self._is_bearing, wrap(measured - expected), measured - expected)

    def _expect(self, state: Array) -> tuple[Array, Array]:
        yaw = state[2] if self._d == 3 else 0.0
        arm = self._lever * np.array([np.cos(yaw), np.sin(yaw)])
        dx, dy = (self._points - state[:2] - arm).T
        ranges = np.hypot(dx, dy)
        values = np.concatenate([ranges, np.arctan2(dy, dx) - yaw])
        by_position = np.vstack(
            [-np.array([dx, dy]).T / ranges[:, None], np.array([dy, -dx]).T / ranges[:, None] ** 2]
        )
        by_yaw = by_position @ [-arm[1], arm[0]] - (np.arange(len(values)) >= len(ranges))
        count = len(self._is_bearing)
        return values[:count], np.column_stack([by_position, by_yaw])[:count, : self._d]

    def _track(self, run: Run, level: float) -> Array:
        """A pose starts at the truth, which favours this filter; a position, in the middle."""
        d, eye = self._d, np.eye(self._d)
        ekf = ExtendedKalmanFilter(2 * d, 1)
        ekf.x = np.concatenate(
            [run.states[run.has_truth][0] if d == 3 else self._centre, np.zeros(d)]
        )
        ekf.P = np.eye(2 * d) * (0.01 if d == 3 else 1.0)
        positions = []
        for step, dt in zip(run, np.diff(run.t, prepend=run.t[0]), strict=True):
            if step.motion is None:
                ekf.F = np.kron([[1, dt], [0, 1]], eye)
                ekf.Q = level * np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], eye)
                ekf.predict()
            else:
                (distance, turn), before = step.motion * dt, ekf.x.copy()
                dx, dy = (
                    distance * np.cos(before[2] + turn / 2),
                    distance * np.sin(before[2] + turn / 2),
                )
                ekf.F, ekf.Q = np.eye(6), level * dt * np.diag([1.0, 1, 1, 0, 0, 0])
                ekf.F[:2, 2] = -dy, dx
                ekf.predict()
                ekf.x = before + np.array([dx, dy, turn, 0, 0, 0])
            for channel in np.flatnonzero(np.isfinite(step.observation)):
                self._update(ekf, step.observation - self._bias, channel)
            positions.append(ekf.x[:2].copy())
        return np.array(positions)

    def _update(self, ekf: ExtendedKalmanFilter, observation: Array, channel: int) -> None:
        expected, slopes = self._expect(ekf.x)
        residual, noise = self._residual(observation, expected)[channel], self._variance[channel]
        row = np.concatenate([slopes[channel], np.zeros(self._d)])[None]
        # An outlier is given the noise that explains it, so the filter cannot lock itself out.
        noise = max(noise, (residual / GATE) ** 2 - (row @ ekf.P @ row.T).item())
        ekf.update(np.array([residual]), lambda _: row, lambda _: np.zeros(1), noise)

"""A motion model together with the slow errors of the sensors that measure the state."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.filters.navigation import loops
from kbr_filter.filters.paper.factorised import KALMAN
from kbr_filter.geometry.manifold import pose_axes
from kbr_filter.motion.inertial import Imu, Inertial
from kbr_filter.motion.interface import Gaussians, MotionModel, Rows
from kbr_filter.motion.model import Motion
from kbr_filter.sensors.kernel import SensorKernel


class Aided(MotionModel):
    """Those errors follow the motion's own hidden part. `rule` is a `Factorised` one's table."""

    def __init__(
        self, plain: Motion, imu: Imu | None, kernels: Sequence[SensorKernel], rule: Array = KALMAN
    ) -> None:
        self.motion: MotionModel = Inertial(plain, imu) if imu else plain
        self.space, self._kernels, self._rule = plain.space, kernels, rule
        self.direct = [at for at, each in enumerate(kernels) if each.is_direct]
        self._seconds = np.concatenate([np.empty(0), *(each.drifts for each in kernels)])
        counts = [len(self.motion.hidden_variance), *(len(each.drifts) for each in kernels)]
        self._firsts, self.axes = np.cumsum(counts).tolist(), pose_axes(self.space)

    @property
    def hidden_variance(self) -> Array:
        return np.r_[self.motion.hidden_variance, np.ones(len(self._seconds))]

    def hidden_at(self, velocities: Array) -> Array:
        return np.pad(self.motion.hidden_at(velocities), ((0, 0), (0, len(self._seconds))))

    def velocity(self, hidden: Array) -> Array:
        return hidden[: self.space.tangent_dim]

    def advance(
        self, state: Array, hidden: Array, dt: float, increment: Array | None
    ) -> tuple[Array, Array]:
        own, own_noise = self.motion.advance(state, hidden, dt, increment)
        kept = np.ones(self.space.tangent_dim + len(hidden))
        kept[len(kept) - len(self._seconds) :] = np.exp(-abs(dt) / self._seconds)
        hidden *= kept[self.space.tangent_dim :]
        jacobian, noise = np.diag(kept), np.diag(1 - kept**2)
        jacobian[: len(own), : own.shape[1]], noise[: len(own), : len(own)] = own, own_noise
        return jacobian, noise

    def predict(self, gaussians: Gaussians, dt: float, increment: Array | None) -> None:
        self.moved(gaussians, dt, increment)

    def moved(self, gaussians: Gaussians, dt: float, increment: Array | None) -> Array | None:
        """As `predict`. Returns how each hypothesis fitted the motion's constraints, if any."""
        self._propagate(gaussians, dt, increment)
        rows = self.motion.settle(gaussians, dt, increment)
        return None if rows is None else self.take(gaussians, rows)

    def update(self, gaussians: Gaussians, kernel: int, reading: Any) -> Array:
        """In place. Returns how each hypothesis fitted, in the columns that `loops` names."""
        where = self.axes, self.motion.gravity, self._firsts[kernel]
        return self.take(gaussians, self._kernels[kernel].rows(reading, gaussians, *where))

    def slow(self, kernel: int) -> slice:
        """Where its slow errors are in the hidden part."""
        return slice(*self._firsts[kernel : kernel + 2])

    def _propagate(self, gaussians: Gaussians, dt: float, increment: Array | None) -> None:
        self.motion.predict(gaussians, dt, increment)
        loops.fade(gaussians, self._seconds, float(dt))

    def take(self, gaussians: Gaussians, rows: Rows) -> Array:
        return loops.take(gaussians, rows, self.kinds, self._rule)


def needs_aiding(imu: Imu | None, kernels: Sequence[SensorKernel]) -> bool:
    return imu is not None or any(each.is_direct for each in kernels)

"""The motion models of the EKF and the UKF."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array, as_floats
from kbr_filter.base.errors import KbrError
from kbr_filter.filters.baselines.smooth_map import SmoothMap
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.motion.model import Motion

KnownFunction = Callable[[Array, float], Any]
MOST_MOVES = 50


class Dynamics(ABC):
    """Moves a state, and the velocity that goes with it: empty unless `hidden_variance` is not."""

    hidden_variance: Array = np.empty(0)

    @abstractmethod
    def move(
        self, state: Array, velocity: Array, dt: float, increment: Array | None
    ) -> tuple[Array, Array]:
        """The next state and velocity."""

    @abstractmethod
    def linearise(
        self, state: Array, velocity: Array, dt: float, increment: Array | None
    ) -> tuple[Array, Array]:
        """The move's Jacobian and its noise."""


class Kinematics(Dynamics):
    """The local filter's motion. With odometry, the filter needs no velocity of its own."""

    def __init__(self, motion: Motion, with_velocity: bool) -> None:
        self._motion = motion
        if with_velocity:
            self.hidden_variance = motion.hidden_variance

    def move(
        self, state: Array, velocity: Array, dt: float, increment: Array | None
    ) -> tuple[Array, Array]:
        state, moved = state.copy(), self._own(velocity)
        self._motion.advance(state, moved, dt, increment)
        return state, moved[: len(velocity)]

    def linearise(
        self, state: Array, velocity: Array, dt: float, increment: Array | None
    ) -> tuple[Array, Array]:
        jacobian, noise = self._motion.advance(state.copy(), self._own(velocity), dt, increment)
        if len(velocity):
            return jacobian, noise
        d = len(jacobian) // 2
        unknown = jacobian[:d, d:]
        spread = (unknown * self._motion.hidden_variance).dot(unknown.T)
        return jacobian[:d, :d], noise[:d, :d] + spread

    def _own(self, velocity: Array) -> Array:
        return velocity.copy() if len(velocity) else np.zeros(len(self._motion.kinds))


class FittedFlow(Dynamics):
    """The step over one period as a fitted function of the state."""

    def __init__(self, flow: SmoothMap, noise: Array, period: float) -> None:
        self._flow, self._noise, self._period = flow, noise, period

    def move(
        self, state: Array, velocity: Array, dt: float, increment: Array | None
    ) -> tuple[Array, Array]:
        for share in self._shares(dt):
            state = self._flow.space.plus(state, share * self._flow.value(state))
        return state, velocity

    def linearise(
        self, state: Array, velocity: Array, dt: float, increment: Array | None
    ) -> tuple[Array, Array]:
        identity = np.eye(len(self._noise))
        jacobian, noise = identity, np.zeros_like(identity)
        for share in self._shares(dt):
            step, slope = self._flow.value_and_jacobian(state)
            state, part = self._flow.space.plus(state, share * step), identity + share * slope
            jacobian, noise = part @ jacobian, part @ noise @ part.T + share * self._noise
        return jacobian, noise

    def _shares(self, dt: float) -> list[float]:
        periods = min(dt / self._period, MOST_MOVES)
        count = max(round(periods), 1)
        return [periods / count] * count


class KnownDynamics(Dynamics):
    """A user's f(state, dt), with the noise that it leaves on the training transitions."""

    def __init__(
        self,
        function: KnownFunction,
        space: StateSpace,
        scales: Array,
        transitions: Array,
        period: float,
    ) -> None:
        self._function, self._outer, self._space = function, space, space.canonical
        self._outward = np.argsort(space.canonical_order)
        self._nudges = np.diag(1e-6 * scales)
        predicted = np.array([self._call(state, period) for state in transitions[:, 0]])
        residuals = self._space.minus(transitions[:, 1], predicted)
        self._noise_rate = (residuals.T @ residuals / len(residuals) + self._nudges**2) / period

    def move(
        self, state: Array, velocity: Array, dt: float, increment: Array | None
    ) -> tuple[Array, Array]:
        return self._call(state, dt), velocity

    def linearise(
        self, state: Array, velocity: Array, dt: float, increment: Array | None
    ) -> tuple[Array, Array]:
        ahead, behind = (
            np.array([self._call(nudged, dt) for nudged in self._space.plus(state, nudges)])
            for nudges in (self._nudges, -self._nudges)
        )
        return self._space.minus(ahead, behind).T / (
            2 * np.diag(self._nudges)
        ), self._noise_rate * dt

    def _call(self, state: Array, dt: float) -> Array:
        try:
            result = self._function(state[self._outward], dt)
        except Exception as error:
            raise KbrError(f"the dynamics failed when called as f(state, dt): {error!r}") from error
        moved = as_floats("the result of the dynamics", result).ravel()
        if len(moved) != len(state) or not math.isfinite(moved.sum()):
            raise KbrError(f"the dynamics must return {len(state)} finite numbers, not {result!r}")
        return self._space.normalise(moved[self._outer.canonical_order])

"""What the beliefs ask of a motion model."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.geometry import manifold
from kbr_filter.inference.spaces import StateSpace

# Its seconds, and odometry's increment.
Move = tuple[float, Array | None]
# h states (h, dim), their hidden parts (h, k), and the covariances over both (h, d + k, d + k).
Gaussians = tuple[Array, Array, Array]
# For h Gaussians of size n, m scalar measurements (h, m, n + 2): the slopes, the innovation and
# the noise's variance. One whose variance is 0 is left out.
Rows = Array
INNOVATION, VARIANCE = -2, -1
_FIRST_ROW = np.zeros(1, np.int64)


class MotionModel(ABC):
    """It moves the user's state, and a hidden part of its own: a velocity, a bias, a memory.

    A filter estimates that part too, and publishes only the user's.
    """

    space: StateSpace
    # If the hidden part has a specific force after the body velocity, this turns it into an
    # acceleration.
    gravity: Array = np.empty(0)

    @property
    @abstractmethod
    def hidden_variance(self) -> Array:
        """Of each hidden value (k,) when nothing is known of it. Its mean is then 0."""

    @abstractmethod
    def advance(
        self, state: Array, hidden: Array, dt: float, increment: Array | None
    ) -> tuple[Array, Array]:
        """Move both parts in place; return the Jacobian and the noise over both.

        They may leave out the last values, which then stay as they are.
        """

    def hidden_at(self, velocities: Array) -> Array:
        """The hidden parts (h, k) of robots that have these body velocities (h, d)."""
        return np.zeros((len(velocities), len(self.hidden_variance)))

    def velocity(self, hidden: Array) -> Array:
        """The body velocity (d,), as far as a hidden part tells it."""
        return np.zeros(self.space.tangent_dim)

    def predict(self, gaussians: Gaussians, dt: float, increment: Array | None) -> None:
        """P ← FPFᵀ + Q, in place."""
        for state, hidden, covariance in zip(*gaussians, strict=True):
            jacobian, noise = self.advance(state, hidden, dt, increment)
            covariance[:] = jacobian @ covariance @ jacobian.T + noise

    def settle(self, gaussians: Gaussians, dt: float, increment: Array | None) -> Rows | None:
        """After that move: add any noise that depends on the covariance, in place.

        Returns what is known of the velocity, apart from any sensor's readings.
        """
        return None

    def carried(self, mean: Array, covariance: Array, moves: Iterable[Move]) -> tuple[Array, Array]:
        """A Gaussian over the user's state after these moves, by dead reckoning."""
        d, states, variance = len(covariance), np.array([mean]), self.hidden_variance
        whole, hidden = np.diag(np.r_[np.zeros(d), variance])[None], np.zeros((1, len(variance)))
        whole[0, :d, :d] = covariance
        for move in moves:
            self.predict((states, hidden, whole), *move)
        return states[0], np.ascontiguousarray(whole[0, :d, :d])

    @cached_property
    def kinds(self) -> Array:
        return manifold.coordinate_kinds(self.space)

    def plus(self, state: Array, step: Array) -> Array:
        """`StateSpace.plus` for one state, many times quicker."""
        moved = state.copy()
        manifold.plus(moved, np.ascontiguousarray(step), self.kinds)
        return moved

    def minus(self, state: Array, origin: Array) -> Array:
        return manifold.minus(state[None], _FIRST_ROW, origin, self.kinds)[:, 0]

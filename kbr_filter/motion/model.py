"""The fitted motion of a continuous state: by odometry, or by a persistent velocity."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.geometry import manifold
from kbr_filter.geometry.manifold import coordinate_kinds
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.motion import kinematics

NO_ODOMETRY = np.empty(0)
# Its seconds, and odometry's increment.
Move = tuple[float, Array | None]
_FIRST_ROW = np.zeros(1, np.int64)


@dataclass(frozen=True)
class Motion:
    """`constants` has a row per tangent coordinate; `kinematics` names its columns."""

    space: StateSpace
    constants: Array

    def __post_init__(self) -> None:
        shape = self.space.tangent_dim, kinematics.COLUMNS
        require_shape("the motion constants", self.constants, *shape)

    @cached_property
    def kinds(self) -> Array:
        return coordinate_kinds(self.space)

    @property
    def speed_variance(self) -> Array:
        return self.constants[:, kinematics.SPEED_VARIANCE]

    def with_agility(self, agility: float) -> "Motion":
        """The same motion with `agility` times the process noise."""
        constants = self.constants.copy()
        constants[:, kinematics.PERSISTENCE] /= agility
        constants[:, kinematics.JITTER : kinematics.ODOMETRY_GAIN] *= agility
        return replace(self, constants=constants)

    def plus(self, state: Array, step: Array) -> Array:
        """`StateSpace.plus` for one state, many times quicker."""
        moved = state.copy()
        manifold.plus(moved, np.ascontiguousarray(step), self.kinds)
        return moved

    def minus(self, state: Array, origin: Array) -> Array:
        return manifold.minus(state[None], _FIRST_ROW, origin, self.kinds)[:, 0]

    def advance(
        self, state: Array, velocity: Array, dt: float, increment: Array | None
    ) -> tuple[Array, Array]:
        """Move state and velocity in place; return the Jacobian and the noise over both."""
        odometry = NO_ODOMETRY if increment is None else increment
        return kinematics.advance(state, velocity, float(dt), odometry, self.kinds, self.constants)

    def carried(self, mean: Array, covariance: Array, moves: Iterable[Move]) -> tuple[Array, Array]:
        """A Gaussian after these moves, by dead reckoning."""
        d, mean = len(covariance), mean.copy()
        whole, velocity = np.diag(np.r_[np.zeros(d), self.speed_variance]), np.zeros(d)
        whole[:d, :d] = covariance
        for dt, increment in moves:
            jacobian, noise = self.advance(mean, velocity, dt, increment)
            whole = jacobian @ whole @ jacobian.T + noise
        return mean, np.ascontiguousarray(whole[:d, :d])


def nominal_gains(kinds: Array) -> Array:
    """Those of odometry that is exact, and of the state's own frame."""
    gains = np.zeros((len(kinds), 7))
    for column, kind in enumerate((manifold.BODY_X, manifold.BODY_Y, manifold.BODY_Z)):
        gains[kinds == kind, column] = 1.0
    gains[kinds == manifold.HEADING, 5] = 1.0
    gains[kinds == manifold.ROTATION, 3:6] = np.eye(3)[: np.sum(kinds == manifold.ROTATION)]
    return gains

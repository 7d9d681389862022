"""The fitted motion of a continuous state: by odometry, or by a persistent velocity."""

from dataclasses import dataclass, replace

import numpy as np

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.geometry import manifold
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.motion import kinematics
from kbr_filter.motion.interface import Gaussians, MotionModel

NO_ODOMETRY = np.empty(0)


@dataclass(frozen=True)
class Motion(MotionModel):
    """Its hidden part is the body velocity.

    `constants` has a row per tangent coordinate; `kinematics` names its columns.
    """

    space: StateSpace
    constants: Array

    def __post_init__(self) -> None:
        shape = self.space.tangent_dim, kinematics.COLUMNS
        require_shape("the motion constants", self.constants, *shape)

    @property
    def hidden_variance(self) -> Array:
        return self.constants[:, kinematics.SPEED_VARIANCE]

    def hidden_at(self, velocities: Array) -> Array:
        return velocities

    def velocity(self, hidden: Array) -> Array:
        return hidden

    def with_agility(self, agility: float) -> "Motion":
        """The same motion with `agility` times the process noise."""
        constants = self.constants.copy()
        constants[:, kinematics.PERSISTENCE] /= agility
        constants[:, kinematics.JITTER : kinematics.ODOMETRY_GAIN] *= agility
        return replace(self, constants=constants)

    def advance(
        self, state: Array, hidden: Array, dt: float, increment: Array | None
    ) -> tuple[Array, Array]:
        odometry = NO_ODOMETRY if increment is None else increment
        return kinematics.advance(state, hidden, float(dt), odometry, self.kinds, self.constants)

    def predict(self, gaussians: Gaussians, dt: float, increment: Array | None) -> None:
        odometry = NO_ODOMETRY if increment is None else increment
        kinematics.predict(gaussians, float(dt), odometry, self.kinds, self.constants)


def nominal_gains(kinds: Array) -> Array:
    """Those of odometry that is exact, and of the state's own frame."""
    gains = np.zeros((len(kinds), 7))
    for column, kind in enumerate((manifold.BODY_X, manifold.BODY_Y, manifold.BODY_Z)):
        gains[kinds == kind, column] = 1.0
    gains[kinds == manifold.HEADING, 5] = 1.0
    gains[kinds == manifold.ROTATION, 3:6] = np.eye(3)[: np.sum(kinds == manifold.ROTATION)]
    return gains

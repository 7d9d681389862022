"""The motion model of a full pose with an IMU, and perhaps with wheels."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.motion import strapdown
from kbr_filter.motion.interface import Gaussians, MotionModel, Rows
from kbr_filter.motion.model import Motion
from kbr_filter.motion.preintegration import GRAVITY, IMU_SECONDS, KICK, WHEEL_SECONDS

# Those of a cheap MEMS IMU on a vehicle that shakes, in the order of `strapdown`'s rows.
USUAL_NOISES = [2e-3, 2e-3, 1e-3], [0.03] * 3, [3e-5] * 3, [2e-3] * 3
USUAL_SLIP = np.array([0.05, 0.05, 0.05])
# How little is known at first: of the rate; the two biases; the gyro's scale; and the wheels.
SIGMAS = np.r_[np.repeat([1.0, 1e-5, 0.01, 0.2, 0.01], 3), 0.03, 1.0, 0.03, 0.01, 0.03, 1e-5]
USUAL_SPEED = 15.0
# A step needs the IMU for this share of its time.
HEARD = 0.9


def suits_an_imu(space: StateSpace) -> bool:
    return space.dim == 7 and space.is_spatial_pose and space.canonical.position == [0, 1, 2]


@dataclass(frozen=True)
class Imu:
    """`strapdown` names the rows of its `constants`, and the hidden values.

    Those start at their `means`, with these `sigmas`. If the vehicle `may_slide`, the filter finds
    out whether the constraints of wheels hold.
    """

    constants: Array
    means: Array
    sigmas: Array
    may_slide: bool = False

    def __post_init__(self) -> None:
        require_shape("the IMU's constants", self.constants, strapdown.CONSTANTS, 3)
        for each in (self.means, self.sigmas):
            require_shape("the IMU's biases", each, strapdown.HIDDEN)

    @classmethod
    def usual(cls, has_wheels: bool) -> "Imu":
        gains, slip = np.tile(np.eye(3), (2, 1)), USUAL_SLIP * [has_wheels, 1, 1]
        constants = np.vstack([gains, [0, 0, -GRAVITY], USUAL_NOISES, slip, np.zeros((2, 3))])
        return cls(constants, np.zeros(strapdown.HIDDEN), np.r_[[USUAL_SPEED] * 3, SIGMAS], True)

    def with_rows(self, rows: dict[int, Array | list[float] | float]) -> "Imu":
        constants = self.constants.copy()
        for row, values in rows.items():
            constants[row] = values
        return replace(self, constants=constants)


class Inertial(MotionModel):
    """While the IMU is silent, the `plain` motion moves the pose and the velocity."""

    def __init__(self, plain: Motion, imu: Imu) -> None:
        if not suits_an_imu(plain.space):
            raise KbrError("an IMU needs the state x,y,z,qx,qy,qz,qw")
        self.space, self.gravity = plain.space, imu.constants[strapdown.DOWN]
        self._plain, self._imu, self._numbers = plain, imu, (imu.constants, imu.means)
        self._has_wheels, *others = imu.constants[strapdown.SLIP].tolist()
        self._is_constrained = bool(self._has_wheels or any(others))

    @property
    def hidden_variance(self) -> Array:
        return self._imu.sigmas**2

    def hidden_at(self, velocities: Array) -> Array:
        return np.pad(velocities, ((0, 0), (0, strapdown.HIDDEN - strapdown.FORCE)))

    def velocity(self, hidden: Array) -> Array:
        return hidden[: strapdown.FORCE]

    def advance(
        self, state: Array, hidden: Array, dt: float, increment: Array | None
    ) -> tuple[Array, Array]:
        if (own := _heard(dt, increment)) is None:
            return self._plain.advance(state, hidden, dt, _of_wheels(increment))
        return strapdown.advance(state, hidden, float(dt), own, *self._numbers)

    def predict(self, gaussians: Gaussians, dt: float, increment: Array | None) -> None:
        if (own := _heard(dt, increment)) is not None:
            strapdown.predict(gaussians, float(dt), own, *self._numbers)
        elif dt:
            self._plain.predict(gaussians, dt, _of_wheels(increment))

    def settle(self, gaussians: Gaussians, dt: float, increment: Array | None) -> Rows | None:
        if (own := _heard(dt, increment)) is None:
            return None
        strapdown.allow_for_bending(gaussians, float(dt), self.gravity)
        if not self._is_constrained or (self._has_wheels and not own[WHEEL_SECONDS]):
            return None
        return strapdown.wheel_rows(gaussians, float(dt), own, *self._numbers)

    def levelled(self, quaternions: Array, increment: Array | None) -> Array | None:
        """Those attitudes (h, 4), tilted the least that makes the step's force point up."""
        if increment is None or not increment[KICK : KICK + 3].any():
            return None
        gain = self._imu.constants[strapdown.FORCE_GAIN :][:3]
        attitudes = Rotation.from_quat(quaternions)
        forces = attitudes.apply(gain @ increment[KICK : KICK + 3])
        # A robot that lies exactly upside down may be turned about any level axis.
        axes = np.cross(self.gravity, forces) + 1e-12 * np.roll(self.gravity, 1)
        sines = np.linalg.norm(axes, axis=1, keepdims=True)
        angles = np.arctan2(sines, -forces @ self.gravity[:, None])
        return (Rotation.from_rotvec(axes * angles / sines) * attitudes).as_quat()


def _heard(dt: float, increment: Array | None) -> Array | None:
    if increment is None:
        return None
    return increment if 0 < HEARD * abs(dt) < increment.item(IMU_SECONDS) else None


def _of_wheels(increment: Array | None) -> Array | None:
    return increment if increment is not None and increment[WHEEL_SECONDS] else None

"""Odometry readings to increments: (dx, dy, dz, rx, ry, rz) in the body frame at mid-step.

In the mid-step frame an increment is close to linear in time, and its inverse is its negative.
"""

import copy
import math
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array, as_floats
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import MotionForm, motion_form
from kbr_filter.data.runs import Run
from kbr_filter.geometry.se3 import IDENTITY
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.motion import preintegration
from kbr_filter.motion.resets import TURN_METRES, ResetDetector

# How long the last velocity stands in for readings that are missing.
HOLD_SECONDS = 1.0
# The same for an IMU's.
IMU_HOLD_SECONDS = 0.25
# No robot's odometry reads more; a larger value is garbage that would overflow a covariance.
READING_LIMIT = 1e9


def _planar_increment(start: list[float], end: list[float]) -> Array:
    turn = math.remainder(end[2] - start[2], math.tau)
    cos, sin = math.cos(start[2] + turn / 2), math.sin(start[2] + turn / 2)
    dx, dy = end[0] - start[0], end[1] - start[1]
    return np.array([cos * dx + sin * dy, cos * dy - sin * dx, 0.0, 0.0, 0.0, turn])


def _spatial_increment(start: list[float], end: list[float]) -> Array:
    origin = Rotation.from_quat(start[3:])
    turn = (origin.inv() * Rotation.from_quat(end[3:])).as_rotvec()
    middle = origin * Rotation.from_rotvec(turn / 2)
    return np.concatenate([middle.inv().apply(np.subtract(end[:3], start[:3])), turn])


def body_increments(space: StateSpace, starts: Array, ends: Array) -> Array:
    """Tangent steps, with a pose's taken in its body frame at mid-step."""
    steps = space.minus(ends, starts)
    if space.heading is not None:
        x, y = space.position[:2]
        middle = starts[:, space.heading] + steps[:, space.heading] / 2
        cos, sin = np.cos(middle), np.sin(middle)
        steps[:, x], steps[:, y] = (
            cos * steps[:, x] + sin * steps[:, y],
            cos * steps[:, y] - sin * steps[:, x],
        )
    elif space.quaternion and len(steps):
        to_body = Rotation.from_quat(space.plus(starts, steps / 2)[:, -4:]).inv()
        steps[:, -3:] = to_body.apply(steps[:, -3:])
        if space.is_spatial_pose:
            steps[:, space.position] = to_body.apply(steps[:, space.position])
    return steps


def travel(increments: Array) -> Array:
    """How much increments (..., 6) move the robot, in metres."""
    squares = increments * increments
    return np.sqrt(squares[..., :3].sum(axis=-1)) + TURN_METRES * np.sqrt(
        squares[..., 3:6].sum(axis=-1)
    )


def periods_travelled(increment: Array, usual_travel: float) -> float:
    """Odometry as a clock, for a belief that moves in periods of the training log."""
    step = increment.tolist()
    return (math.hypot(*step[:3]) + TURN_METRES * math.hypot(*step[3:6])) / max(usual_travel, 1e-12)


class Odometer:
    """Turns successive readings into increments. It bridges resets, and short silences."""

    def __init__(self, form: MotionForm) -> None:
        self._form = form
        self._width = self._form.width
        self._pose: list[float] | None = None
        self._rate: Array | None = None
        self._silence = 0.0
        self._bridged: Array | None = None
        self._resets = ResetDetector()

    def fork(self) -> "Odometer":
        twin = copy.copy(self)
        twin._resets = copy.copy(self._resets)
        return twin

    def advance(self, dt: float, reading: Any) -> Array | None:
        """The increment over the `dt` seconds that end at `reading`; None if it is unknown."""
        form = self._form
        if not self._width:
            if reading is not None:
                raise KbrError("this model was trained without odometry, so give it no motion")
            return None
        values = self._usable(reading)
        if values is None:
            return self._bridge(dt)
        silence, self._silence = self._silence, 0.0
        if not form.pose:
            self._rate = self._with_velocities(np.zeros(6), values, 1.0)
            return self._rate * dt
        increment = self._pose_increment(values[: form.pose], silence, dt)
        if increment is None or not form.axes:
            return increment
        if self._rate is not None:
            self._rate = self._with_velocities(self._rate.copy(), values, 1.0)
        return self._with_velocities(increment, values, dt)

    def _with_velocities(self, increment: Array, values: list[float], dt: float) -> Array:
        for axis, value in zip(self._form.axes, values[self._form.pose :], strict=True):
            increment[axis] = value * dt
        return increment

    def _pose_increment(self, pose: list[float], silence: float, dt: float) -> Array | None:
        start, self._pose = self._pose, pose
        bridged, self._bridged = self._bridged, None
        if start is None:
            return None
        if self._resets.is_reset(start, pose, silence + dt):
            return None if self._rate is None else self._rate * dt
        increment = (_planar_increment if len(pose) == 3 else _spatial_increment)(start, pose)
        if silence + dt > 1e-6:
            self._rate = increment / (silence + dt)
        return increment if bridged is None else increment - bridged

    def _bridge(self, dt: float) -> Array | None:
        self._silence += dt
        if self._silence > HOLD_SECONDS:
            self._pose, self._rate = None, None
        if self._rate is None:
            return None if self._pose is None else np.zeros(6)
        increment = self._rate * dt
        self._bridged = increment if self._bridged is None else self._bridged + increment
        return increment

    def _usable(self, reading: Any) -> list[float] | None:
        if reading is None:
            return None
        form, values = self._form, as_floats("the motion", reading).ravel().tolist()
        if len(values) == 2 != self._width and not form.pose and {0, 5} <= set(form.axes):
            # A speed and a turn rate serve any model whose velocities include them.
            values = [{0: values[0], 5: values[1]}.get(axis, 0.0) for axis in form.axes]
        if len(values) != self._width:
            raise KbrError(
                f"the motion has {len(values)} values, but the model was trained on {form.width}"
            )
        if not math.hypot(*values) < READING_LIMIT:
            return None
        return None if form.pose == 7 and math.hypot(*values[3:7]) < 1e-9 else values


class ImuOdometer:
    """The same for an IMU, and for any wheels beside it. `preintegration` has its increments."""

    def __init__(self, form: MotionForm) -> None:
        wheels = MotionForm(form.pose, tuple(axis for axis in form.axes if axis < 3))
        places = [form.pose + form.axes.index(axis) for axis in (*wheels.axes, *range(3, 9))]
        self._wheels, self._form = Odometer(wheels) if wheels.width else None, form
        self._of_wheels, self._of_imu = [*range(form.pose), *places[:-6]], places[-6:]
        self._rates: list[float] | None = None
        self._silence = 0.0

    def fork(self) -> "ImuOdometer":
        twin = copy.copy(self)
        twin._wheels = self._wheels and self._wheels.fork()
        return twin

    def advance(self, dt: float, reading: Any) -> Array | None:
        width = self._form.width
        values = [math.nan] * width
        if reading is not None:
            values = as_floats("the motion", reading).ravel().tolist()
        if len(values) not in (width, width + 3):
            raise KbrError(
                f"the motion has {len(values)} values, but the model was trained on {width}"
            )
        rates = [values[at] for at in self._of_imu] + (values[width:] or [0.0] * 3)
        self._silence += dt
        if math.hypot(*rates) < READING_LIMIT:
            self._rates, self._silence = rates, 0.0
        elif self._silence > IMU_HOLD_SECONDS:
            self._rates = None
        own = [values[at] for at in self._of_wheels]
        wheels = self._wheels.advance(dt, own) if self._wheels else None
        if self._rates is None:
            # Speeds alone would claim that the robot did not turn.
            if wheels is None or not self._form.pose:
                return None
            return np.r_[wheels, np.zeros(preintegration.WHEEL_SECONDS - 6), dt, 0.0]
        increment = np.array([0.0, 0.0, 0.0, *self._rates, wheels is not None, 1.0]) * dt
        if wheels is not None:
            increment[:3] = wheels[:3]
        return increment


def at_rest(form: MotionForm) -> Array | None:
    """A reading with an IMU, for a step that only compiles. Other odometry needs none for that."""
    if not form.is_inertial:
        return None
    pose = [0.0] * form.pose if form.pose < 7 else IDENTITY
    return np.array([*pose, *(preintegration.GRAVITY * (axis == 8) for axis in form.axes)])


def odometer_for(kind: str) -> Odometer | ImuOdometer:
    return ImuOdometer(form) if (form := motion_form(kind)).is_inertial else Odometer(form)


def increments_of(run: Run, kind: str, with_imu: bool = False) -> Array:
    """(n, 6), with NaN where the odometry is unknown; (n, 0) for a run without any.

    `with_imu`, an IMU's increments are whole.
    """
    if run.motion is None:
        return np.empty((len(run), 0))
    width = preintegration.WIDTH if with_imu and motion_form(kind).is_inertial else 6
    increments, odometer = np.full((len(run), width), np.nan), odometer_for(kind)
    for row, dt in enumerate(np.maximum(np.diff(run.t, prepend=run.t[:1]), 0).tolist()):
        if (increment := odometer.advance(dt, run.motion[row])) is not None:
            increments[row] = increment[:width]
    return increments

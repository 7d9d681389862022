"""Odometry readings to increments: (dx, dy, dz, rx, ry, rz) in the body frame at mid-step.

In the mid-step frame an increment is close to linear in time, and its inverse is its negative.
"""

import math
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter.arrays import Array, as_floats
from kbr_filter.data import MOTION_WIDTHS
from kbr_filter.errors import KbrError

# How long the last velocity stands in for readings that are missing.
HOLD_SECONDS = 1.0
# No robot's odometry reads more; a larger value is garbage that would overflow a covariance.
READING_LIMIT = 1e9
# A turn of one radian counts as this many metres of travel.
TURN_METRES = 0.3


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


def travel(increments: Array) -> Array:
    """How much increments (..., 6) move the robot, in metres."""
    squares = increments * increments
    return np.sqrt(squares[..., :3].sum(axis=-1)) + TURN_METRES * np.sqrt(
        squares[..., 3:].sum(axis=-1)
    )


def periods_travelled(increment: Array, usual_travel: float) -> float:
    """Odometry as a clock, for a belief that moves in periods of the training log."""
    return float(travel(increment)) / max(usual_travel, 1e-12)


class Odometer:
    """Turns successive readings into increments, and bridges short runs of missing ones."""

    def __init__(self, kind: str) -> None:
        self._kind = kind
        self._pose: list[float] | None = None
        self._rate: Array | None = None
        self._silence = 0.0
        self._bridged: Array | float = 0.0

    def advance(self, dt: float, reading: Any) -> Array | None:
        """The increment over the `dt` seconds that end at `reading`; None if it is unknown."""
        if self._kind == "none":
            if reading is not None:
                raise KbrError("this model was trained without odometry, so give it no motion")
            return None
        values = self._usable(reading)
        if values is None:
            return self._bridge(dt)
        silence, self._silence = self._silence, 0.0
        if self._kind == "twist":
            self._rate = np.array([values[0], 0.0, 0.0, 0.0, 0.0, values[1]])
            return self._rate * dt
        start, self._pose = self._pose, values
        bridged, self._bridged = self._bridged, 0.0
        if start is None:
            return None
        between = _planar_increment if self._kind == "planar" else _spatial_increment
        increment = between(start, values)
        if silence + dt > 1e-6:
            self._rate = increment / (silence + dt)
        return increment - bridged

    def _bridge(self, dt: float) -> Array | None:
        self._silence += dt
        if self._silence > HOLD_SECONDS:
            self._pose, self._rate = None, None
        if self._rate is None:
            return None if self._pose is None else np.zeros(6)
        increment = self._rate * dt
        self._bridged = self._bridged + increment
        return increment

    def _usable(self, reading: Any) -> list[float] | None:
        if reading is None:
            return None
        values = as_floats("the motion", reading).ravel().tolist()
        if len(values) != MOTION_WIDTHS[self._kind]:
            raise KbrError(
                f"the motion has {len(values)} values, "
                f"but the model was trained on {MOTION_WIDTHS[self._kind]}"
            )
        if not all(abs(value) < READING_LIMIT for value in values):
            return None
        return None if self._kind == "spatial" and math.hypot(*values[3:]) < 1e-9 else values

"""What all of a camera's frames share, and the body's motion that they are measured against."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array
from kbr_filter.sensors.camera.points.optics import Optics

# The places in a step of the rig.
LENS, READOUT, SHIFT, TURN, DELAY = slice(0, 7), 7, slice(8, 11), slice(11, 14), 14
SHARED = 15


class Truth(NamedTuple):
    """The body's `places` (k, 3) and `turns` (k, 3, 3), and `velocities` (k, 6) in the world."""

    places: Array
    turns: Array
    velocities: Array

    def take(self, rows: Array) -> "Truth":
        return Truth(*(each[rows] for each in self))


class Rig(NamedTuple):
    """The optical frame is at `shift` and `turn` on the body.

    A frame's middle row is `delay` seconds older than its stamp, and its rows take `readout`.
    """

    optics: Optics
    shift: Array
    turn: Array
    delay: float = 0.0
    readout: float = 0.0

    def poses(self, truth: Truth) -> tuple[Array, Array]:
        back = -self.delay * truth.velocities
        turns = Rotation.from_rotvec(back[:, 3:]).as_matrix() @ truth.turns
        return truth.places + back[:, :3] + turns @ self.shift, turns @ self.turn

    def stepped(self, step: Array) -> "Rig":
        values = self.optics.values + step[LENS]
        values[:2] = np.maximum(values[:2], self.optics.values[:2] / 2)
        turn = Rotation.from_rotvec(step[TURN]).as_matrix() @ self.turn
        optics = replace(self.optics, values=values)
        times = self.delay + step[DELAY], self.readout + step[READOUT]
        return Rig(optics, self.shift + step[SHIFT], turn, *times)

    def step_to(self, other: "Rig") -> Array:
        turn = Rotation.from_matrix(other.turn @ self.turn.T).as_rotvec()
        lens = other.optics.values - self.optics.values
        return np.r_[
            lens,
            other.readout - self.readout,
            other.shift - self.shift,
            turn,
            other.delay - self.delay,
        ]

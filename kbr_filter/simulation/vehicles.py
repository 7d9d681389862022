"""A made-up car or drone, and what an IMU or any other point on it feels."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array
from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import IDENTITY, Floats
from kbr_filter.motion.preintegration import GRAVITY

RATE = 400


class Trip(NamedTuple):
    """Poses (n, 7) at `RATE` a second."""

    t: Array
    poses: Array

    def at(self, mount: Floats) -> "Trip":
        return Trip(self.t, se3.compose(self.poses, np.array(mount)))

    @property
    def twists(self) -> Array:
        """In the body frame."""
        turns = Rotation.from_quat(self.poses[:, 3:])
        rates = (turns[:-2].inv() * turns[2:]).as_rotvec() * RATE / 2
        velocities = turns.inv().apply(np.gradient(self.poses[:, :3], self.t, axis=0, edge_order=2))
        return np.hstack([velocities, np.pad(rates, ((1, 1), (0, 0)), "edge")])

    def imu(self, mount: Floats = IDENTITY) -> Array:
        """Exact forces and then rates (n, 6)."""
        own = self.at(mount)
        accelerations = (
            np.pad(np.diff(own.poses[:, :3], 2, axis=0), ((1, 1), (0, 0)), "edge") * RATE**2
        )
        forces = (
            Rotation.from_quat(own.poses[:, 3:])
            .inv()
            .apply(accelerations + np.array([0, 0, GRAVITY]))
        )
        return np.hstack([forces, own.twists[:, 3:]])


def _waves(t: Array, generator: np.random.Generator, period: float) -> Array:
    """Smooth, of about unit size, and changing over about that many seconds."""
    rates, phases = 2 * np.pi / period * generator.uniform(0.5, 1.5, 3), generator.uniform(0, 7, 3)
    return np.sin(np.outer(t, rates) + phases).sum(axis=1) / 1.5


def car(seconds: float, seed: int) -> Trip:
    """It stands for two seconds, and then rolls over hills without sliding."""
    t, generator = np.arange(round(seconds * RATE) + 1) / RATE, np.random.default_rng(seed)
    started = 1 - np.exp(-((np.maximum(t - 2, 0) / 5) ** 2))
    speeds = started * (8 + 3 * _waves(t, generator, 25))
    yaws = generator.uniform(-3, 3) + np.cumsum(speeds * 0.02 * _waves(t, generator, 20)) / RATE
    tilts = [0.03 * started * _waves(t, generator, 15) for _ in range(2)]
    turns = Rotation.from_euler("ZYX", np.column_stack([yaws, *tilts]))
    ways = turns.apply(np.outer(speeds, [1, 0, 0])) / RATE
    return Trip(t, np.hstack([np.cumsum(ways, axis=0) - ways / 2, turns.as_quat()]))


def drone(seconds: float, seed: int) -> Trip:
    """It flies about within some ten metres, whichever way it faces."""
    t, generator = np.arange(round(seconds * RATE) + 1) / RATE, np.random.default_rng(seed)
    places = np.column_stack([size * _waves(t, generator, 10) for size in (4, 4, 1)])
    angles = [2 * _waves(t, generator, 20), *(0.2 * _waves(t, generator, 4) for _ in range(2))]
    return Trip(t, np.hstack([places, Rotation.from_euler("ZYX", np.transpose(angles)).as_quat()]))

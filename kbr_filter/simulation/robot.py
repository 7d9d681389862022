"""A wheeled robot that patrols a figure of eight, with a camera and odometry that drifts."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.inference.spaces import wrap
from kbr_filter.simulation.camera import Camera

ODOMETRY_RATE = 20
TICKS_PER_FRAME = 2
LAP_SECONDS = 36.0
COURSE_HALF_SIZE = (2.9, 1.7)
WANDER_METRES = 0.15
# Wheels that are not quite their nominal size: distances read long, and straight lines curve.
DISTANCE_SCALE, VEER_PER_METRE = 1.02, 0.01
# Slip, as the standard deviation after one metre.
DISTANCE_NOISE, TURN_NOISE = 0.02, 0.02
PIXEL_NOISE = 3.0


@dataclass(frozen=True)
class Drive:
    """True and odometry poses (x, y, yaw) at times `t`. The odometry starts at zero."""

    t: Array
    poses: Array
    odometry: Array
    seed: int
    image_size: tuple[int, int]

    def frames(
        self, brightness: float = 1.0, dusk: bool = False, every: int = 1
    ) -> Iterator[tuple[int, Array]]:
        """The index and the noisy RGB image of the ticks at which the camera fires."""
        camera, generator = Camera(*self.image_size, dusk), np.random.default_rng([self.seed, 1])
        for tick in range(0, len(self.t), every * TICKS_PER_FRAME):
            light = brightness * camera.render(self.poses[tick]).astype(np.float32)
            light += PIXEL_NOISE * generator.standard_normal(light.shape, dtype=np.float32)
            yield tick, np.clip(light, 0, 255).round().astype(np.uint8)

    def dead_reckoning(self) -> Array:
        """The poses that odometry alone gives, from the true first pose."""
        x, y, yaw = self.poses[0]
        place = complex(x, y) + np.exp(1j * yaw) * (self.odometry[:, 0] + 1j * self.odometry[:, 1])
        return _poses(place, yaw + self.odometry[:, 2])

    def dead_reckoning_rmse(self) -> float:
        offsets = (self.dead_reckoning() - self.poses)[:, :2]
        return float(np.sqrt(np.mean(np.sum(offsets**2, axis=1))))


def drive(
    seconds: float, seed: int, image_size: tuple[int, int] = (96, 72), aside: float = 0.0
) -> Drive:
    """A drive round the course, `aside` metres left of it. The seed sets its start and wander."""
    generator = np.random.default_rng([seed, 0])
    t = np.arange(round(seconds * ODOMETRY_RATE)) / ODOMETRY_RATE
    phase = 2 * np.pi * (t / LAP_SECONDS + generator.random()) + 0.15 * _wander(t, generator)
    place = COURSE_HALF_SIZE[0] * np.sin(phase) + 1j * COURSE_HALF_SIZE[1] * np.sin(2 * phase)
    place += WANDER_METRES * (_wander(t, generator) + 1j * _wander(t, generator))
    place += aside * 1j * np.exp(1j * np.angle(np.gradient(place)))
    heading = np.unwrap(np.angle(np.gradient(place)))
    odometry = _odometry(place, heading, generator)
    return Drive(t, _poses(place, heading), odometry, seed, image_size)


def _wander(t: Array, generator: np.random.Generator) -> Array:
    """A slow, smooth random signal of unit variance."""
    periods = generator.uniform(15.0, 60.0, (8, 1))
    return np.sin(2 * np.pi * (t / periods + generator.random((8, 1)))).sum(axis=0) / 2


def _odometry(place: Array, heading: Array, generator: np.random.Generator) -> Array:
    distance = np.abs(np.diff(place))
    slip = np.sqrt(distance) * generator.standard_normal((2, len(distance)))
    advance = DISTANCE_SCALE * distance + DISTANCE_NOISE * slip[0]
    turn = np.diff(heading) + VEER_PER_METRE * distance + TURN_NOISE * slip[1]
    yaw = np.cumsum(np.r_[0.0, turn])
    return _poses(np.cumsum(np.r_[0.0, advance * np.exp(1j * (yaw[:-1] + turn / 2))]), yaw)


def _poses(place: Array, heading: Array) -> Array:
    return np.column_stack([place.real, place.imag, wrap(heading)])

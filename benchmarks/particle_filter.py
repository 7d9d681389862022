"""What robots run now: a likelihood-field particle filter on an occupancy grid, compiled.

It is given the first pose, the scanner's geometry and the map that the model learned. Its
constants are tuned on the training log.
"""

import math
from itertools import product
from typing import NamedTuple

import numba
import numpy as np
from scipy.ndimage import distance_transform_edt

from kbr_filter import Model, Run
from kbr_filter.base.arrays import Array
from kbr_filter.data.maps import OCCUPIED
from kbr_filter.data.runs import Step
from kbr_filter.motion.odometry import odometer_for
from kbr_filter.sensors.lidar.beams import beam_table, hits_of

PARTICLES, BEAMS = 500, 60
# The share of the likelihood that any hit has, however far from a wall.
RANDOM_HITS = 0.05
TUNING_BLOCK, TUNING_STEPS = 20, 600


class Constants(NamedTuple):
    """The field's width in metres, the likelihood's power, and the motion noise.

    That is a standard deviation per step, and another per metre and radian that the step moves.
    """

    sigma: float
    power: float
    noise: float
    slip: float


CHOICES = [(0.05, 0.1, 0.2), (0.1, 0.3, 1.0), (0.02, 0.05, 0.1), (0.05, 0.15, 0.4)]


@numba.njit(cache=True)
def _step(
    poses: Array, move: Array, spread: Array, normals: Array, hits: Array, field: Array
) -> tuple[Array, Array]:
    """Move, weigh and resample. Lengths are in cells. Returns the new poses and their mean."""
    moved, weights = np.empty_like(poses), np.empty(len(poses))
    headings = np.empty((len(poses), 2))
    for n in range(len(poses)):
        turn = move[2] + spread[2] * normals[3 * n + 2]
        cos, sin = math.cos(poses[n, 2] + turn / 2), math.sin(poses[n, 2] + turn / 2)
        ahead, left = move[0] + spread[0] * normals[3 * n], move[1] + spread[1] * normals[3 * n + 1]
        x, y = poses[n, 0] + cos * ahead - sin * left, poses[n, 1] + sin * ahead + cos * left
        moved[n, 0], moved[n, 1], moved[n, 2] = x, y, poses[n, 2] + turn
        cos, sin, total = math.cos(moved[n, 2]), math.sin(moved[n, 2]), 0.0
        for k in range(len(hits)):
            column = min(max(int(x + cos * hits[k, 0] - sin * hits[k, 1]), 0), field.shape[1] - 1)
            row = min(max(int(y + sin * hits[k, 0] + cos * hits[k, 1]), 0), field.shape[0] - 1)
            total += field[row, column]
        weights[n], headings[n, 0], headings[n, 1] = total, cos, sin
    weights = np.exp(weights - weights.max())
    weights /= weights.sum()
    sums, drawn, source, level = np.zeros(4), np.empty_like(poses), 0, weights[0]
    for n in range(len(poses)):
        for k in range(2):
            sums[k] += weights[n] * moved[n, k]
            sums[2 + k] += weights[n] * headings[n, k]
        while level < (n + 0.5) / len(poses) and source < len(poses) - 1:
            source += 1
            level += weights[source]
        for k in range(3):
            drawn[n, k] = moved[source, k]
    return drawn, np.array([sums[0], sums[1], math.atan2(sums[3], sums[2])])


class ParticleFilter:
    def __init__(self, model: Model, constants: Constants, initial: Array) -> None:
        grid, margin = model.occupancy(), 40
        distances = distance_transform_edt(np.pad(grid.cells, margin) != OCCUPIED) * grid.resolution
        likelihood = np.exp(-((distances / constants.sigma) ** 2) / 2) + RANDOM_HITS
        self._field = (constants.power * np.log(likelihood)).astype(np.float32)
        self._unit = np.array([grid.resolution, grid.resolution, 1.0])
        self._origin = np.array([*grid.origin, 0.0]) - margin * self._unit * [1, 1, 0]
        self._beams, self._constants = beam_table(model.kernels[1].lasers), constants
        self._odometer, self._generator = (
            odometer_for(model.layout.motion),
            np.random.default_rng(0),
        )
        self._poses = np.tile((initial - self._origin) / self._unit, (PARTICLES, 1))
        # Without odometry, each step is taken to move as the one before did.
        self._reckoner, self._move, self._last_t = odometer_for("planar"), np.zeros(6), None

    def step(self, step: Step) -> Array:
        dt, self._last_t = step.t - (step.t if self._last_t is None else self._last_t), step.t
        increment = self._odometer.advance(max(dt, 0.0), step.motion)
        move = (self._move if increment is None else increment)[[0, 1, 5]]
        spread = self._constants.noise + self._constants.slip * math.hypot(*move.tolist())
        hits = hits_of(step.observation, *self._beams, BEAMS) / self._unit[0]
        normals = self._generator.standard_normal(3 * PARTICLES)
        spreads = spread * np.array([1, 0.5, 0.5]) / self._unit
        self._poses, mean = _step(
            self._poses, move / self._unit, spreads, normals, hits, self._field
        )
        pose = mean * self._unit + self._origin
        if step.motion is None and (moved := self._reckoner.advance(dt, pose)) is not None:
            self._move = moved
        return pose


def position_errors(model: Model, constants: Constants, run: Run) -> Array:
    running = ParticleFilter(model, constants, run.states[0])
    return np.hypot(*(np.array([running.step(step) for step in run]) - run.states)[:, :2].T)


def tuning_split(training: Run) -> tuple[Run, Run]:
    """Every other block of the log to make a map from, and a stretch of all of it to follow."""
    return training[np.arange(len(training)) // TUNING_BLOCK % 2 == 0], training[:TUNING_STEPS]


def tuned(half_model: Model, stretch: Run) -> Constants:
    return min(
        (Constants(*each) for each in product(*CHOICES)),
        key=lambda each: np.minimum(position_errors(half_model, each, stretch), 1).mean(),
    )

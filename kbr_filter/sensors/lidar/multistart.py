"""Matching from many starts. All take a few quick steps, and only the best go on."""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled, inlined
from kbr_filter.geometry.manifold import wrap
from kbr_filter.sensors.lidar.icp import (
    COARSE_BEAMS,
    COARSE_STEPS,
    NARROWING,
    approach,
    log_posterior,
    measure,
    step_between,
)
from kbr_filter.sensors.lidar.residuals import Symmetric, Triple
from kbr_filter.sensors.lidar.walls import Grid

# The first round has so many beams and steps.
FIRST_BEAMS, FIRST_STEPS = 20, 3
# Poses within this many metres are one. A radian counts as two metres.
SAME_POSE = 0.3


@inlined
def pose_in(poses: Array, row: int) -> Triple:
    return poses[row, 0], poses[row, 1], poses[row, 2]


@compiled
def is_among(poses: Array, count: int, pose: Triple) -> bool:
    for n in range(count):
        dx, dy, turn = step_between(pose_in(poses, n), pose)
        if dx * dx + dy * dy + 4 * turn * turn <= SAME_POSE**2:
            return True
    return False


@compiled
def take_best(scores: Array) -> tuple[int, float]:
    """The row and the value of the highest score, which is struck out."""
    front, highest = 0, -np.inf
    for n in range(len(scores)):
        if scores[n] > highest:
            front, highest = n, scores[n]
    scores[front] = -np.inf
    return front, highest


@compiled
def finalists(
    grid: Grid, hits: Array, starts: Array, means: Array, precision: Symmetric, most: int
) -> Array:
    """The matches (up to `most`, 3) of the best distinct `starts`, each with its prior's mean."""
    rough, scores = np.empty((len(starts), 3)), np.empty(len(starts))
    for n in range(len(starts)):
        start, mean = pose_in(starts, n), pose_in(means, n)
        pose = approach(grid, hits, start, mean, precision, 1.0, FIRST_BEAMS, FIRST_STEPS)
        rough[n, 0], rough[n, 1], rough[n, 2] = pose
        scores[n] = log_posterior(measure(grid, hits, pose, FIRST_BEAMS, 0), pose, mean, precision)
    chosen, count, widening = np.empty((most, 3)), 0, NARROWING ** (FIRST_STEPS - 1)
    while count < most:
        front, score = take_best(scores)
        if score == -np.inf:
            break
        pose, mean = pose_in(rough, front), pose_in(means, front)
        if not is_among(chosen, count, pose):
            pose = approach(grid, hits, pose, mean, precision, widening, COARSE_BEAMS, COARSE_STEPS)
            chosen[count, 0], chosen[count, 1], chosen[count, 2] = pose[0], pose[1], wrap(pose[2])
            count += 1
    return chosen[:count]

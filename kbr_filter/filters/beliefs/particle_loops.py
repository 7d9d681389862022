"""Particles: weighted states (n, d) without a quaternion, and their velocities."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.geometry.manifold import ANGLE, BODY_X, BODY_Y, HEADING, wrap
from kbr_filter.motion.kinematics import step_terms


@compiled
def move(
    states: Array,
    velocities: Array,
    dt: float,
    increment: Array,
    kinds: Array,
    constants: Array,
    normals: Array,
) -> tuple[Array, Array]:
    """`kinematics.advance` for every particle, with `normals` (2·d·n or more) as the noise."""
    count, d = states.shape
    moved, paces = np.empty((count, d)), np.empty((count, d))
    for i in range(d):
        step, carry, pace, decay, own, shared, other = step_terms(constants[i], dt, increment)
        swing = math.sqrt(other)
        along = shared / swing if swing > 0 else 0.0
        apart = math.sqrt(max(own - along * along, 0.0))
        for n in range(count):
            first, second = normals[2 * i * count + n], normals[(2 * i + 1) * count + n]
            moved[n, i] = step + carry * velocities[n, i] + along * first + apart * second
            paces[n, i] = pace + decay * velocities[n, i] + swing * first
    displace(states, moved, kinds)
    return moved, paces


@compiled
def displace(states: Array, moved: Array, kinds: Array) -> None:
    """Replace the body-frame steps `moved` by the states that they lead to."""
    (count, d), x, y, heading = states.shape, -1, -1, -1
    for i in range(d):
        x, y = i if kinds[i] == BODY_X else x, i if kinds[i] == BODY_Y else y
        heading = i if kinds[i] == HEADING else heading
    for n in range(count if heading >= 0 else 0):
        middle = states[n, heading] + moved[n, heading] / 2
        cos, sin, ahead, left = math.cos(middle), math.sin(middle), moved[n, x], moved[n, y]
        moved[n, x], moved[n, y] = cos * ahead - sin * left, sin * ahead + cos * left
    for i in range(d):
        for n in range(count):
            moved[n, i] += states[n, i]
            if kinds[i] >= ANGLE:
                moved[n, i] = wrap(moved[n, i])


@compiled
def reweigh(weights: Array, log_likelihood: Array, largest_gain: float) -> Array:
    """No particle gains more log weight than `largest_gain` over the mean."""
    usual, total, posterior = 0.0, 0.0, np.empty(len(weights))
    for n in range(len(weights)):
        usual += weights[n] * log_likelihood[n]
    for n in range(len(weights)):
        posterior[n] = weights[n] * math.exp(min(log_likelihood[n] - usual, largest_gain)) + 1e-300
        total += posterior[n]
    for n in range(len(weights)):
        posterior[n] /= total
    return posterior


@compiled
def draw(weights: Array, count: int, phase: float) -> Array:
    """Rows by systematic resampling, for weights that sum to 1."""
    rows, row, level = np.empty(count, np.int64), 0, weights[0]
    for n in range(count):
        while level * count + phase < n + 1 and row < len(weights) - 1:
            row += 1
            level += weights[row]
        rows[n] = row
    return rows


def agreement(ahead: Array, behind: Array) -> Array:
    """For two sets of embedded particles, each one's density under the other set."""
    # The heavy tail keeps both sets' modes when they disagree.
    overlap = (1 + cdist(ahead, behind, "sqeuclidean") / 4) ** -2
    return np.concatenate([overlap.sum(axis=1), overlap.sum(axis=0)])


@compiled
def draw_moves(
    likelihood: Array, judged: Array, speeds: Array, width: float, uniform: Array
) -> tuple[Array, Array]:
    """For each particle, a row and a column of `likelihood` (turns, `judged` speeds).

    A column is drawn by its sum and by its inverse depth to the particle's speed, under a heavy
    tail of that `width`; a row by its share of the column. `uniform` (2, n) are the random numbers.
    """
    reached = np.empty((len(judged), len(likelihood)))
    for column in range(len(judged)):
        total = 0.0
        for row in range(len(likelihood)):
            total += likelihood[row, column]
            reached[column, row] = total
    rows, columns = np.empty(len(speeds), np.int64), np.empty(len(speeds), np.int64)
    chances, scale = np.empty(len(judged)), 1 / (3 * width * width)
    for n in range(len(speeds)):
        total = 0.0
        for column in range(len(judged)):
            tail = 1 + scale * (judged[column] - speeds[n]) ** 2
            total += reached[column, -1] / (tail * tail * tail)
            chances[column] = total
        columns[n] = _count_below(chances, uniform[0, n])
        rows[n] = _count_below(reached[columns[n]], uniform[1, n])
    return rows, columns


@compiled
def _count_below(sums: Array, share: float) -> int:
    level, count = share * sums[-1], 0
    for n in range(len(sums)):
        count += sums[n] < level
    return count

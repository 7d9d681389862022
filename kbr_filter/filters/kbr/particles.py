"""An active set that moves: weighted states (n, d) without a quaternion, and their velocities.

Their expected observations come from the conditional mean embedding, which is evaluated once
per voxel of the state space and kept in a hash table.
"""

import math

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.compiled.manifold import ANGLE, BODY_X, BODY_Y, HEADING, wrap
from kbr_filter.filters.motion.kinematics import step_terms
from kbr_filter.sensors.vectors.embedding import Cells, distance_from_point, expect

DEGREES_OF_FREEDOM = 5.0
# The most log weight that one observation can give a particle, so that an outlier moves little.
LARGEST_GAIN = 4.0
STRAYING_COST = 20.0
PROBES = 8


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
    x = y = heading = -1
    for i in range(d):
        step, carry, pace, decay, own, shared, other = step_terms(constants[i], dt, increment)
        swing = math.sqrt(other)
        along = shared / swing if swing > 0 else 0.0
        apart = math.sqrt(max(own - along * along, 0.0))
        for n in range(count):
            first, second = normals[2 * i * count + n], normals[(2 * i + 1) * count + n]
            moved[n, i] = step + carry * velocities[n, i] + along * first + apart * second
            paces[n, i] = pace + decay * velocities[n, i] + swing * first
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
    return moved, paces


@compiled
def _fill(cells: Cells, group: int, voxel: Array, size: float, reach: float, entry: Array) -> None:
    """A table entry: the expectation and its slopes, then the variance factor and its log."""
    centre, slope = np.empty(len(voxel)), np.zeros((len(voxel), len(voxel)))
    for k in range(len(voxel)):
        centre[k], slope[k, k] = voxel[k] * size, 1.0
    expected, variance = expect(cells, group, centre, slope)
    for a in range(len(expected)):
        for c in range(expected.shape[1]):
            entry[a, c] = expected[a, c]
    # Far from the training data every reading fits, and particles would drift off for good.
    beyond = max(distance_from_point(cells, centre) / reach - 1, 0.0)
    entry[-2, 0], entry[-1, 0] = 1 / variance, math.log(variance) + STRAYING_COST * beyond


@compiled
def _look_up(
    cells: Cells, group: int, voxels: Array, size: float, reach: float, keys: Array, table: Array
) -> Array:
    """Each particle's slot. A full neighbourhood of slots gives up its last one."""
    slots, mask = np.empty(len(voxels), np.uint32), len(keys) - 1
    for n in range(len(voxels)):
        key = group + 1
        for k in range(voxels.shape[1]):
            key = (key * 1_000_003 + voxels[n, k]) * 6_364_136_223_846_793_005
        key, slot = key | 1, (key >> 40) & mask
        for _ in range(PROBES):
            if keys[slot] == key or keys[slot] == 0:
                break
            slot = (slot + 1) & mask
        if keys[slot] != key:
            keys[slot] = key
            _fill(cells, group, voxels[n], size, reach, table[slot])
        slots[n] = slot
    return slots


@compiled
def weigh(
    points: Array,
    weights: Array,
    values: Array,
    cells: Cells,
    noise: Array,
    size: float,
    reach: float,
    temper: float,
    keys: Array,
    table: Array,
) -> tuple[Array, float]:
    """New weights for embedded states, by a heavy-tailed kernel on the observation; its novelty."""
    (count, width), channels, wraps = points.shape, cells[5], cells[6]
    voxels, offsets = np.empty((count, width), np.int64), np.empty((count, width))
    for n in range(count):
        for k in range(width):
            voxels[n, k] = int(np.floor(points[n, k] / size + 0.5))
            offsets[n, k] = points[n, k] - voxels[n, k] * size
    scores, squares, mismatch, measured = np.zeros(count), np.empty(count), np.zeros(count), 0
    for group in range(len(channels)):
        seen, slots = 0, np.empty(0, np.uint32)
        for c in range(channels.shape[1]):
            channel = channels[group, c]
            if channel < 0 or math.isnan(values[channel]):
                continue
            if not seen:
                slots = _look_up(cells, group, voxels, size, reach, keys, table)
                squares.fill(0.0)
            seen += 1
            value, precision, is_angle = values[channel], 1 / noise[group, c, c], wraps[channel]
            for n in range(count):
                residual = value - table[slots[n], 0, c]
                for k in range(width):
                    residual -= table[slots[n], 1 + k, c] * offsets[n, k]
                squares[n] += (wrap(residual) if is_angle else residual) ** 2 * precision
        measured += seen
        for n in range(count if seen else 0):
            square = squares[n] * table[slots[n], width + 1, 0]
            surprise = (DEGREES_OF_FREEDOM + seen) * math.log(1 + square / DEGREES_OF_FREEDOM)
            scores[n] -= temper * (seen * table[slots[n], width + 2, 0] + surprise) / 2
            mismatch[n] += square
    usual, total, novelty = 0.0, 0.0, 0.0
    for n in range(count):
        usual += weights[n] * scores[n]
    for n in range(count):
        scores[n] = weights[n] * math.exp(min(scores[n] - usual, LARGEST_GAIN)) + 1e-300
        total += scores[n]
    for n in range(count):
        scores[n] /= total
        novelty += scores[n] * mismatch[n]
    return scores, math.log(1 + novelty / max(measured, 1)) ** 2

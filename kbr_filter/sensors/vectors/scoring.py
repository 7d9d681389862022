"""An observation against thousands of states, by the field.

The field is evaluated once for each voxel of the state space, and kept in a hash table.
"""

import math
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.geometry.manifold import wrap
from kbr_filter.sensors.vectors.embedding import Cells, distance_from_point, expect

DEGREES_OF_FREEDOM = 5.0
# The log likelihood that a state loses for each `reach` that it is outside the covered area.
OUTSIDE_COST = 20.0
HOPELESS = 1e30
PROBES = 8


class Constants(NamedTuple):
    voxel: float
    reach: float
    temper: float


class VoxelTable(NamedTuple):
    """A key of 0 marks a free slot.

    An entry's rows are a group's expectation, its slopes, its precision factor and its log volume.
    """

    keys: Array
    entries: Array


@compiled
def _fill(cells: Cells, group: int, voxel: Array, constants: Constants, entry: Array) -> None:
    centre, slope = np.empty(len(voxel)), np.zeros((len(voxel), len(voxel)))
    for k in range(len(voxel)):
        centre[k], slope[k, k] = voxel[k] * constants.voxel, 1.0
    expected, variance = expect(cells, group, centre, slope)
    for a in range(len(expected)):
        for c in range(expected.shape[1]):
            entry[a, c] = expected[a, c]
    # Far from the training data every reading fits, and particles would drift off for good.
    beyond = max(distance_from_point(cells, centre) / constants.reach - 1, 0.0)
    entry[-2, 0], entry[-1, 0] = 1 / variance, math.log(variance) + OUTSIDE_COST * beyond


@compiled
def _look_up(
    cells: Cells, group: int, voxels: Array, constants: Constants, table: VoxelTable
) -> Array:
    """Each voxel's slot. A full neighbourhood of slots gives up its last one."""
    keys = table.keys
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
            _fill(cells, group, voxels[n], constants, table.entries[slot])
        slots[n] = slot
    return slots


@compiled
def score(
    points: Array,
    values: Array,
    cells: Cells,
    noise: Array,
    constants: Constants,
    table: VoxelTable,
) -> tuple[Array, Array]:
    """For embedded states (n, width), Student's log likelihood and the mean squared residual."""
    (count, width), channels, wraps = points.shape, cells.channels, cells.wraps
    size, temper, entries = constants.voxel, constants.temper, table.entries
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
                slots = _look_up(cells, group, voxels, constants, table)
                squares.fill(0.0)
            seen += 1
            value, precision, is_angle = values[channel], 1 / noise[group, c, c], wraps[channel]
            for n in range(count):
                residual = value - entries[slots[n], 0, c]
                for k in range(width):
                    residual -= entries[slots[n], 1 + k, c] * offsets[n, k]
                squares[n] += (wrap(residual) if is_angle else residual) ** 2 * precision
        measured += seen
        for n in range(count if seen else 0):
            square = squares[n] * entries[slots[n], width + 1, 0]
            surprise = (DEGREES_OF_FREEDOM + seen) * math.log(1 + square / DEGREES_OF_FREEDOM)
            scores[n] -= temper * (seen * entries[slots[n], width + 2, 0] + surprise) / 2
            mismatch[n] += square
    for n in range(count):
        mismatch[n] /= max(measured, 1)
        # Thousands of kilometres from the training data, the field's trend overflows.
        if not (abs(scores[n]) < HOPELESS and mismatch[n] < HOPELESS):
            scores[n], mismatch[n] = -HOPELESS, HOPELESS
    return scores, mismatch

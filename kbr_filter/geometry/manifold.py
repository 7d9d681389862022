"""`StateSpace`'s operations on one state, whose quaternion (if any) comes last as x, y, z, w.

`kinds` gives the role of each tangent coordinate.
"""

import math
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.geometry import se3
from kbr_filter.inference.spaces import StateSpace

# BODY_X to BODY_Z are position coordinates whose increments are given in the body frame.
PLAIN, BODY_X, BODY_Y, BODY_Z, ANGLE, HEADING, ROTATION = range(7)
Quaternion = tuple[float, float, float, float]

product = compiled(se3.product)


@compiled
def wrap(angle: float) -> float:
    return angle - 2 * math.pi * np.floor(angle / (2 * math.pi) + 0.5)


@compiled
def exponential(x: float, y: float, z: float) -> Quaternion:
    angle = math.sqrt(x * x + y * y + z * z)
    scale = math.sin(angle / 2) / angle if angle > 1e-12 else 0.5
    return x * scale, y * scale, z * scale, math.cos(angle / 2)


@compiled
def logarithm(quaternion: Quaternion) -> tuple[float, float, float]:
    x, y, z, w = quaternion
    sine = math.sqrt(x * x + y * y + z * z)
    scale = math.copysign(2 * math.atan2(sine, abs(w)) / max(sine, 1e-300), w)
    return x * scale, y * scale, z * scale


@compiled
def turned(quaternion: Quaternion, vector: Any) -> tuple[float, float, float]:
    """Its first three values."""
    x, y, z, w = quaternion
    half = product(quaternion, (vector[0], vector[1], vector[2], 0.0))
    return product(half, (-x, -y, -z, w))[:3]


@compiled
def quaternion_of(state: Array) -> Quaternion:
    return state[-4], state[-3], state[-2], state[-1]


@compiled
def rotation_matrix(quaternion: Quaternion) -> Array:
    x, y, z, w = quaternion
    m = np.empty((3, 3))
    m[0, 0], m[0, 1], m[0, 2] = 1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)
    m[1, 0], m[1, 1], m[1, 2] = 2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)
    m[2, 0], m[2, 1], m[2, 2] = 2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)
    return m


@compiled
def plus(state: Array, step: Array, kinds: Array) -> None:
    """Move `state` along a tangent vector, in place."""
    d = len(kinds)
    for i in range(d):
        if kinds[i] < ANGLE:
            state[i] += step[i]
        elif kinds[i] < ROTATION:
            state[i] = wrap(state[i] + step[i])
    if kinds[-1] == ROTATION:
        x, y, z, w = product(
            exponential(step[d - 3], step[d - 2], step[d - 1]), quaternion_of(state)
        )
        norm = math.sqrt(x * x + y * y + z * z + w * w)
        state[-4], state[-3], state[-2], state[-1] = x / norm, y / norm, z / norm, w / norm


@compiled
def minus(states: Array, rows: Array, origin: Array, kinds: Array) -> Array:
    """Tangent vectors from `origin` to `states[rows]`, one per column."""
    d, last = len(kinds), len(origin) - 1
    out = np.empty((d, len(rows)))
    for i in range(d):
        if kinds[i] < ANGLE:
            for n in range(len(rows)):
                out[i, n] = states[rows[n], i] - origin[i]
        elif kinds[i] < ROTATION:
            for n in range(len(rows)):
                out[i, n] = wrap(states[rows[n], i] - origin[i])
    if kinds[-1] == ROTATION:
        inverse = -origin[-4], -origin[-3], -origin[-2], origin[-1]
        for n in range(len(rows)):
            r = rows[n]
            end = states[r, last - 3], states[r, last - 2], states[r, last - 1], states[r, last]
            out[d - 3, n], out[d - 2, n], out[d - 1, n] = logarithm(product(end, inverse))
    return out


@compiled
def moments(
    states: Array, rows: Array, weights: Array, kinds: Array, mean: Array, covariance: Array
) -> None:
    """Write the moments of `states[rows]`, taken in the tangent space of the heaviest one."""
    d, heaviest = len(kinds), 0
    for n in range(len(rows)):
        if weights[n] > weights[heaviest]:
            heaviest = n
    for i in range(len(mean)):
        mean[i] = states[rows[heaviest], i]
    offsets, shift = minus(states, rows, mean, kinds), np.empty(d)
    for i in range(d):
        total = 0.0
        for n in range(len(rows)):
            total += weights[n] * offsets[i, n]
        shift[i] = total
        for n in range(len(rows)):
            offsets[i, n] -= total
    plus(mean, shift, kinds)
    for i in range(d):
        for j in range(i + 1):
            total = 0.0
            for n in range(len(rows)):
                total += weights[n] * offsets[i, n] * offsets[j, n]
            covariance[i, j] = covariance[j, i] = total


@compiled
def embed(state: Array, kinds: Array, scales: Array, width: int) -> tuple[Array, Array]:
    """`StateSpace.embed` of one state, and its derivative (tangent_dim, width)."""
    d, plain, angles = len(kinds), 0, 0
    point, slope = np.empty(width), np.zeros((d, width))
    for i in range(d):
        if kinds[i] < ANGLE:
            point[plain], slope[i, plain] = state[i] / scales[i], 1 / scales[i]
            plain += 1
        elif kinds[i] < ROTATION:
            angles += 1
    column = plain
    for i in range(d):
        if ANGLE <= kinds[i] < ROTATION:
            cos, sin = math.cos(state[i]) / scales[i], math.sin(state[i]) / scales[i]
            point[column], point[column + angles] = cos, sin
            slope[i, column], slope[i, column + angles] = -sin, cos
            column += 1
    if kinds[-1] == ROTATION:
        matrix = rotation_matrix(quaternion_of(state))
        for row in range(3):
            for j in range(3):
                value = matrix[row, j] / (math.sqrt(2) * scales[-1])
                point[width - 9 + 3 * row + j] = value
                slope[d - 3 + (row + 2) % 3, width - 9 + 3 * ((row + 1) % 3) + j] = value
                slope[d - 3 + (row + 1) % 3, width - 9 + 3 * ((row + 2) % 3) + j] = -value
    return point, slope


def coordinate_kinds(space: StateSpace) -> Array:
    """The role of each tangent coordinate, as compiled code wants it."""
    kinds = np.full(space.tangent_dim, PLAIN, dtype=np.int64)
    kinds[space.to_tangent(space.angular)] = ANGLE
    if space.quaternion:
        kinds[-3:] = ROTATION
    if space.heading is not None:
        kinds[space.to_tangent([space.heading])] = HEADING
        kinds[space.to_tangent(space.position[:2])] = BODY_X, BODY_Y
    elif space.is_spatial_pose:
        kinds[space.to_tangent(space.position)] = BODY_X, BODY_Y, BODY_Z
    return kinds


def pose_axes(space: StateSpace) -> Array:
    """The tangent coordinate of x, y, z and the turn about each; −1 where the state has none."""
    axes, d = np.full(6, -1, np.int64), space.tangent_dim
    if space.has_position:
        axes[: len(space.position[:3])] = space.to_tangent(space.position[:3])
    if space.quaternion:
        axes[3:] = range(d - 3, d)
    elif space.heading is not None:
        axes[5:] = space.to_tangent([space.heading])
    return axes

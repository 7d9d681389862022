"""One step of motion: by odometry, or by a body-frame velocity that decays towards zero.

Each tangent coordinate has a row of `constants`, with the columns named below.
"""

import math

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.compiled.linear import propagate, sandwich
from kbr_filter.geometry.manifold import (
    ANGLE,
    BODY_X,
    HEADING,
    PLAIN,
    ROTATION,
    exponential,
    plus,
    product,
    quaternion_of,
    rotation_matrix,
)
from kbr_filter.motion.interface import Gaussians

# The velocity's time constant and variance; the variance per second of what it leaves out;
# odometry's variance per second, metre and radian; its gain on the increment's six values and dt.
PERSISTENCE, SPEED_VARIANCE, JITTER, ODOMETRY_NOISE, ODOMETRY_GAIN, COLUMNS = 0, 1, 2, 3, 6, 13


@compiled
def _displace(state: Array, body: Array, kinds: Array) -> tuple[Array, Array]:
    """Apply a mid-step body increment in place; return the derivatives by state and increment."""
    d = len(kinds)
    by_state, by_body, step = np.zeros((d, d)), np.zeros((d, d)), np.zeros(d)
    axes, heading, count = np.empty(3, np.int64), -1, 0
    for i in range(d):
        by_state[i, i] = by_body[i, i] = 1.0
        if PLAIN < kinds[i] < ANGLE:
            axes[kinds[i] - BODY_X] = i
            count += 1
        elif kinds[i] == HEADING:
            heading = i
    if heading >= 0:
        middle = state[heading] + body[heading] / 2
        x, y = axes[0], axes[1]
        by_body[x, x] = by_body[y, y] = math.cos(middle)
        by_body[y, x], by_body[x, y] = math.sin(middle), -math.sin(middle)
    elif kinds[-1] == ROTATION:
        half = exponential(body[d - 3] / 2, body[d - 2] / 2, body[d - 1] / 2)
        matrix = rotation_matrix(product(quaternion_of(state), half))
        for i in range(3):
            for j in range(3):
                by_body[d - 3 + i, d - 3 + j] = matrix[i, j]
                if count == 3:
                    by_body[axes[i], axes[j]] = matrix[i, j]
    for i in range(d):
        for j in range(d):
            step[i] += by_body[i, j] * body[j]
    if heading >= 0:
        by_state[axes[0], heading], by_state[axes[1], heading] = -step[axes[1]], step[axes[0]]
    elif count == 3:
        for i in range(3):
            by_state[axes[i], d - 3 + (i + 1) % 3] = step[axes[(i + 2) % 3]]
            by_state[axes[i], d - 3 + (i + 2) % 3] = -step[axes[(i + 1) % 3]]
    # A turn during the step swings the displacement half as far as a turn before it.
    for n in range(count):
        for i in range(d):
            if kinds[i] >= HEADING:
                for j in range(d):
                    by_body[axes[n], j] += by_state[axes[n], i] * by_body[i, j] / 2
    plus(state, step, kinds)
    return by_state, by_body


@compiled
def step_terms(
    row: Array, dt: float, increment: Array
) -> tuple[float, float, float, float, float, float, float]:
    """One coordinate's step u = a + b·v and next velocity c + e·v, from its row of constants.

    Returns a, b, c, e, then the noise: u's variance, the covariance, the velocity's variance.
    An empty `increment` means no odometry, and so does a row without odometry noise, such as a
    position's beside a gyro. A negative `dt` steps back in time.
    """
    span, sign = abs(dt), math.copysign(1.0, dt)
    tau, variance = row[PERSISTENCE], row[SPEED_VARIANCE]
    if len(increment) and row[ODOMETRY_NOISE] > 0:
        metres = math.sqrt(increment[0] ** 2 + increment[1] ** 2 + increment[2] ** 2)
        radians = math.sqrt(increment[3] ** 2 + increment[4] ** 2 + increment[5] ** 2)
        step = row[ODOMETRY_GAIN + 6] * dt
        for j in range(6):
            step += sign * row[ODOMETRY_GAIN + j] * increment[j]
        noise = row[ODOMETRY_NOISE] * span + row[ODOMETRY_NOISE + 1] * metres
        noise += row[ODOMETRY_NOISE + 2] * radians
        if span < 1e-3:
            return step, 0.0, 0.0, 1.0, noise, 0.0, 0.0
        return step, 0.0, step / dt, 0.0, noise, 0.0, variance / 4
    # The integrated Ornstein-Uhlenbeck process; its series avoids cancellation.
    theta = span / tau
    lost = -math.expm1(-theta)
    spread = 2 * theta**3 / 3 if theta < 1e-3 else 2 * theta - 2 * lost - lost * lost
    noise = variance * tau * tau * spread + row[JITTER] * span
    shared = sign * variance * tau * lost * lost
    return 0.0, sign * tau * lost, 0.0, 1 - lost, noise, shared, variance * lost * (2 - lost)


@compiled
def advance(
    state: Array, velocity: Array, dt: float, increment: Array, kinds: Array, constants: Array
) -> tuple[Array, Array]:
    """Move state and velocity in place; return the Jacobian and the noise over both."""
    d = len(kinds)
    body, carry = np.zeros(d), np.zeros(d)
    jacobian, mixing = np.zeros((2 * d, 2 * d)), np.zeros((2 * d, 2 * d))
    noise = np.zeros((2 * d, 2 * d))
    for i in range(d):
        step, carry[i], pace, decay, own, shared, other = step_terms(constants[i], dt, increment)
        body[i], velocity[i] = step + carry[i] * velocity[i], pace + decay * velocity[i]
        jacobian[d + i, d + i] = decay
        noise[i, i], noise[i, d + i], noise[d + i, i] = own, shared, shared
        noise[d + i, d + i] = other
    by_state, by_body = _displace(state, body, kinds)
    for i in range(d):
        mixing[d + i, d + i] = 1.0
        for j in range(d):
            jacobian[i, j], jacobian[i, d + j] = by_state[i, j], by_body[i, j] * carry[j]
            mixing[i, j] = by_body[i, j]
    return jacobian, sandwich(mixing, noise)


@compiled
def predict(
    gaussians: Gaussians, dt: float, increment: Array, kinds: Array, constants: Array
) -> None:
    """P ← FPFᵀ + Q."""
    states, velocities, covariances = gaussians
    for h in range(len(states)):
        jacobian, noise = advance(states[h], velocities[h], dt, increment, kinds, constants)
        propagate(covariances[h], jacobian, noise)

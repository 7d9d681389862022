"""One step of a strapdown IMU, with its Jacobian, and what wheels add to that.

The state is x, y, z and a quaternion. The velocity is kept in the body frame, so that an unknown
heading leaves it alone.
"""

import math

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.compiled.linear import assign, propagate
from kbr_filter.geometry.manifold import (
    exponential,
    product,
    quaternion_of,
    rotation_matrix,
    turned,
)
from kbr_filter.motion.interface import INNOVATION, VARIANCE, Gaussians, Rows
from kbr_filter.motion.preintegration import GRAVITY, KICK, SHIFT, TURN, WHEEL_SECONDS

# The hidden part, which follows the POSE in a covariance. The first six have three values each.
VELOCITY, RATE, FORCE, GYRO_BIAS, FORCE_BIAS, GYRO_SCALE = range(0, 18, 3)
# Wheels move sideways by a share of the speed and of the turn rate, and upwards by a share of the
# speed and of that times the acceleration. A hypothesis that SLIDES has no such constraint.
CRAB, AXLE, PITCH, SQUAT, WHEEL_SCALE, SLIDES, HIDDEN = range(18, 25)
POSE = 6
# A step's Jacobian has so many rows that are not the identity's, and so many columns.
MOVED, MOVING = POSE + GYRO_SCALE, POSE + CRAB
# The rows of an IMU's constants, after the gyro's and the accelerometer's gain (3, 3). All noises
# are densities. SHAKE says how they grow with the speed and with the turn rate. DELAY has one
# value.
GYRO_GAIN, FORCE_GAIN = 0, 3
DOWN, GYRO_NOISE, FORCE_NOISE, GYRO_WALK, FORCE_WALK, SLIP, DELAY, SHAKE, CONSTANTS = range(6, 15)
# Of a value that is merely remembered.
KNOWN = 1e-10
# What the Jacobian misses lasts about so long.
BENT_SECONDS = 1.0


@compiled
def acceleration(state: Array, hidden: Array, gravity: Array) -> Array:
    """The rate at which the body velocity changes."""
    x, y, z, w = quaternion_of(state)
    result, down = np.empty(3), turned((-x, -y, -z, w), gravity)
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        swerve = hidden[RATE + j] * hidden[VELOCITY + k] - hidden[RATE + k] * hidden[VELOCITY + j]
        result[i] = hidden[FORCE + i] + down[i] - swerve
    return result


@compiled
def _add_cross(target: Array, vector: tuple[float, float, float], rows: Array, gain: float) -> None:
    """target += gain · vector × rows, for each column."""
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        for n in range(target.shape[1]):
            target[i, n] += gain * (vector[j] * rows[k, n] - vector[k] * rows[j, n])


@compiled
def _corrected(
    hidden: Array, dt: float, increment: Array, constants: Array, means: Array
) -> tuple[Array, Array, Array, Array]:
    """The turn as measured, then the true turn, kick and shift. It notes the rate and the force."""
    measured, turn, kick, shift = np.zeros(3), np.empty(3), np.zeros(3), np.zeros(3)
    sign = math.copysign(1.0, dt)
    # A late IMU is led on by its last change, once there is one.
    delay = constants[DELAY, 0] * (abs(hidden[FORCE]) + abs(hidden[FORCE + 2]) > 0)
    for i in range(3):
        for j in range(3):
            measured[i] += sign * constants[GYRO_GAIN + i, j] * increment[TURN + j]
            kick[i] += sign * constants[FORCE_GAIN + i, j] * increment[KICK + j]
            shift[i] += sign * constants[FORCE_GAIN + i, j] * increment[SHIFT + j]
        turn[i] = measured[i] * (1 + hidden[GYRO_SCALE + i] + means[GYRO_SCALE + i])
        turn[i] -= (hidden[GYRO_BIAS + i] + means[GYRO_BIAS + i]) * dt
        kick[i] -= (hidden[FORCE_BIAS + i] + means[FORCE_BIAS + i]) * dt
        rate, force = turn[i] / dt, kick[i] / dt
        turn[i] += delay * (rate - hidden[RATE + i])
        kick[i] += delay * (force - hidden[FORCE + i])
        hidden[RATE + i], hidden[FORCE + i] = rate, force
    return measured, turn, kick, shift


@compiled
def _noise(jacobian: Array, dt: float, hidden: Array, constants: Array) -> Array:
    """White noise acts over one step as a bias does."""
    noise, span = np.zeros((MOVED, MOVED)), abs(dt)
    shaking = 1.0
    for n in range(6):
        shaking += (constants[SHAKE, n // 3] * hidden[VELOCITY + n]) ** 2
    for n in range(6):
        variance = constants[GYRO_NOISE + n // 3, n % 3] ** 2 / span * shaking
        for i in range(POSE + FORCE):
            slope = jacobian[i, POSE + GYRO_BIAS + n] * variance
            if slope != 0:
                for j in range(POSE + FORCE):
                    noise[i, j] += slope * jacobian[j, POSE + GYRO_BIAS + n]
        own = POSE + GYRO_BIAS + n
        noise[own, own] = constants[GYRO_WALK + n // 3, n % 3] ** 2 * span
    for i in range(3):
        noise[i, i] += constants[FORCE_NOISE, i] ** 2 * shaking * span**3 / 12
        noise[POSE + RATE + i, POSE + RATE + i] += KNOWN
        noise[POSE + FORCE + i, POSE + FORCE + i] = KNOWN
    return noise


@compiled
def advance(
    state: Array, hidden: Array, dt: float, increment: Array, constants: Array, means: Array
) -> tuple[Array, Array]:
    """Move both in place; return the Jacobian (MOVED, MOVING) and the noise. `dt` is not 0."""
    measured, turn, kick, shift = _corrected(hidden, dt, increment, constants, means)
    half, start = exponential(turn[0] / 2, turn[1] / 2, turn[2] / 2), quaternion_of(state)
    middle = product(start, half)
    end = product(middle, half)
    before, pushed, bent = turned(start, hidden), turned(middle, kick), turned(middle, shift)
    after = (
        before[0] + pushed[0] + constants[DOWN, 0] * dt,
        before[1] + pushed[1] + constants[DOWN, 1] * dt,
        before[2] + pushed[2] + constants[DOWN, 2] * dt,
    )
    norm = math.sqrt(end[0] ** 2 + end[1] ** 2 + end[2] ** 2 + end[3] ** 2)
    for i in range(4):
        state[3 + i] = end[i] / norm
    for i in range(3):
        state[i] += (before[i] + after[i]) / 2 * dt + bent[i]
    assign(hidden[:3], turned((-state[3], -state[4], -state[5], state[6]), after))

    first, mid, last = rotation_matrix(start), rotation_matrix(middle), rotation_matrix(end)
    jacobian = np.zeros((MOVED, MOVING))
    # The slopes of the attitude before the step, and of the velocity in the fixed frame.
    attitude, velocity = np.zeros((3, MOVING)), np.zeros((3, MOVING))
    for i in range(3):
        jacobian[i, i] = jacobian[3 + i, 3 + i] = attitude[i, 3 + i] = 1.0
        jacobian[POSE + RATE + i, POSE + GYRO_BIAS + i] = -1.0
        for j in range(3):
            jacobian[3 + i, POSE + GYRO_BIAS + j] = -mid[i, j] * dt
            jacobian[3 + i, POSE + GYRO_SCALE + j] = mid[i, j] * measured[j]
            velocity[i, POSE + VELOCITY + j] = first[i, j]
    for i in range(POSE + GYRO_BIAS, MOVED):
        jacobian[i, i] = 1.0
    _add_cross(velocity, before, attitude, -1.0)
    for is_end in range(2):
        for i in range(3):
            for n in range(MOVING):
                jacobian[i, n] += velocity[i, n] * dt / 2
            for j in range(3 * (1 - is_end)):
                velocity[i, POSE + FORCE_BIAS + j] = -mid[i, j] * dt
        if not is_end:
            _add_cross(velocity, pushed, attitude, -0.5)
            _add_cross(velocity, pushed, jacobian[3:6], -0.5)
    _add_cross(velocity, after, jacobian[3:6], 1.0)
    for i in range(3):
        for j in range(3):
            for n in range(MOVING):
                jacobian[POSE + VELOCITY + i, n] += last[j, i] * velocity[j, n]
    return jacobian, _noise(jacobian, dt, hidden, constants)


@compiled
def predict(
    gaussians: Gaussians, dt: float, increment: Array, constants: Array, means: Array
) -> None:
    states, hidden, covariances = gaussians
    for h in range(len(states)):
        jacobian, noise = advance(states[h], hidden[h], dt, increment, constants, means)
        propagate(covariances[h], jacobian, noise)


@compiled
def allow_for_bending(gaussians: Gaussians, dt: float, gravity: Array) -> None:
    """Of an attitude that is far from known, the Jacobian misses a part of the acceleration."""
    states, hiddens, covariances = gaussians
    for h in range(len(states)):
        covariance, total, heading = covariances[h], 0.0, 0.0
        for i in range(3):
            total += covariance[3 + i, 3 + i]
            for j in range(3):
                heading += gravity[i] * covariance[3 + i, 3 + j] * gravity[j] / GRAVITY**2
        force = hiddens[h, FORCE] ** 2 + hiddens[h, FORCE + 1] ** 2 + hiddens[h, FORCE + 2] ** 2
        missed = GRAVITY * (total - heading) + math.sqrt(abs(force - GRAVITY**2)) * heading
        for i in range(POSE, POSE + 3):
            covariance[i, i] += missed**2 * BENT_SECONDS * abs(dt)


@compiled
def wheel_rows(
    gaussians: Gaussians, dt: float, increment: Array, constants: Array, means: Array
) -> Rows:
    """The body moved as the wheels say: with no odometry, neither sideways nor up."""
    states, hiddens, covariances = gaussians
    rows, seconds = np.zeros((len(states), 3, covariances.shape[1] + 2)), increment[WHEEL_SECONDS]
    for h in range(len(states)):
        hidden, own = hiddens[h], rows[h]
        change = acceleration(states[h], hidden, constants[DOWN])
        speed, turning = hidden[VELOCITY], hidden[RATE + 2]
        own[0, POSE + WHEEL_SCALE], own[1, POSE + CRAB], own[1, POSE + AXLE] = speed, speed, turning
        own[2, POSE + PITCH], own[2, POSE + SQUAT] = speed, speed * change[0]
        for i in range(3):
            expected, own[i, POSE + VELOCITY + i] = hidden[VELOCITY + i], 1.0
            for k in range(CRAB, SLIDES):
                expected += own[i, POSE + k] * (hidden[k] + means[k])
            # Wheels give the mean velocity of the step.
            read = increment[i] / seconds + change[i] * dt / 2 * (i == 0) if seconds else 0.0
            is_held = i == 0 or hidden[SLIDES] < 0.5
            own[i, INNOVATION] = read - expected
            own[i, VARIANCE] = is_held * constants[SLIP, i] ** 2 / abs(dt)
    return rows

"""An IMU's samples over a step, as one increment that moves a state as they all would.

It goes on from odometry's six values, whose turn is then the gyro's. `KICK` is the integral of the
specific force, and `SHIFT` the way that the force adds beyond half of that times the step; both
are in the body frame at mid-step. Last come the seconds for which each source was heard.
"""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.compiled.linear import assign
from kbr_filter.geometry.manifold import exponential, logarithm, product, turned

TURN, KICK, SHIFT, WHEEL_SECONDS, IMU_SECONDS, WIDTH = 3, 6, 9, 12, 13, 14
GRAVITY = 9.80665


@compiled
def composed(increments: Array) -> Array:
    """Of successive ones (n, WIDTH), in which the IMU was heard throughout."""
    total, attitude = np.zeros(WIDTH), (0.0, 0.0, 0.0, 1.0)
    velocity, way = total[KICK : KICK + 3], total[SHIFT : SHIFT + 3]
    for each in increments:
        half = exponential(each[TURN] / 2, each[TURN + 1] / 2, each[TURN + 2] / 2)
        attitude = product(attitude, half)
        kick, shift = turned(attitude, each[KICK:]), turned(attitude, each[SHIFT:])
        for i in range(3):
            way[i] += (velocity[i] + kick[i] / 2) * each[IMU_SECONDS] + shift[i]
            velocity[i] += kick[i]
            total[i] += each[i]
        attitude = product(attitude, half)
        total[WHEEL_SECONDS] += each[WHEEL_SECONDS]
        total[IMU_SECONDS] += each[IMU_SECONDS]
    turn = logarithm(attitude)
    to_middle = exponential(-turn[0] / 2, -turn[1] / 2, -turn[2] / 2)
    for i in range(3):
        total[TURN + i] = turn[i]
        way[i] -= velocity[i] * total[IMU_SECONDS] / 2
    assign(velocity, turned(to_middle, velocity))
    assign(way, turned(to_middle, way))
    return total


@compiled
def sampled(seconds: Array, samples: Array, arm: Array, start: float, end: float) -> Array:
    """The increments between those times, from rates and forces (n, 6) in the body's axes.

    The last sample holds until the `end`, and the next step makes up for the error of that. The
    IMU sits at the `arm`, where a turning body feels other forces.
    """
    count = len(seconds)
    increments, sums = np.zeros((count, WIDTH)), np.empty(6)
    for n in range(count):
        after, row = min(n + 1, count - 1), increments[n]
        span = (seconds[after] if after > n else end) - seconds[n]
        held = start - seconds[n] if n == 0 else 0.0
        row[IMU_SECONDS] = span - held
        for i in range(6):
            sums[i] = (samples[n, i] + samples[after, i]) / 2 * span - samples[n, i] * held
        rate = samples[n]
        along = rate[0] * arm[0] + rate[1] * arm[1] + rate[2] * arm[2]
        square = rate[0] ** 2 + rate[1] ** 2 + rate[2] ** 2
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            swing = (samples[after, j] - rate[j]) * arm[k] - (samples[after, k] - rate[k]) * arm[j]
            inward = (along * rate[i] - square * arm[i]) * row[IMU_SECONDS]
            row[TURN + i], row[KICK + i] = sums[i], sums[3 + i] - swing - inward
    return increments

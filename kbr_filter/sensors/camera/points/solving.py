"""The pose that best explains where points were seen."""

import math
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.sensors.camera.points.geometry import Points, Pose, direction, in_frame
from kbr_filter.sensors.camera.points.optics import Optics

# A miss of so many standard deviations counts for a quarter, and beyond that is an outlier.
WIDTH = 3.0


class Solution(NamedTuple):
    """`spin` (3,) is the turn during the readout, and `covariance` (6, 6) is the pose's.

    `squares` are the points' misses, in variances.
    """

    pose: Pose
    spin: Array
    covariance: Array
    squares: Array

    @property
    def inliers(self) -> Array:
        return np.flatnonzero(self.squares < WIDTH**2)


def solved(
    optics: Optics,
    points: Points,
    pixels: Array,
    covariances: Array,
    start: tuple[Pose, Array],
    sigmas: Array,
    widenings: tuple[float, ...],
) -> Solution:
    """From a pose and a spin, which hold to within `sigmas` (9,). Each widening is a round."""
    (pose, spin), moved, prior = start, np.zeros(9), np.diag(sigmas**-2.0)
    seen = optics.slopes(optics.rays(pixels)), optics.lateness(pixels).ravel(), covariances
    for widening in widenings:
        hessian, gradient, _ = _equations(points, *seen, *pose, spin, widening * WIDTH)
        covariance, moved[6:] = np.linalg.inv(hessian + prior), spin
        step = -covariance @ (gradient + prior @ moved)
        pose, spin, moved = pose.stepped(step[:6]), spin + step[6:], moved + step
    return Solution(
        pose, spin, covariance[:6, :6], _equations(points, *seen, *pose, spin, WIDTH)[2]
    )


@compiled
def _equations(
    points: Points,
    slopes: Array,
    lateness: Array,
    covariances: Array,
    place: Array,
    turn: Array,
    spin: Array,
    width: float,
) -> tuple[Array, Array, Array]:
    """Gauss and Newton's, for a step of the pose and then of the spin; and the squared misses.

    `slopes` (n, 2, 3) are the lens's, where each point was seen.
    """
    hessian, gradient, squares = np.zeros((9, 9)), np.zeros(9), np.empty(len(slopes))
    rows, misses, along = np.empty((2, 9)), np.empty(2), np.empty(2)
    for n in range(len(slopes)):
        x, y, z = direction(points, n, place)
        size = math.sqrt(x * x + y * y + z * z)
        for k in range(2):
            u, v, w = in_frame(turn.T, slopes[n, k, 0], slopes[n, k, 1], slopes[n, k, 2])
            slope, by_turn = (u, v, w), (v * z - w * y, w * x - u * z, u * y - v * x)
            misses[k], along[k] = (u * x + v * y + w * z) / size, 0.0
            for i in range(3):
                rows[k, i] = -points.inverse_depth[n] * slope[i] / size
                rows[k, 3 + i], rows[k, 6 + i] = by_turn[i] / size, lateness[n] * by_turn[i] / size
                misses[k] += rows[k, 6 + i] * spin[i]
                # A point whose inverse depth is in doubt may lie anywhere along a line.
                along[k] += points.sigma[n] * slope[i] * (points.origins[n, i] - place[i]) / size
        a, d = covariances[n, 0, 0] + along[0] ** 2, covariances[n, 1, 1] + along[1] ** 2
        b = covariances[n, 0, 1] + along[0] * along[1]
        a, b, d = d / (a * d - b * b), -b / (a * d - b * b), a / (a * d - b * b)
        squares[n] = a * misses[0] ** 2 + 2 * b * misses[0] * misses[1] + d * misses[1] ** 2
        weight = 1 / (1 + squares[n] / width**2) ** 2
        for i in range(9 if weight > 1e-9 else 0):
            first, second = a * rows[0, i] + b * rows[1, i], b * rows[0, i] + d * rows[1, i]
            gradient[i] += weight * (first * misses[0] + second * misses[1])
            for j in range(9):
                hessian[i, j] += weight * (first * rows[0, j] + second * rows[1, j])
    return hessian, gradient, squares

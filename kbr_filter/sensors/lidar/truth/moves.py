"""The moves between scans, as matches and odometry measure them."""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.geometry.se2 import between, minus, rotations
from kbr_filter.registration.pose_graph import Edges, information_of
from kbr_filter.registration.rough_truth import HALF_WEIGHT
from kbr_filter.sensors.lidar.beams import Laser
from kbr_filter.sensors.lidar.truth.outlines import LEAST_OVERLAP, match_pairs

# One that slides further from every start, in metres, has found other walls.
LONGEST_SLIDE = 1.0
# Neighbouring hits share their errors, and a scan takes part in several matches.
INDEPENDENT_SHARE = 0.05
# The information that noisy normals feign is taken off this many times.
NOISE_MARGIN = 2.0
# Odometry's errors persist from step to step, so its noise is taken to be this much larger.
ODOMETRY_MARGIN = 2.0
# No pose is taken to be better than this, in metres and radians.
FINEST = np.array([1e-3, 1e-3, 2e-4])


def scatter(errors: Array) -> Array:
    """Standard deviations (3,) of errors (n, 3), alike in x and y, and with the largest capped."""
    if not len(errors):
        return FINEST
    squares = errors**2 @ [[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]]
    return np.sqrt(np.minimum(squares, np.percentile(squares, 95, axis=0)).mean(axis=0)) + FINEST


def _without_noise(information: Array, noise: Array) -> Array:
    """Noisy normals seem to hold a scan along a bare corridor. That much is taken off."""
    place, coupling = information[:, :2, :2], information[:, :2, 2:]
    through_turn = coupling @ coupling.transpose(0, 2, 1) / (information[:, 2:, 2:] + 1e-9)
    values, axes = np.linalg.eigh(place - through_turn)
    values = np.maximum(values - NOISE_MARGIN * noise[:, None], 0.0)
    cleaned = information.copy()
    cleaned[:, :2, :2] = (axes * values[:, None]) @ axes.transpose(0, 2, 1) + through_turn
    return cleaned


def matched(laser: Laser, ranges: Array, pairs: Array, *starts: Array) -> tuple[Edges, Array]:
    """An edge for each pair of rows, from the best of its `starts`, and whether it matched.

    One that did not has its first start as the move, and no information.
    """
    moves, information, overlap, noise = match_pairs(laser, ranges, pairs, np.stack(starts, axis=1))
    slides = np.linalg.norm((moves - starts)[..., :2], axis=-1).min(axis=0)
    found = (overlap > LEAST_OVERLAP) & (slides < LONGEST_SLIDE)
    information = _without_noise(information, noise) * (INDEPENDENT_SHARE * found[:, None, None])
    return Edges(pairs, np.where(found[:, None], moves, starts[0]), information), found


def by_odometry(pairs: Array, readings: Array, moves: Array) -> Edges:
    """What the odometry's increments (n, k) say of each pair. Those with a NaN say nothing.

    Its gain and its noise are fitted to the rough `moves`, so it may be of any point on the robot.
    """
    known = np.isfinite(readings).all(axis=1) & bool(readings.shape[1])
    readings, halves = readings[known], moves[known] * [0, 0, 0.5]
    # An increment is in the frame at mid-step.
    targets, weights = between(halves, moves[known] + halves), np.ones((len(readings), 1))
    for _ in range(4):
        fitted = readings @ np.linalg.lstsq(readings * weights, targets * weights, rcond=1e-4)[0]
        errors = minus(targets, fitted)
        squares = np.sum((errors / scatter(errors)) ** 2, axis=1, keepdims=True)
        weights = 1 / np.sqrt(1 + squares / HALF_WEIGHT)
    information = information_of(np.tile(ODOMETRY_MARGIN * scatter(errors), (len(errors), 1)))
    turned = rotations(fitted / 2) @ fitted[..., None]
    return Edges(pairs[known], turned[..., 0], information)

"""A scan against Gaussian hypotheses: each is matched, from several starts if need be."""

import math

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled, inlined
from kbr_filter.sensors.lidar.corridors import is_faced, weakest_way, without_way
from kbr_filter.sensors.lidar.icp import (
    COARSE_BEAMS,
    COARSE_STEPS,
    FINE_STEPS,
    THROUGH_WALLS,
    TRACED_BEAMS,
    Fit,
    approach,
    descend,
    log_likelihood,
    log_posterior,
    measure,
    novelty,
    step_between,
)
from kbr_filter.sensors.lidar.multistart import finalists, pose_in
from kbr_filter.sensors.lidar.residuals import (
    WIDEST,
    WIDEST_TURN,
    Symmetric,
    Triple,
    added,
    inverse,
    times,
)
from kbr_filter.sensors.lidar.walls import Grid, at_depth

# One descent finds a pose from this many metres and radians away.
BASIN, BASIN_TURN = 0.3, 0.12
# Starts per scan. A hypothesis with rivals gets half as many, and the first few rivals share a
# quarter. The others get no search, and only so many fine steps.
MOST_STARTS, NEAREST_RIVALS, FEW_STEPS = 120, 3, 2
STARTS_PER_FINALIST = 15
# Wheels slip: a second search takes the prior to be this much wider, in metres and radians;
# up to twice the metres after a misfit.
SLIP, SLIP_TURN = 0.25, 0.2
# A match with less novelty needs no second search.
CLEAR_FIT = 0.35
# The narrowest kernel that a match starts with, as a share of the widest.
LEAST_WIDENING = 0.4
# A narrow hypothesis without rivals first tries that one, and traces only so many beams. That will
# do if none goes through a wall, and this share of the scan is on walls.
GLANCED_BEAMS, GLANCE_ON_WALLS = 8, 0.85
# The second search's match must be this much better, in log posterior.
LEAST_GAIN = 2.0
# A match is used if it has these shares of its beams on walls, and at most through them.
GATE_ON_WALLS, GATE_THROUGH = 0.15, 0.25


@compiled
def _start(mean: Triple, spread: Symmetric, index: int) -> Triple:
    """Points that evenly fill 2.5 standard deviations, by the R₃ low-discrepancy sequence."""
    a = 5 * ((0.5 + 0.8191725134 * index) % 1) - 2.5
    b = 5 * ((0.5 + 0.6710436067 * index) % 1) - 2.5
    c = 5 * ((0.5 + 0.5497004779 * index) % 1) - 2.5
    along_x = math.sqrt(spread[0])
    shared = spread[1] / along_x
    along_y = math.sqrt(max(spread[2] - shared * shared, 0.0))
    turn = min(math.sqrt(spread[5]), math.pi / 2.5)
    return mean[0] + a * along_x, mean[1] + a * shared + b * along_y, mean[2] + c * turn


@compiled
def _search(
    grid: Grid, hits: Array, mean: Triple, spread: Symmetric, most: int, least: float
) -> tuple[Triple, bool]:
    """The best match within a prior, and whether its log posterior is over the `least`."""
    area = math.sqrt(max(spread[0] * spread[2] - spread[1] ** 2, 0.0))
    basins = 125 * area * math.sqrt(spread[5]) / (8 * BASIN**2 * BASIN_TURN)
    count, precision = int(min(most, 8 + 2 * basins)), inverse(spread)
    starts, means = np.empty((count, 3)), np.empty((count, 3))
    for n in range(count):
        starts[n, 0], starts[n, 1], starts[n, 2] = _start(mean, spread, n)
        means[n, 0], means[n, 1], means[n, 2] = mean
    poses = finalists(grid, hits, starts, means, precision, 1 + count // STARTS_PER_FINALIST)
    best, highest = mean, least
    for n in range(len(poses)):
        pose = pose_in(poses, n)
        # Tracing beams is the slow part, and can only lower a score.
        if (
            log_posterior(measure(grid, hits, pose, COARSE_BEAMS, 0), pose, mean, precision)
            > highest
        ):
            fit = measure(grid, hits, pose, COARSE_BEAMS, TRACED_BEAMS)
            score = log_posterior(fit, pose, mean, precision)
            if score > highest:
                best, highest = pose, score
    return best, highest > least


@compiled
def match(
    grid: Grid, hits: Array, mean: Triple, covariance: Symmetric, starts: int, is_alone: bool
) -> tuple[Triple, Symmetric, Fit, float]:
    """The matched pose, the scan's information and its fit there, and the log posterior."""
    precision = inverse(covariance)
    reach = max(
        math.sqrt(max(covariance[0], covariance[2])) / WIDEST,
        math.sqrt(covariance[5]) / WIDEST_TURN,
    )
    if is_alone and reach < 1:
        pose = approach(
            grid, hits, mean, mean, precision, LEAST_WIDENING, COARSE_BEAMS, COARSE_STEPS
        )
        pose, information = descend(grid, hits, pose, mean, precision, FINE_STEPS)
        fit = measure(grid, hits, pose, COARSE_BEAMS, GLANCED_BEAMS)
        if fit.through == 0 and fit.on_walls > GLANCE_ON_WALLS:
            return pose, information, fit, log_posterior(fit, pose, mean, precision)
    widening = min(max(2 * reach, LEAST_WIDENING), 1.0)
    pose = approach(grid, hits, mean, mean, precision, widening, COARSE_BEAMS, COARSE_STEPS)
    pose, information = descend(
        grid, hits, pose, mean, precision, FINE_STEPS if starts else FEW_STEPS
    )
    fit = measure(grid, hits, pose, 2 * COARSE_BEAMS, TRACED_BEAMS)
    score = log_posterior(fit, pose, mean, precision)
    is_wide = reach > 2 or max(covariance[0], covariance[2]) > BASIN**2
    if starts and (is_wide or novelty(fit) > CLEAR_FIT):
        slip = SLIP * min(max(2 * novelty(fit), 1.0), 2.0)
        spread = added(covariance, (slip**2, 0.0, slip**2, 0.0, 0.0, SLIP_TURN**2))
        other, is_better = _search(grid, hits, mean, spread, starts, score)
        if not is_better:
            return pose, information, fit, score
        other, other_information = descend(grid, hits, other, mean, inverse(spread), FINE_STEPS)
        other_fit = measure(grid, hits, other, 2 * COARSE_BEAMS, TRACED_BEAMS)
        other_score = log_posterior(other_fit, other, mean, precision)
        if other_score > score + LEAST_GAIN:
            return other, other_information, other_fit, other_score
    return pose, information, fit, score


@inlined
def _prior(means: Array, covariances: Array, axes: Array, h: int) -> tuple[Triple, Symmetric]:
    x, y, t, p = axes[0], axes[1], axes[2], covariances[h]
    covariance = p[x, x], p[x, y], p[y, y], p[x, t], p[y, t], p[t, t]
    return (means[h, x], means[h, y], means[h, t]), covariance


@inlined
def _note(out: tuple[Array, ...], h: int, fit: Fit, score: float) -> None:
    """Write a hypothesis's likelihood, its novelty, and whether it is accepted."""
    # A prior too wide to invert gives NaN.
    out[0][h], out[1][h] = score if score == score else THROUGH_WALLS, novelty(fit)
    out[2][h] = fit.on_walls > GATE_ON_WALLS and fit.through < GATE_THROUGH and score == score


@compiled
def evidence(
    grid: Grid,
    hits: Array,
    depths: Array,
    means: Array,
    covariances: Array,
    axes: Array,
    out: tuple[Array, ...],
) -> None:
    """Fill `out`, the zeroed fields of an `Evidence`. `axes` place x, y and yaw in the state.

    Each hypothesis has one of the `depths`, or else the grid's.
    """
    count, x, y, t = len(means), axes[0], axes[1], axes[2]
    _, _, accepted, gradient, information = out
    for h in range(count):
        mean, covariance = _prior(means, covariances, axes, h)
        parts = 4 * min(count - 1, NEAREST_RIVALS) if h else min(count, 2)
        starts = MOST_STARTS // parts if h <= NEAREST_RIVALS else 0
        walls = at_depth(grid, depths[h]) if len(depths) else grid
        pose, own, fit, score = match(walls, hits, mean, covariance, starts, count == 1)
        u, v, weakest = weakest_way(own)
        is_loose = weakest > 0 and not is_faced(walls, hits, pose, u, v)
        _note(out, h, fit, score)
        if accepted[h]:
            # This gradient puts the posterior's mean at the matched pose.
            pull = times(added(own, inverse(covariance)), step_between(mean, pose))
            if is_loose:
                own, pull = without_way(own, pull)
            gradient[h, x], gradient[h, y], gradient[h, t] = pull
            j = information[h]
            j[x, x], j[x, y], j[y, y], j[x, t], j[y, t], j[t, t] = own
            j[y, x], j[t, x], j[t, y] = own[1], own[3], own[4]


@compiled
def score(grid: Grid, hits: Array, poses: Array) -> tuple[Array, Array, Array]:
    """The fields of a `Scores`, for poses (n, 3) as they are."""
    out = np.empty(len(poses)), np.empty(len(poses)), np.empty(len(poses), np.bool_)
    for n in range(len(poses)):
        fit = measure(
            grid, hits, (poses[n, 0], poses[n, 1], poses[n, 2]), 2 * COARSE_BEAMS, TRACED_BEAMS
        )
        _note(out, n, fit, log_likelihood(fit))
    return out

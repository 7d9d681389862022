"""A rough truth as factors of the pose graph, beside the measured moves. In the plane or in space.

The truth's error e is taken to persist, eᵢ = φ eᵢ₋₁ + noise, and to start afresh where the truth
jumps. With φ near 0 that is jitter, which averages out. With φ near 1 it is drift, and only the
poses at a log's start and after a loop closure hold the frame.
"""

from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.registration.pose_graph import (
    Edges,
    Factors,
    Group,
    edge_factors,
    gauss_newton_step,
    information_of,
    normal_equations,
    prior_factors,
)

# A factor counts half when its squared Mahalanobis length is this.
HALF_WEIGHT = 9.0
# The scanner's metre may differ from the truth's by about this share.
STRETCH = 0.002
# Drift pulls the same way at every step, so its noise is at least this share of its spread.
LEAST_NOISE = 0.2
# How much each pose holds the frame, in a log that has no loop closure to hold it.
FRAME_SHARE = 0.3
FIXED = 1e-6
PROBES = 32


class Roughness(NamedTuple):
    """Standard deviations (d,) of the truth's error, and of its change from pose to pose."""

    spread: Array
    stride: Array

    @property
    def persistence(self) -> Array:
        return np.clip(1 - (self.stride / self.spread) ** 2 / 2, 0.0, 1.0)

    @property
    def noise(self) -> Array:
        return self.spread * np.maximum(np.sqrt(1 - self.persistence**2), LEAST_NOISE)


class Truth(NamedTuple):
    """The robot's given `poses`, the `logs` that they are from, and whether each one's error
    `persists` from the one before. The scanner's stated `mount` is good to `mount_spread`.
    """

    group: Group
    poses: Array
    logs: Array
    persists: Array
    mount: Array
    mount_spread: Array
    roughness: Roughness

    @property
    def closes_loops(self) -> Array:
        """For each pose, whether its log jumps. If not, it may be no SLAM's."""
        return np.bincount(self.logs, ~self.persists)[self.logs] > 1


class Solution(NamedTuple):
    """The scanner's `poses`, each log's origin in the first one's frame, the `mount`, and as the
    first of d values the share by which the measured moves are too short.
    """

    poses: Array
    origins: Array
    mount: Array
    stretch: Array

    def errors(self, truth: Truth) -> Array:
        compose = truth.group.compose
        given = compose(compose(self.origins[truth.logs], truth.poses), self.mount)
        return truth.group.minus(self.poses, given)

    @property
    def nodes(self) -> tuple[int, int]:
        """Their number, and that of each one's coordinates."""
        return len(self.poses) + len(self.origins) + 2, len(self.stretch)


def _of_edges(group: Group, solution: Solution, edges: Edges) -> Factors:
    axes, plain = np.arange(group.STEP), edge_factors(group, solution.poses, edges)
    scales = 1 - solution.stretch[0] * (is_place := axes < group.PLACE)
    # The solved move is scaled, and not the measured one, or a smaller world would fit better.
    ways = (plain.residuals + edges.moves[:, axes]) * is_place
    by_stretch = -ways[:, None, :, None] * (axes == 0)
    last = len(solution.poses) + len(solution.origins) + 1
    return Factors(
        np.column_stack([edges.pairs, np.full(len(ways), last)]),
        np.hstack([scales[:, None] * plain.jacobians, by_stretch]),
        plain.residuals - solution.stretch[0] * ways,
        edges.information,
    )


def _of_errors(solution: Solution, truth: Truth) -> Factors:
    count, origins, errors = len(truth.poses), solution.origins[truth.logs], solution.errors(truth)
    group, d = truth.group, truth.group.STEP
    jacobians = (
        np.tile(np.eye(d), (count, 1, 1)),
        -group.levers((solution.poses - origins)[:, :d] - errors),
        -group.rotations(group.compose(origins, truth.poses)),
    )
    nodes = np.arange(count), count + truth.logs, np.full(count, count + len(solution.origins))
    information = information_of(np.tile(truth.roughness.noise, (count, 1)))
    return Factors(np.column_stack(nodes), np.stack(jacobians, axis=1), errors, information)


def _of_changes(errors: Factors, poses: Array, truth: Truth) -> Factors:
    nodes, jacobians, residuals = (np.roll(each, 1, axis=0) for each in errors[:3])
    # An error in the heading that persists also leads the next step astray.
    carried = truth.group.levers(poses - np.roll(poses, 1, axis=0)) * truth.roughness.persistence
    earlier = -carried[:, None] @ jacobians
    parts = earlier[:, :1], errors.jacobians[:, :1], errors.jacobians[:, 1:] + earlier[:, 1:]
    return Factors(
        np.column_stack([nodes[:, 0], errors.nodes]),
        np.hstack(parts),
        errors.residuals - (carried @ residuals[..., None])[..., 0],
        errors.information,
    )


def _of_constants(solution: Solution, truth: Truth) -> Factors:
    """The first log's frame is the model's. The others share it, unless they clearly do not."""
    group, fixed = truth.group, np.full(truth.group.STEP, FIXED)
    origins = [fixed, *[truth.roughness.spread] * (len(solution.origins) - 1)]
    spreads = np.array([*origins, truth.mount_spread, [STRETCH, *fixed[1:]]])
    shifts = group.minus(solution.origins, np.array(group.IDENTITY))
    residuals = np.vstack([shifts, group.minus(solution.mount, truth.mount), solution.stretch])
    factors = prior_factors(len(truth.poses) + np.arange(len(spreads)), residuals, spreads)
    # A large stretch would be the truth's fault, and would smear the walls.
    return factors.robust(half_weight=np.append(np.full(len(spreads) - 1, HALF_WEIGHT), np.inf))


def _factors(
    solution: Solution, edges: Edges, truth: Truth, patience: float = 1.0
) -> list[Factors]:
    """An edge counts half at `patience` times the usual misfit."""
    errors = _of_errors(solution, truth)
    changes = _of_changes(errors, solution.poses, truth)
    loose = information_of(np.tile(truth.roughness.spread, (len(truth.poses), 1)))
    return [
        _of_edges(truth.group, solution, edges).robust(HALF_WEIGHT * patience),
        changes.robust(HALF_WEIGHT, truth.persists),
        errors.robust(HALF_WEIGHT, ~truth.persists & truth.closes_loops),
        errors._replace(information=loose).robust(HALF_WEIGHT, FRAME_SHARE * ~truth.closes_loops),
        _of_constants(solution, truth),
    ]


def solve(solution: Solution, edges: Edges, truth: Truth, is_trusting: bool = False) -> Solution:
    """If `is_trusting`, the first steps take misfits at their word."""
    count = len(truth.poses)
    for patience in (1e4, 1e2, 1.0, 1.0) if is_trusting else (1.0, 1.0, 1.0):
        steps = gauss_newton_step(_factors(solution, edges, truth, patience), *solution.nodes)
        poses = truth.group.plus(np.vstack(solution[:3]), steps[:-1])
        solution = Solution(poses[:count], poses[count:-1], poses[-1], solution.stretch + steps[-1])
    return solution


def misfits(solution: Solution, edges: Edges, truth: Truth) -> Array:
    """Each edge's squared Mahalanobis length."""
    return _of_edges(truth.group, solution, edges).squares


def mean_variances(solution: Solution, edges: Edges, truth: Truth) -> Array:
    """Of a solved pose (d,) in the truth's frame, by Hutchinson's estimate of a trace."""
    factored, pull = normal_equations(_factors(solution, edges, truth), *solution.nodes)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(pull), PROBES))
    products = (signs * factored.solve(signs)).mean(axis=1).reshape(solution.nodes)
    return np.maximum(np.mean(products[: len(truth.poses)], axis=0), 0.0)

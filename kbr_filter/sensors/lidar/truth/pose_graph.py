"""Robust least squares over planar poses: measured moves between them, and a rough truth for each.

The truth's error e is taken to persist, eᵢ = φ eᵢ₋₁ + noise, and to start afresh where the truth
jumps. With φ near 0 that is jitter, which averages out. With φ near 1 it is drift, and only the
poses at a log's start and after a loop closure hold the frame.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from kbr_filter.arrays import Array
from kbr_filter.sensors.lidar.planar import between, compose, difference, levers, rotations

# A factor counts half when its squared Mahalanobis length is this.
HALF_WEIGHT = 9.0
# The scanner's metre may differ from the truth's by about this share.
STRETCH = 0.002
# Drift pulls the same way at every step, so its noise is at least this share of its spread.
LEAST_NOISE = 0.2
# How much each pose holds the frame, in a log that has no loop closure to hold it.
FRAME_SHARE = 0.3
FIXED = np.full(3, 1e-6)
PROBES = 32


class Edges(NamedTuple):
    """For `pairs` (n, 2) of poses, the second in the frame of the first, and its information."""

    pairs: Array
    moves: Array
    information: Array

    def take(self, rows: Array) -> "Edges":
        return Edges(*(each[rows] for each in self))

    def join(self, other: "Edges") -> "Edges":
        return Edges(*map(np.concatenate, zip(self, other, strict=True)))


class Roughness(NamedTuple):
    """Standard deviations (3,) of the truth's error, and of its change from pose to pose."""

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
    first of three values the share by which the measured moves are too short.
    """

    poses: Array
    origins: Array
    mount: Array
    stretch: Array

    def errors(self, truth: Truth) -> Array:
        given = compose(compose(self.origins[truth.logs], truth.poses), self.mount)
        return difference(self.poses, given)


class _Factors(NamedTuple):
    """Residuals (n, 3), with their `jacobians` (n, k, 3, 3) by k `nodes`: a solution's rows."""

    nodes: Array
    jacobians: Array
    residuals: Array
    information: Array

    @property
    def squares(self) -> Array:
        return np.einsum("ni,nij,nj->n", self.residuals, self.information, self.residuals)

    def robust(
        self, used: Array | float = 1.0, half_weight: Array | float = HALF_WEIGHT
    ) -> "_Factors":
        weights = used / (1 + self.squares / half_weight)
        return self._replace(information=self.information * weights[:, None, None])


def information_of(spreads: Array) -> Array:
    """(n, 3, 3), from standard deviations (n, 3)."""
    return np.eye(3) / spreads[:, None] ** 2


def _of_edges(solution: Solution, edges: Edges) -> _Factors:
    first, second = solution.poses[edges.pairs.T]
    # The solved move is scaled, and not the measured one, or a smaller world would fit better.
    moves, scales = between(first, second), 1 - solution.stretch[0] * np.array([1, 1, 0])
    back, ways = scales[:, None] * rotations(-first[:, 2]), moves * [1, 1, 0]
    jacobians = -back @ levers(second - first), back, -ways[:, :, None] * [1, 0, 0]
    last = len(solution.poses) + len(solution.origins) + 1
    return _Factors(
        np.column_stack([edges.pairs, np.full(len(ways), last)]),
        np.stack(jacobians, axis=1),
        difference(moves * scales, edges.moves),
        edges.information,
    )


def _of_errors(solution: Solution, truth: Truth) -> _Factors:
    count, origins, errors = len(truth.poses), solution.origins[truth.logs], solution.errors(truth)
    jacobians = (
        rotations(np.zeros(count)),
        -levers(solution.poses - errors - origins),
        -rotations(origins[:, 2] + truth.poses[:, 2]),
    )
    nodes = np.arange(count), count + truth.logs, np.full(count, count + len(solution.origins))
    information = information_of(np.tile(truth.roughness.noise, (count, 1)))
    return _Factors(np.column_stack(nodes), np.stack(jacobians, axis=1), errors, information)


def _of_changes(errors: _Factors, poses: Array, persistence: Array) -> _Factors:
    nodes, jacobians, residuals = (np.roll(each, 1, axis=0) for each in errors[:3])
    # An error in the heading that persists also leads the next step astray.
    carried = levers(poses - np.roll(poses, 1, axis=0)) * persistence
    earlier = -carried[:, None] @ jacobians
    parts = earlier[:, :1], errors.jacobians[:, :1], errors.jacobians[:, 1:] + earlier[:, 1:]
    return _Factors(
        np.column_stack([nodes[:, 0], errors.nodes]),
        np.hstack(parts),
        errors.residuals - (carried @ residuals[..., None])[..., 0],
        errors.information,
    )


def _of_constants(solution: Solution, truth: Truth) -> _Factors:
    """The first log's frame is the model's. The others share it, unless they clearly do not."""
    origins = [FIXED, *[truth.roughness.spread] * (len(solution.origins) - 1)]
    spreads = np.array([*origins, truth.mount_spread, [STRETCH, *FIXED[1:]]])
    factors = _Factors(
        len(truth.poses) + np.arange(len(spreads))[:, None],
        rotations(np.zeros(len(spreads)))[:, None],
        np.vstack([solution.origins, difference(solution.mount, truth.mount), solution.stretch]),
        information_of(spreads),
    )
    # A large stretch would be the truth's fault, and would smear the walls.
    return factors.robust(half_weight=np.append(np.full(len(spreads) - 1, HALF_WEIGHT), np.inf))


def _normal_equations(
    solution: Solution, edges: Edges, truth: Truth, patience: float = 1.0
) -> tuple[SuperLU, Array]:
    """JᵀWJ, factored, and −JᵀWr. An edge counts half at `patience` times the usual misfit."""
    errors = _of_errors(solution, truth)
    loose = information_of(np.tile(truth.roughness.spread, (len(truth.poses), 1)))
    size = 3 * (len(solution.poses) + len(solution.origins) + 2)
    matrix, pull = sparse.identity(size) * 1e-6, np.zeros(size)
    for nodes, jacobians, residuals, information in (
        _of_edges(solution, edges).robust(half_weight=HALF_WEIGHT * patience),
        _of_changes(errors, solution.poses, truth.roughness.persistence).robust(truth.persists),
        errors.robust(~truth.persists & truth.closes_loops),
        errors._replace(information=loose).robust(FRAME_SHARE * ~truth.closes_loops),
        _of_constants(solution, truth),
    ):
        rows, height = np.arange(len(nodes) + 1), 3 * len(nodes)
        blocks = jacobians.reshape(-1, 3, 3), nodes.ravel(), rows * nodes.shape[1]
        jacobian = sparse.bsr_matrix(blocks, (height, size))
        weighted = jacobian.T @ sparse.bsr_matrix((information, rows[:-1], rows), (height, height))
        matrix, pull = weighted @ jacobian + matrix, pull - weighted @ residuals.ravel()
    # The matrix is positive definite, so it needs no pivoting, which would fill it.
    options = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", **options), pull


def solve(solution: Solution, edges: Edges, truth: Truth, is_trusting: bool = False) -> Solution:
    """Reweighted Gauss-Newton steps. If `is_trusting`, the first take misfits at their word."""
    count = len(truth.poses)
    for patience in (1e4, 1e2, 1.0, 1.0) if is_trusting else (1.0, 1.0, 1.0):
        factored, pull = _normal_equations(solution, edges, truth, patience)
        nodes = np.vstack(solution) + factored.solve(pull).reshape(-1, 3)
        solution = Solution(nodes[:count], nodes[count:-2], nodes[-2], nodes[-1])
    return solution


def misfits(solution: Solution, edges: Edges) -> Array:
    """Each edge's squared Mahalanobis length."""
    return _of_edges(solution, edges).squares


def mean_variances(solution: Solution, edges: Edges, truth: Truth) -> Array:
    """Of a solved pose's x, y and yaw in the truth's frame, by Hutchinson's estimate of a trace."""
    factored, pull = _normal_equations(solution, edges, truth)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(pull), PROBES))
    products = (signs * factored.solve(signs)).mean(axis=1).reshape(-1, 3)
    return np.maximum(np.mean(products[: len(truth.poses)], axis=0), 0.0)

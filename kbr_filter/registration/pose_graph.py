"""Robust Gauss-Newton steps on a graph of poses, in the plane or in space.

A `group` is the module `se2` or `se3`.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from kbr_filter.base.arrays import Array

Group = Any


class Edges(NamedTuple):
    """For `pairs` (n, 2) of poses, the second in the frame of the first, and its information.

    That is along the first one's axes.
    """

    pairs: Array
    moves: Array
    information: Array

    def take(self, rows: Array) -> "Edges":
        return Edges(*(each[rows] for each in self))

    def join(self, other: "Edges") -> "Edges":
        return Edges(*map(np.concatenate, zip(self, other, strict=True)))


class Factors(NamedTuple):
    """Residuals (n, d), with their `jacobians` (n, k, d, d) by the steps of k `nodes`."""

    nodes: Array
    jacobians: Array
    residuals: Array
    information: Array

    @property
    def squares(self) -> Array:
        return np.einsum("ni,nij,nj->n", self.residuals, self.information, self.residuals)

    def robust(self, half_weight: Array | float, used: Array | float = 1.0) -> "Factors":
        """With Cauchy's weights, which halve at that squared Mahalanobis length."""
        weights = used / (1 + self.squares / half_weight)
        return self._replace(information=self.information * weights[:, None, None])


def information_of(sigmas: Array) -> Array:
    """(n, d, d), from standard deviations (n, d)."""
    return np.eye(sigmas.shape[1]) / sigmas[:, None] ** 2


def edge_factors(group: Group, poses: Array, edges: Edges) -> Factors:
    first, second = poses[edges.pairs.T]
    back = group.rotations(first).transpose(0, 2, 1)
    jacobians = np.stack([-back @ group.levers(second - first), back], axis=1)
    residuals = group.minus(group.between(first, second), edges.moves)
    return Factors(edges.pairs, jacobians, residuals, edges.information)


def prior_factors(nodes: Array, residuals: Array, sigmas: Array) -> Factors:
    same = np.tile(np.eye(residuals.shape[1]), (len(nodes), 1, 1, 1))
    return Factors(nodes[:, None], same, residuals, information_of(sigmas + 0 * residuals))


def normal_equations(factors: Iterable[Factors], count: int, d: int) -> tuple[SuperLU, Array]:
    """JᵀWJ, factored, and −JᵀWr, for `count` nodes."""
    matrix, pull = sparse.identity(count * d) * 1e-6, np.zeros(count * d)
    for nodes, jacobians, residuals, information in factors:
        rows, height = np.arange(len(nodes) + 1), d * len(nodes)
        blocks = jacobians.reshape(-1, d, d), nodes.ravel(), rows * nodes.shape[1]
        jacobian = sparse.bsr_matrix(blocks, (height, count * d))
        weighted = jacobian.T @ sparse.bsr_matrix((information, rows[:-1], rows), (height, height))
        matrix, pull = weighted @ jacobian + matrix, pull - weighted @ residuals.ravel()
    # The matrix is positive definite, so it needs no pivoting, which would fill it.
    options = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", **options), pull


def gauss_newton_step(factors: Iterable[Factors], count: int, d: int) -> Array:
    """For each of the nodes (count, d)."""
    factored, pull = normal_equations(factors, count, d)
    return factored.solve(pull).reshape(count, d)

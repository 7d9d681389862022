"""Dense algebra on matrices so small that a call into BLAS would cost more than the work."""

import math
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled


@compiled
def cholesky(matrix: Array, size: int) -> None:
    """Overwrite the lower triangle of the leading block with its Cholesky factor."""
    for j in range(size):
        pivot = matrix[j, j]
        for k in range(j):
            pivot -= matrix[j, k] * matrix[j, k]
        matrix[j, j] = math.sqrt(max(pivot, 1e-12 * abs(matrix[j, j]), 1e-150))
        inverse = 1 / matrix[j, j]
        for i in range(j + 1, size):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = total * inverse


@compiled
def solve_lower(factor: Array, size: int, rows: Array) -> None:
    """Replace each row b by L⁻¹b."""
    for i in range(size):
        inverse = 1 / factor[i, i]
        for r in range(len(rows)):
            total = rows[r, i]
            for k in range(i):
                total -= factor[i, k] * rows[r, k]
            rows[r, i] = total * inverse


@compiled
def solve_upper(factor: Array, size: int, rows: Array) -> None:
    """Replace each row b by L⁻ᵀb."""
    for i in range(size - 1, -1, -1):
        inverse = 1 / factor[i, i]
        for r in range(len(rows)):
            value = rows[r, i] * inverse
            rows[r, i] = value
            for k in range(i):
                rows[r, k] -= factor[i, k] * value


@compiled
def sandwich(outer: Array, inner: Array) -> Array:
    """A B Aᵀ for a symmetric B."""
    size = len(outer)
    half, result = np.zeros((size, size)), np.empty((size, size))
    for i in range(size):
        for k in range(size):
            if outer[i, k] != 0:
                for j in range(size):
                    half[i, j] += outer[i, k] * inner[k, j]
    for i in range(size):
        for j in range(i + 1):
            total = 0.0
            for k in range(size):
                total += half[i, k] * outer[j, k]
            result[i, j] = result[j, i] = total
    return result


@compiled
def propagate(covariance: Array, jacobian: Array, noise: Array) -> None:
    """P ← FPFᵀ + Q, in place. The rows that a `jacobian` (m, k) lacks are the identity's."""
    (m, k), size = jacobian.shape, len(covariance)
    half = np.zeros((m, size))
    for i in range(m):
        for n in range(k):
            slope = jacobian[i, n]
            if slope != 0:
                for j in range(size):
                    half[i, j] += slope * covariance[n, j]
    for i in range(m):
        for j in range(i + 1):
            total = 0.0
            for n in range(k):
                total += half[i, n] * jacobian[j, n]
            covariance[i, j] = covariance[j, i] = total + noise[i, j]
        for j in range(m, size):
            covariance[i, j] = covariance[j, i] = half[i, j]


@compiled
def assign(target: Array, source: Any) -> None:
    """Copy a vector; slice assignment takes numba seconds to compile."""
    for i in range(len(target)):
        target[i] = source[i]

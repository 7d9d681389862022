"""The Kernel Bayes' Rule, as pure functions.

Each takes the prior as weights μ (n,) on the training pairs (Xᵢ, Yᵢ), and returns the posterior's
weights ρ on the same pairs: (n,) for one observation, (n, m) for m of them. Neither need be
positive, and ρ sums only roughly to 1.

Here μ sums to about 1, as in the paper's filter (section 4.3). The μ of its Figure 1 is n times
larger, so that figure's δ is n² times the `delta` here.
"""

import math

import numpy as np
from scipy.linalg import lapack

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.inference.checks import require_positive

RULES = ("paper", "weighted")
# Weights say nothing once their sum is this small, alone or beside the sum of their sizes.
LEAST_MASS = 1e-12
LEAST_NET_SHARE = 1e-2


def require_rule(rule: str) -> None:
    if rule not in RULES:
        raise KbrError(f"the rule is {' or '.join(map(repr, RULES))}, not {rule!r}")


def settle_delta(rule: str, epsilon: float, delta: float | None) -> float:
    """Check a caller's constants, and give δ: by default the paper's 2ε.

    The paper's rule adds δ to a squared matrix, so the weighted rule's default is the root.
    """
    require_rule(rule)
    require_positive("epsilon", epsilon)
    if delta is None:
        return 2 * epsilon if rule == "paper" else math.sqrt(2 * epsilon)
    require_positive("delta", delta)
    return delta


def solve_ridge(matrix: Array, ridge: float, right: Array) -> Array:
    """(A + ridge I)⁻¹ B, for a positive semi-definite A."""
    shifted = matrix.copy()
    shifted.flat[:: len(matrix) + 1] += ridge
    _, solution, failed = lapack.dposv(shifted, right)
    # A ridge below the rounding error of A leaves it singular.
    return np.linalg.lstsq(shifted, right, rcond=None)[0] if failed else solution


def has_mass(weights: Array) -> Array:
    """Whether weights (..., n) can be divided by their sum."""
    total = weights.sum(axis=-1)
    return (total > LEAST_MASS) & (total > LEAST_NET_SHARE * np.abs(weights).sum(axis=-1))


def normalised(weights: Array) -> Array | None:
    """Weights (n,) that sum to 1, or None if they have vanished."""
    return weights / weights.sum() if has_mass(weights) else None


def paper_rule(prior: Array, gram: Array, similarity: Array, delta: float) -> Array:
    """ρ = ΛG ((ΛG)² + δI)⁻¹ Λ k(y), with Λ = diag(μ), `gram` G and `similarity` k(y)."""
    scaled = prior[:, None] * gram
    system = scaled @ scaled
    system.flat[:: len(gram) + 1] += delta
    right = _scale_rows(prior, similarity)
    *_, solution, failed = lapack.dgesv(system, right)
    return scaled @ (np.linalg.lstsq(system, right, rcond=None)[0] if failed else solution)


def weighted_rule(prior: Array, gram: Array, similarity: Array, delta: float) -> Array:
    """ρ = D^½ (D^½ G D^½ + δI)⁻¹ D^½ k(y), with D = diag(max(μ, 0)).

    This is the importance-weighted rule of Xu, Chen, Doucet and Gretton (2022).
    """
    root = np.sqrt(np.maximum(prior, 0.0))
    solution = solve_ridge(root[:, None] * gram * root, delta, _scale_rows(root, similarity))
    return _scale_rows(root, solution)


def low_rank_paper_rule(prior: Array, factor: Array, features: Array, delta: float) -> Array:
    """`paper_rule` for G = ΓΓᵀ and k(y) = Γφ: ρ = ΛΓ (M² + δI)⁻¹ M φ, with M = ΓᵀΛΓ."""
    moment = _second_moment(factor, prior) - _second_moment(factor, -prior)
    return _scale_rows(prior, factor @ solve_ridge(moment @ moment, delta, moment @ features))


def low_rank_weighted_rule(prior: Array, factor: Array, features: Array, delta: float) -> Array:
    """`weighted_rule` for G = ΓΓᵀ and k(y) = Γφ: ρ = DΓ (ΓᵀDΓ + δI)⁻¹ φ."""
    solution = solve_ridge(_second_moment(factor, prior), delta, features)
    return _scale_rows(np.maximum(prior, 0.0), factor @ solution)


def _second_moment(factor: Array, weights: Array) -> Array:
    """Γᵀ diag(max(w, 0)) Γ. Written as AᵀA, it takes BLAS half the work of a general product."""
    kept = np.flatnonzero(weights > 0)
    rows = factor.take(kept, axis=0)
    rows *= np.sqrt(weights[kept])[:, None]
    return rows.T @ rows


def _scale_rows(scales: Array, values: Array) -> Array:
    return (scales * values.T).T

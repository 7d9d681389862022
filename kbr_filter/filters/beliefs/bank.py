"""A bank of Gaussian hypotheses, and the steps on it.

Making a new bank costs more than a tracking step's sums. So prediction and `condition` work in
place, on a copy of its `Gaussians`.
"""

import math
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.compiled.linear import assign, cholesky, sandwich, solve_lower
from kbr_filter.filters.search import ALIVE, ENTRY_PENALTY
from kbr_filter.geometry.manifold import minus, moments, plus
from kbr_filter.motion.interface import Gaussians

# In radii.
ANOTHER_PLACE = 2.0


class Bank(NamedTuple):
    """h hypotheses, the leader first. `ages` count the observations that each has taken.

    `states` are (h, dim), and `hidden` (h, k) is the motion model's own part. `covariances` are
    over the state's tangent and then that part.
    """

    log_weights: Array
    ages: Array
    states: Array
    hidden: Array
    covariances: Array

    def copy_gaussians(self) -> Gaussians:
        return self.states.copy(), self.hidden.copy(), self.covariances.copy()


def take(bank: Bank, rows: Array) -> Bank:
    return Bank(*[each.take(rows, 0) for each in bank])


@compiled
def _multiply(covariance: Array, gradient: Array, information: Array) -> Array:
    """Take a Gaussian factor on the state into `covariance`, and return the mean's shift.

    With the state's block LLᵀ, B = P[:, :d] L⁻ᵀ and M = I + LᵀJL, the covariance becomes
    P − BBᵀ + BM⁻¹Bᵀ and the shift is BM⁻¹Lᵀg. This form inverts neither P nor J.
    """
    d, size = len(gradient), len(covariance)
    root, before = np.empty((d, d)), np.empty((size, d))
    for i in range(size):
        assign(before[i], covariance[i])
    assign(root.ravel(), before.ravel())
    cholesky(root, d)
    solve_lower(root, d, before)
    transposed, after = np.zeros((d, d)), np.zeros((size + 1, d))
    for i in range(d):
        for j in range(i, d):
            transposed[i, j] = root[j, i]
            after[size, i] += root[j, i] * gradient[j]
    inner = sandwich(transposed, information)
    for i in range(d):
        inner[i, i] += 1.0
    cholesky(inner, d)
    assign(after[:size].ravel(), before.ravel())
    solve_lower(inner, d, after)
    shift = np.zeros(size)
    for i in range(size):
        for k in range(d):
            shift[i] += after[i, k] * after[size, k]
        for j in range(i + 1):
            # Within the state's rows and columns P − BBᵀ is zero, and rounding must not spoil that.
            total = covariance[i, j] if j >= d else 0.0
            for k in range(d if j >= d else 0):
                total -= before[i, k] * before[j, k]
            for k in range(d):
                total += after[i, k] * after[j, k]
            covariance[i, j] = covariance[j, i] = total
    return shift


@compiled
def condition(
    gaussians: Gaussians, accepted: Array, gradient: Array, information: Array, kinds: Array
) -> None:
    """Multiply each hypothesis by the Gaussian factor that a sensor's `Evidence` has for it."""
    (states, hidden, covariances), d = gaussians, len(kinds)
    for h in range(len(states)):
        if accepted[h]:
            shift = _multiply(covariances[h], gradient[h], information[h])
            plus(states[h], shift, kinds)
            for i in range(hidden.shape[1]):
                hidden[h, i] += shift[d + i]


@compiled
def _is_near(
    states: Array, rows: Array, state: Array, kinds: Array, radii: Array, limit: float
) -> bool:
    offsets = minus(states, rows, state, kinds)
    for h in range(len(rows)):
        square = 0.0
        for i in range(len(kinds)):
            square += (offsets[i, h] / radii[i]) ** 2
        if square < limit * limit * len(kinds):
            return True
    return False


@compiled
def lead(
    states: Array, log_weights: Array, log_likelihood: Array, kinds: Array, radii: Array
) -> float:
    """Of the first hypothesis over the mixture of those at other places."""
    first, rivals, weight = np.empty(1, np.int64), 0.0, 0.0
    first[0] = 0
    for h in range(1, len(log_likelihood)):
        if not _is_near(states, first, states[h], kinds, radii, ANOTHER_PLACE):
            rivals += math.exp(log_weights[h] + log_likelihood[h] - log_likelihood[0])
            weight += math.exp(log_weights[h])
    return math.log(weight) - math.log(rivals) if rivals > 0 else np.inf


@compiled
def _distinct(
    states: Array, rows: Array, count: int, kinds: Array, radii: Array, limit: float
) -> int:
    """Close up the `rows` after the first `count`, without those near an earlier one."""
    for place in range(count, len(rows)):
        if not _is_near(states, rows[:count], states[rows[place]], kinds, radii, limit):
            rows[count] = rows[place]
            count += 1
    return count


def reweigh(
    bank: Bank, log_likelihood: Array, largest_loss: float, kinds: Array, radii: Array
) -> tuple[Bank, int]:
    """Put the best first, without the hopeless and the duplicates; also say which it was.

    One step can cost a hypothesis only `largest_loss`, so a short burst of outliers does
    not change the leader.
    """
    gains = np.fmax(log_likelihood - np.fmax.reduce(log_likelihood), -largest_loss)
    weights = bank.log_weights + gains
    order = (-weights).argsort(kind="stable")
    weights -= weights[order[0]]
    order = order[: max(np.count_nonzero(weights > -1.3 * ENTRY_PENALTY), 1)]
    order = order[: _distinct(bank.states, order, 1, kinds, radii, 0.5)]
    return take(Bank(weights, bank.ages + 1, *bank[2:]), order), order.item(0)


def admit(bank: Bank, proposals: Bank, capacity: int, kinds: Array, radii: Array) -> Bank:
    """Add the proposals where there is no hypothesis yet. A full bank gives up a lighter last."""
    both = Bank(*map(np.concatenate, zip(bank, proposals, strict=True)))
    rows, count = np.arange(len(both.ages)), len(bank.ages)
    rows = rows[: _distinct(both.states, rows, count, kinds, radii, 1.5)]
    last = max(capacity, count) - 1
    for row in rows[last + 1 :].tolist():
        if both.log_weights[rows[last]] >= both.log_weights[row]:
            break
        rows[last] = row
    return take(both, rows[: last + 1])


@compiled
def summarise(
    states: Array, log_weights: Array, covariances: Array, kinds: Array, around_leader: bool
) -> tuple[Array, Array]:
    """The mixture's mean and covariance, or its leader's state and its live rivals' spread."""
    count, d = len(states), len(kinds)
    weights, total, rows = np.empty(count), 0.0, np.empty(count, np.int64)
    for h in range(count):
        is_out = around_leader and log_weights[h] < -ALIVE
        rows[h], weights[h] = h, 0.0 if is_out else math.exp(log_weights[h])
        total += weights[h]
    for h in range(count):
        weights[h] /= total
    mean, covariance = np.empty(states.shape[1]), np.empty((d, d))
    moments(states, rows, weights, kinds, mean, covariance)
    offset = minus(states, rows[:1], mean, kinds)
    if around_leader:
        assign(mean, states[0])
    for i in range(d):
        for j in range(d):
            covariance[i, j] += around_leader * offset[i, 0] * offset[j, 0]
            for h in range(count):
                covariance[i, j] += weights[h] * covariances[h, i, j]
    return mean, covariance

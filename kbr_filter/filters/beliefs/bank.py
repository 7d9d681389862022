"""A bank of Gaussian hypotheses, and the compiled steps on it.

Handing a new bank back to Python costs more than a tracking step's sums. So `predict` and
`condition` work in place, on a copy of its `Gaussians`.
"""

import math
from typing import NamedTuple

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.compiled.linear import assign, cholesky, sandwich, solve_lower
from kbr_filter.compiled.manifold import minus, moments, plus
from kbr_filter.filters.motion.kinematics import advance
from kbr_filter.filters.search import ALIVE, HANDICAP

# In radii.
ANOTHER_PLACE = 2.0
# A bank's states, velocities and covariances.
Gaussians = tuple[Array, Array, Array]


class Bank(NamedTuple):
    """h hypotheses, the leader first. `ages` count the observations that each has taken.

    `states` are (h, dim) and `velocities` (h, d). `covariances` (h, 2d, 2d) are over the state's
    tangent and then the velocity.
    """

    log_weights: Array
    ages: Array
    states: Array
    velocities: Array
    covariances: Array

    def copy_gaussians(self) -> Gaussians:
        return self.states.copy(), self.velocities.copy(), self.covariances.copy()


@compiled
def take(bank: Bank, rows: Array) -> Bank:
    count, d = len(rows), bank.velocities.shape[1]
    taken = Bank(
        np.empty(count),
        np.empty(count),
        np.empty((count, bank.states.shape[1])),
        np.empty((count, d)),
        np.empty((count, 2 * d, 2 * d)),
    )
    for n in range(count):
        taken.log_weights[n], taken.ages[n] = bank.log_weights[rows[n]], bank.ages[rows[n]]
        assign(taken.states[n], bank.states[rows[n]])
        assign(taken.velocities[n], bank.velocities[rows[n]])
        assign(taken.covariances[n].ravel(), bank.covariances[rows[n]].ravel())
    return taken


@compiled
def predict(
    gaussians: Gaussians, dt: float, increment: Array, kinds: Array, constants: Array
) -> None:
    """P ← FPFᵀ + Q."""
    states, velocities, covariances = gaussians
    for h in range(len(states)):
        covariance = covariances[h]
        jacobian, noise = advance(states[h], velocities[h], dt, increment, kinds, constants)
        moved = sandwich(jacobian, covariance)
        for i in range(len(moved)):
            for j in range(len(moved)):
                covariance[i, j] = moved[i, j] + noise[i, j]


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
    (states, velocities, covariances), d = gaussians, len(kinds)
    for h in range(len(states)):
        if accepted[h]:
            shift = _multiply(covariances[h], gradient[h], information[h])
            plus(states[h], shift, kinds)
            for i in range(d):
                velocities[h, i] += shift[d + i]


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
def lead(bank: Bank, log_likelihood: Array, kinds: Array, radii: Array) -> float:
    """Of the first hypothesis over the mixture of those at other places."""
    first, rivals, weight = np.zeros(1, np.int64), 0.0, 0.0
    for h in range(1, len(log_likelihood)):
        if not _is_near(bank.states, first, bank.states[h], kinds, radii, ANOTHER_PLACE):
            rivals += math.exp(bank.log_weights[h] + log_likelihood[h] - log_likelihood[0])
            weight += math.exp(bank.log_weights[h])
    return math.log(weight) - math.log(rivals) if rivals > 0 else np.inf


@compiled
def reweigh(
    bank: Bank, log_likelihood: Array, largest_loss: float, kinds: Array, radii: Array
) -> tuple[Bank, int]:
    """Put the best first, without the hopeless and the duplicates; also say which it was.

    One step can cost a hypothesis only `largest_loss`, so a short burst of outliers does
    not change the leader.
    """
    count, best = len(log_likelihood), -np.inf
    weights, order = np.empty(count), np.empty(count, np.int64)
    for h in range(count):
        best = max(best, log_likelihood[h])
    for h in range(count):
        weights[h] = bank.log_weights[h] + max(log_likelihood[h] - best, -largest_loss)
        place = h
        while place and weights[order[place - 1]] < weights[h]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = h
    top, kept = weights[order[0]], 1
    for place in range(1, count):
        h = order[place]
        is_hopeless = not weights[h] - top > -1.3 * HANDICAP
        if not (
            is_hopeless or _is_near(bank.states, order[:kept], bank.states[h], kinds, radii, 0.5)
        ):
            order[kept] = h
            kept += 1
    ranked = take(bank, order[:kept])
    for n in range(kept):
        ranked.log_weights[n] = weights[order[n]] - top
        ranked.ages[n] += 1
    return ranked, order[0]


@compiled
def admit(bank: Bank, proposals: Bank, capacity: int, kinds: Array, radii: Array) -> Bank:
    """Add the proposals where there is no hypothesis yet. A full bank gives up a lighter last."""
    count = len(bank.ages)
    slots = np.arange(max(capacity, count))
    grown = take(bank, np.minimum(slots, count - 1)) if count else take(proposals, slots * 0)
    for n in range(len(proposals.ages)):
        if _is_near(grown.states, slots[:count], proposals.states[n], kinds, radii, 1.5):
            continue
        if count < capacity:
            count += 1
        elif grown.log_weights[count - 1] >= proposals.log_weights[n]:
            break
        grown.log_weights[count - 1] = proposals.log_weights[n]
        grown.ages[count - 1] = proposals.ages[n]
        assign(grown.states[count - 1], proposals.states[n])
        assign(grown.velocities[count - 1], proposals.velocities[n])
        assign(grown.covariances[count - 1].ravel(), proposals.covariances[n].ravel())
    return take(grown, slots[:count])


@compiled
def summarise(bank: Bank, kinds: Array, around_leader: bool) -> tuple[Array, Array]:
    """The mixture's mean and covariance, or its leader's state and its live rivals' spread."""
    count, d = len(bank.ages), len(kinds)
    weights, total, rows = np.empty(count), 0.0, np.arange(count)
    for h in range(count):
        is_out = around_leader and bank.log_weights[h] < -ALIVE
        weights[h] = 0.0 if is_out else math.exp(bank.log_weights[h])
        total += weights[h]
    for h in range(count):
        weights[h] /= total
    mean, covariance = np.empty(bank.states.shape[1]), np.empty((d, d))
    moments(bank.states, rows, weights, kinds, mean, covariance)
    offset = np.zeros((d, 1))
    if around_leader:
        offset = minus(bank.states, rows[:1], mean, kinds)
        assign(mean, bank.states[0])
    for i in range(d):
        for j in range(d):
            covariance[i, j] += offset[i, 0] * offset[j, 0]
            for h in range(count):
                covariance[i, j] += weights[h] * bank.covariances[h, i, j]
    return mean, covariance

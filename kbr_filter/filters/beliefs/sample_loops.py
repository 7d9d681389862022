"""A belief as weights on a few of the training samples: its transfer and its update."""

import math

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.compiled.linear import cholesky, solve_lower, solve_upper

# The chance that an observation has nothing to do with the state.
OUTLIER_RATE = 0.02
RULE_RANK = 12


@compiled
def thin(masses: Array, count: int, phase: float) -> tuple[Array, Array]:
    """Choose about `count` entries by systematic sampling, and the inverse of each one's chance.

    Heavy entries are kept for certain, so the result is unbiased and holds no entry twice.
    """
    total = 0.0
    for n in range(len(masses)):
        total += masses[n]
    stride = total / count if len(masses) > count else 0.0
    for _ in range(3):
        light, heavy = 0.0, 0
        for n in range(len(masses)):
            light += masses[n] if masses[n] < stride else 0.0
            heavy += masses[n] >= stride
        stride = light / max(count - heavy, 1)
    stride = max(stride, 1e-12 * total, 1e-300)
    chosen, inverse_chances = np.empty(len(masses) + 1, np.int64), np.empty(len(masses) + 1)
    kept, level, scale = 0, phase, 1 / stride
    # Free of branches, whose outcomes here are random.
    for n in range(len(masses)):
        chance = min(masses[n] * scale, 1.0)
        before = int(level)
        level += chance
        chosen[kept], inverse_chances[kept] = n, chance
        kept += int(level) > before
    for n in range(kept):
        inverse_chances[n] = 1 / inverse_chances[n]
    return chosen[:kept], inverse_chances[:kept]


@compiled
def thin_rows(targets: Array, masses: Array, count: int, phases: Array) -> tuple[Array, Array]:
    """`thin` each row of a sparse matrix to `count` entries that sum to 1."""
    kept, shares = (
        np.empty((len(targets), count), np.int32),
        np.zeros((len(targets), count), np.float32),
    )
    for row in range(len(targets)):
        chosen, inverse_chances = thin(masses[row], count, phases[row])
        total = 0.0
        for n in range(count):
            kept[row, n] = targets[row, chosen[min(n, len(chosen) - 1)]]
            if n < len(chosen):
                total += masses[row, chosen[n]] * inverse_chances[n]
        for n in range(min(count, len(chosen))):
            shares[row, n] = masses[row, chosen[n]] * inverse_chances[n] / total
    return kept, shares


@compiled
def transfer(
    weights: Array,
    lines: Array,
    targets: Array,
    shares: Array,
    sums: Array,
    size: int,
    phase: float,
) -> tuple[Array, Array]:
    """Push weights through the sparse transfer matrix. `sums` is all zero, before and after."""
    chosen, inverse_chances = thin(weights, size + size // 8, phase)
    reached, count = np.empty(len(chosen) * targets.shape[1] + 1, np.int64), 0
    for n in range(len(chosen)):
        row, weight = lines[chosen[n]], weights[chosen[n]] * inverse_chances[n]
        for k in range(targets.shape[1]):
            target = np.uint32(targets[row, k])
            reached[count] = target
            count += sums[target] == 0
            sums[target] += weight * shares[row, k] + 1e-30
    masses, total = np.empty(count), 0.0
    for n in range(count):
        masses[n], sums[reached[n]] = sums[reached[n]], 0.0
        total += masses[n]
    for n in range(count):
        masses[n] /= total
    return reached[:count], masses


@compiled
def _decay(squares: Array, least: float) -> None:
    """Replace s by exp(−(s − least) / 2), as a power of a short series, which vectorises."""
    for n in range(len(squares)):
        x = min(squares[n] - least, 160.0) / 512
        value = 1 - x * (1 - x / 2 * (1 - x / 3 * (1 - x / 4 * (1 - x / 5))))
        for _ in range(8):
            value *= value
        squares[n] = value


@compiled
def weighted_rule(
    offsets: Array, active: Array, prior: Array, similarity: Array, ridge: float, rank: int
) -> Array:
    """ρ = (G_Y + λD⁻¹)⁻¹ k_Y(y), for the samples whose features are the `active` columns.

    G_Y is a pivoted Cholesky factor plus the diagonal that it leaves, so the result is exact
    once `rank` reaches the number of samples.
    """
    n, block = len(prior), np.empty((len(offsets), len(prior)), np.float32)
    for c in range(len(offsets)):
        for i in range(n):
            block[c, i] = offsets[c, active[i]]
    factor, left, used = np.empty((min(rank, n), n)), np.empty(n), 0
    for i in range(n):
        left[i] = 1.0
    while used < len(factor):
        pivot = 0
        for i in range(n):
            if left[i] * prior[i] > left[pivot] * prior[pivot]:
                pivot = i
        if left[pivot] < 1e-9:
            break
        column = np.zeros(n)
        for c in range(len(block)):
            own = block[c, pivot]
            for i in range(n):
                column[i] += (block[c, i] - own) ** 2
        _decay(column, 0.0)
        for k in range(used):
            own = factor[k, pivot]
            for i in range(n):
                column[i] -= own * factor[k, i]
        scale = 1 / math.sqrt(left[pivot])
        for i in range(n):
            factor[used, i] = column[i] * scale
            left[i] = max(left[i] - factor[used, i] ** 2, 0.0)
        used += 1
    for i in range(n):
        left[i] = prior[i] / (left[i] * prior[i] + ridge)
    inner, projected, result = np.empty((used, used)), np.empty((1, used)), np.empty(n)
    for a in range(used):
        total = 0.0
        for i in range(n):
            result[i] = factor[a, i] * left[i]
            total += result[i] * similarity[i]
        projected[0, a] = total
        for b in range(a + 1):
            total = 1.0 if a == b else 0.0
            for i in range(n):
                total += result[i] * factor[b, i]
            inner[a, b] = total
    cholesky(inner, used)
    solve_lower(inner, used, projected)
    solve_upper(inner, used, projected)
    for i in range(n):
        result[i] = similarity[i] * left[i]
    for a in range(used):
        for i in range(n):
            result[i] -= left[i] * factor[a, i] * projected[0, a]
    return result


@compiled
def with_floor(
    rows: Array, prior: Array, samples: int, count: int, floor: float, phase: float
) -> tuple[Array, Array]:
    """Append `count` evenly spaced samples, which stand for a uniform `floor` under the prior."""
    known = len(rows)
    all_rows, masses = np.empty(known + count, np.int64), np.empty(known + count)
    for n in range(known):
        all_rows[n], masses[n] = rows[n], prior[n] * (1 - floor)
    for n in range(count):
        all_rows[known + n] = min(int((n + phase) * (samples / count)), samples - 1)
        masses[known + n] = floor / count
    return all_rows, masses


@compiled
def kernel_values(squares: Array, prior: Array) -> tuple[Array, float, float]:
    """exp(−s / 2) over its largest value, the prior's mean of that, and −2 log E[exp(−s / 2)]."""
    similarity, least, evidence = squares.copy(), squares[0], 0.0
    for n in range(len(squares)):
        least = min(least, squares[n])
    _decay(similarity, least)
    for n in range(len(squares)):
        evidence += prior[n] * similarity[n]
    return similarity, evidence, max(least - 2 * math.log(evidence), 0.0)


@compiled
def mix(posterior: Array, prior: Array, trust: float) -> Array:
    """`trust` parts of the posterior, clipped at zero, and the rest of the prior."""
    posterior_total, prior_total, mixed = 1e-300, 1e-300, np.empty(len(prior))
    for n in range(len(prior)):
        posterior_total += max(posterior[n], 0.0)
        prior_total += prior[n]
    share = trust if posterior_total > 1e-200 else 0.0
    for n in range(len(prior)):
        own = share * max(posterior[n], 0.0) / posterior_total
        mixed[n] = own + (1 - share) * prior[n] / prior_total
    return mixed


@compiled
def _heaviest(masses: Array, count: int) -> tuple[Array, Array]:
    """As `thin`, but the lightest go for certain, and a light rival among the rest lives on."""
    is_kept, chosen = np.zeros(len(masses), np.bool_), np.empty(min(count, len(masses)), np.int64)
    for k in range(len(chosen)):
        best = -1
        for n in range(len(masses)):
            if not is_kept[n] and (best < 0 or masses[n] > masses[best]):
                best = n
        is_kept[best], chosen[k] = True, best
    return chosen, np.ones(len(chosen))


@compiled
def select(
    prior: Array,
    squares: Array,
    blind: int,
    count: int,
    is_ruled: bool,
    is_decisive: bool,
    phase: float,
) -> tuple[Array, Array, Array, Array, float, float, float]:
    """About `count` active samples, their prior, kernel values and posterior at an infinite ridge.

    Then the chance that the observation is no outlier from anywhere, which the last `blind` samples
    show; its surprise; and the prior's lead over those. `squares` are a `Comparison`'s.
    """
    similarity, evidence, surprise = kernel_values(squares, prior)
    outlier = 0.0
    for n in range(len(prior) - blind, len(prior)):
        outlier += similarity[n] * OUTLIER_RATE / blind
    # A rule needs samples of the prior as well as of the posterior.
    proposal, defensive = np.empty(len(prior)), outlier + (evidence / 2 if is_ruled else 0.0)
    for n in range(len(prior)):
        proposal[n] = prior[n] * (similarity[n] + defensive)
    active, weights = _heaviest(proposal, count) if is_decisive else thin(proposal, count, phase)
    alike, products = np.empty(len(active)), np.empty(len(active))
    for n in range(len(active)):
        weights[n] *= prior[active[n]]
        alike[n] = similarity[active[n]]
        products[n] = weights[n] * alike[n]
    trust, lead = evidence / (evidence + outlier), math.log(evidence * OUTLIER_RATE / outlier)
    return active, weights, alike, mix(products, weights, trust), trust, surprise, lead

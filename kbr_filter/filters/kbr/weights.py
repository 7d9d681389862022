"""A belief as weights on a few of the training samples: its transfer and its update."""

import math

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.compiled.linear import cholesky, solve_lower, solve_upper
from kbr_filter.compiled.manifold import wrap

# A channel further off than this many bandwidths, squared, counts no further against a sample.
CHANNEL_CAP = 16.0
OUTLIER_RATE = 0.02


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
    chosen, boosts = np.empty(len(masses) + 1, np.int64), np.empty(len(masses) + 1)
    kept, level, scale = 0, phase, 1 / stride
    # Free of branches, whose outcomes here are random.
    for n in range(len(masses)):
        chance = min(masses[n] * scale, 1.0)
        before = int(level)
        level += chance
        chosen[kept], boosts[kept] = n, chance
        kept += int(level) > before
    for n in range(kept):
        boosts[n] = 1 / boosts[n]
    return chosen[:kept], boosts[:kept]


@compiled
def thin_rows(targets: Array, masses: Array, count: int, phases: Array) -> tuple[Array, Array]:
    """`thin` each row of a sparse matrix to `count` entries that sum to 1."""
    kept, shares = (
        np.empty((len(targets), count), np.int32),
        np.zeros((len(targets), count), np.float32),
    )
    for row in range(len(targets)):
        chosen, boosts = thin(masses[row], count, phases[row])
        total = 0.0
        for n in range(count):
            kept[row, n] = targets[row, chosen[min(n, len(chosen) - 1)]]
            if n < len(chosen):
                total += masses[row, chosen[n]] * boosts[n]
        for n in range(min(count, len(chosen))):
            shares[row, n] = masses[row, chosen[n]] * boosts[n] / total
    return kept, shares


@compiled
def transfer(
    rows: Array, weights: Array, targets: Array, shares: Array, sums: Array, size: int, phase: float
) -> tuple[Array, Array]:
    """Push weights through the sparse transfer matrix. `sums` is all zero, before and after."""
    chosen, boosts = thin(weights, size + size // 8, phase)
    reached, count = np.empty(len(chosen) * targets.shape[1] + 1, np.int64), 0
    for n in range(len(chosen)):
        row, weight = rows[chosen[n]], weights[chosen[n]] * boosts[n]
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
def _gather(rows: Array, features: Array, seen: Array) -> Array:
    block = np.empty((len(seen), len(rows)), np.float32)
    for c in range(len(seen)):
        channel = np.uint32(seen[c])
        for n in range(len(rows)):
            block[c, n] = features[np.uint32(rows[n]), channel]
    return block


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
def weighted_rule(block: Array, prior: Array, similarity: Array, ridge: float, rank: int) -> Array:
    """ρ = (G_Y + λD⁻¹)⁻¹ k_Y(y), for samples whose scaled features are the columns of `block`.

    G_Y is a pivoted Cholesky factor plus the diagonal that it leaves, so the result is exact
    once `rank` reaches the number of samples.
    """
    n = len(prior)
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
def _with_scouts(
    rows: Array, prior: Array, samples: int, scouts: int, floor: float, phase: float
) -> tuple[Array, Array]:
    """Append evenly spaced samples, which stand for the prior's floor."""
    known = len(rows)
    all_rows, masses = np.empty(known + scouts, np.int64), np.empty(known + scouts)
    for n in range(known):
        all_rows[n], masses[n] = rows[n], prior[n] * (1 - floor)
    for n in range(scouts):
        all_rows[known + n] = min(int((n + phase) * (samples / scouts)), samples - 1)
        masses[known + n] = floor / scouts
    return all_rows, masses


@compiled
def _mismatch(block: Array, values: Array, seen: Array, gains: Array, wraps: Array) -> Array:
    """Turn features into scaled offsets from the observation; return each sample's square."""
    squares = np.zeros(block.shape[1])
    for c in range(len(seen)):
        value, gain = values[seen[c]], gains[seen[c]]
        if wraps[seen[c]]:
            for n in range(len(squares)):
                block[c, n] = wrap(block[c, n] - value) * gain
        else:
            for n in range(len(squares)):
                block[c, n] = (block[c, n] - value) * gain
        for n in range(len(squares)):
            squares[n] += min(block[c, n] * block[c, n], CHANNEL_CAP)
    return squares


@compiled
def condition(
    rows: Array,
    prior: Array,
    values: Array,
    features: Array,
    gains: Array,
    wraps: Array,
    size: int,
    scouts: int,
    floor: float,
    ridge: float,
    rank: int,
    phase: float,
) -> tuple[Array, Array, float, bool]:
    """The posterior on an active set, the observation's novelty, and whether it passed the gate.

    An observation may be an outlier that comes from anywhere; the scouts give that likelihood.
    With `rank` 0 the rule is its limit for a large ridge, ρ ∝ D k_Y(y).
    """
    known, seen, count = len(rows), np.empty(len(values), np.int64), 0
    for c in range(len(values)):
        seen[count] = c
        count += values[c] == values[c]
    seen = seen[:count]
    rows, prior = _with_scouts(rows, prior, len(features), scouts, floor, phase)
    block = _gather(rows, features, seen)
    similarity = _mismatch(block, values, seen, gains, wraps)
    least = similarity[0]
    for n in range(len(rows)):
        least = min(least, similarity[n])
    _decay(similarity, least)
    evidence, stray = 0.0, 0.0
    for n in range(len(rows)):
        evidence += prior[n] * similarity[n]
    for n in range(known, len(rows)):
        stray += similarity[n] * OUTLIER_RATE / scouts
    trust = evidence / (evidence + stray)

    # The rule needs samples of the prior as well as of the posterior.
    masses, explore = np.empty(len(rows)), stray + (evidence / 2 if rank else 0.0)
    for n in range(len(rows)):
        masses[n] = prior[n] * (similarity[n] + explore)
    active, weights = thin(masses, size, phase)
    n_active = len(active)
    ruled, alike = np.empty(n_active), np.empty(n_active)
    for n in range(n_active):
        weights[n] *= prior[active[n]]
        alike[n] = similarity[active[n]]
        ruled[n] = weights[n] * alike[n]
    if rank:
        local = np.empty((count, n_active), np.float32)
        for c in range(count):
            for n in range(n_active):
                local[c, n] = block[c, active[n]]
        ruled = weighted_rule(local, weights, alike, ridge, rank)
    ruled_total, prior_total = 1e-300, 1e-300
    for n in range(n_active):
        ruled[n] = max(ruled[n], 0.0)
        ruled_total += ruled[n]
        prior_total += weights[n]
    share = trust if ruled_total > 1e-200 else 0.0
    for n in range(n_active):
        weights[n] = share * ruled[n] / ruled_total + (1 - share) * weights[n] / prior_total
        active[n] = rows[active[n]]
    return active, weights, max(least - 2 * math.log(evidence), 0.0) / count, trust > 0.1

"""Gaussian hypotheses, each a row of a bank: log weight, age, state, velocity, covariance.

The covariance is over the tangent and the velocity. With a Gaussian prior and a linear kernel on
observations, the Bayes rule is a Kalman update on the conditional mean embedding.
"""

import math

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.compiled.linear import assign, cholesky, sandwich, solve_lower
from kbr_filter.compiled.manifold import ROTATION, embed, minus, moments, plus, wrap
from kbr_filter.filters.motion.kinematics import advance
from kbr_filter.sensors.vectors.embedding import Cells, distance_to_cells, expect

WEIGHT, AGE, STATE = 0, 1, 2
# A newcomer starts this far behind the leader, in log weight, once the leader is established.
HANDICAP = 12.0
DEGREES_OF_FREEDOM = 4.0
# A group is gated when its squared Mahalanobis distance is above GATE[0] + GATE[1] · channels.
GATE = (16.0, 6.0)


@compiled
def split(row: Array, kinds: Array) -> tuple[Array, Array, Array]:
    """Views of a hypothesis's state, velocity and covariance."""
    d = len(kinds)
    end = STATE + d + (kinds[-1] == ROTATION)
    return row[STATE:end], row[end : end + d], row[end + d :].reshape((2 * d, 2 * d))


@compiled
def predict(bank: Array, dt: float, increment: Array, kinds: Array, constants: Array) -> Array:
    bank = bank.copy()
    for h in range(len(bank)):
        state, velocity, covariance = split(bank[h], kinds)
        jacobian, noise = advance(state, velocity, dt, increment, kinds, constants)
        moved = sandwich(jacobian, covariance)
        for i in range(len(moved)):
            for j in range(len(moved)):
                covariance[i, j] = moved[i, j] + noise[i, j]
    return bank


@compiled
def _absorb(
    shift: Array, covariance: Array, white: Array, count: int, variance: float
) -> tuple[float, float]:
    """Kalman updates by whitened channels; returns the Mahalanobis square and log determinant."""
    size, d = len(shift), len(white) - 1
    gain, square, volume = np.empty(size), 0.0, 0.0
    for c in range(count):
        residual, spread = white[0, c], variance
        for i in range(size):
            total = 0.0
            for a in range(d):
                total += covariance[i, a] * white[1 + a, c]
            gain[i] = total
        for a in range(d):
            residual -= white[1 + a, c] * shift[a]
            spread += white[1 + a, c] * gain[a]
        spread = max(spread, variance)
        for i in range(size):
            shift[i] += gain[i] * residual / spread
            for j in range(i + 1):
                covariance[i, j] -= gain[i] * gain[j] / spread
                covariance[j, i] = covariance[i, j]
        square += residual * residual / spread
        volume += math.log(spread)
    return square, volume


@compiled
def _whiten(
    cells: Cells, noise: Array, group: int, seen: Array, values: Array, expected: Array
) -> Array:
    """Residuals (row 0) and derivatives of a group's measured channels, in units of its noise."""
    channels, wraps = cells[5], cells[6]
    white, factor = np.empty((len(expected), len(seen))), np.empty((len(seen), len(seen)))
    for i in range(len(seen)):
        channel = channels[group, seen[i]]
        for a in range(len(expected)):
            white[a, i] = expected[a, seen[i]]
        residual = values[channel] - white[0, i]
        white[0, i] = wrap(residual) if wraps[channel] else residual
        for j in range(i + 1):
            factor[i, j] = noise[group, seen[i], seen[j]]
    cholesky(factor, len(seen))
    solve_lower(factor, len(seen), white)
    return white


@compiled
def correct(
    row: Array,
    values: Array,
    cells: Cells,
    noise: Array,
    kinds: Array,
    scales: Array,
    caution: float,
) -> tuple[float, float, bool]:
    """Update one hypothesis in place; return the log likelihood, novelty and the gate's word."""
    state, velocity, covariance = split(row, kinds)
    d, channels = len(kinds), cells[5]
    point, slope = embed(state, kinds, scales, cells[0].shape[1])
    shift, updated = np.zeros(2 * d), covariance.copy()
    seen, trial = np.empty(channels.shape[1], np.int64), np.empty((d, d))
    likelihood, novelty, measured, gated = 0.0, 0.0, 0, 0
    for group in range(len(channels)):
        count = 0
        for c in range(channels.shape[1]):
            if channels[group, c] >= 0 and not math.isnan(values[channels[group, c]]):
                seen[count] = c
                count += 1
        if not count:
            continue
        expected, variance = expect(cells, group, point, slope)
        white = _whiten(cells, noise, group, seen[:count], values, expected)
        for i in range(d):
            for j in range(d):
                trial[i, j] = updated[i, j]
        square, volume = _absorb(shift[:d].copy(), trial, white, count, variance)
        surprise = (DEGREES_OF_FREEDOM + count) * math.log(1 + square / DEGREES_OF_FREEDOM)
        likelihood -= (volume + surprise) / 2
        novelty += count * math.log(1 + square / count) ** 2
        measured += count
        if square < GATE[0] + GATE[1] * count:
            doubt = max((DEGREES_OF_FREEDOM + square) / (DEGREES_OF_FREEDOM + count), 1.0)
            _absorb(shift, updated, white, count, variance * caution * doubt)
        else:
            gated += count
    accepted = 2 * gated <= measured
    if accepted:
        plus(state, shift, kinds)
        for i in range(d):
            velocity[i] += shift[d + i]
        assign(covariance.ravel(), updated.ravel())
    return likelihood, novelty / max(measured, 1), accepted


@compiled
def _is_near(
    bank: Array, count: int, state: Array, kinds: Array, radii: Array, limit: float
) -> bool:
    offsets = minus(bank[:count, STATE : STATE + len(state)].copy(), np.arange(count), state, kinds)
    for h in range(count):
        square = 0.0
        for i in range(len(kinds)):
            square += (offsets[i, h] / radii[i]) ** 2
        if square < limit * limit * len(kinds):
            return True
    return False


@compiled
def update(
    bank: Array,
    values: Array,
    cells: Cells,
    noise: Array,
    kinds: Array,
    scales: Array,
    radii: Array,
    caution: float,
    temper: float,
) -> tuple[Array, float, bool]:
    """Update every hypothesis; drop the hopeless and the duplicates, and put the best first.

    One step can cost a hypothesis only part of a newcomer's HANDICAP, so a short burst of
    outliers does not change the leader.
    """
    bank, count = bank.copy(), len(bank)
    outcomes, best = np.empty((count, 3)), -np.inf
    for h in range(count):
        likelihood, novelty, accepted = correct(
            bank[h], values, cells, noise, kinds, scales, caution
        )
        outcomes[h, 0], outcomes[h, 1], outcomes[h, 2] = likelihood * temper, novelty, accepted
        best = max(best, outcomes[h, 0])
    for h in range(count):
        bank[h, WEIGHT] += max(outcomes[h, 0] - best, -HANDICAP / 5)
        bank[h, AGE] += 1
    ranked, kept, leader, top = np.empty(bank.shape), 0, 0, 0.0
    for _ in range(count):
        h = 0
        for other in range(count):
            if bank[other, WEIGHT] > bank[h, WEIGHT]:
                h = other
        if not kept:
            leader, top = h, bank[h, WEIGHT]
        weight, bank[h, WEIGHT] = bank[h, WEIGHT] - top, -np.inf
        state = split(bank[h], kinds)[0]
        if weight > -1.3 * HANDICAP and not _is_near(ranked, kept, state, kinds, radii, 0.5):
            assign(ranked[kept], bank[h])
            ranked[kept, WEIGHT] = weight
            kept += 1
    return ranked[:kept], outcomes[leader, 1], outcomes[leader, 2] > 0


@compiled
def recruit(
    bank: Array,
    rows: Array,
    weights: Array,
    states: Array,
    velocities: Array,
    newcomer: Array,
    kinds: Array,
    radii: Array,
    capacity: int,
    draws: int,
    weight: float,
    phase: float,
) -> Array:
    """Add hypotheses at samples drawn from a belief, where there is none yet."""
    grown, count = np.empty((max(capacity, len(bank)), len(newcomer))), len(bank)
    assign(grown[:count].ravel(), bank.ravel())
    n, level = 0, weights[0]
    for draw in range(draws):
        while level < (draw + phase) / draws and n < len(rows) - 1:
            n += 1
            level += weights[n]
        if _is_near(grown, count, states[rows[n]], kinds, radii, 1.5):
            continue
        if count < capacity:
            count += 1
        elif grown[count - 1, WEIGHT] >= weight:
            break
        assign(grown[count - 1], newcomer)
        grown[count - 1, WEIGHT] = weight
        state, velocity, _ = split(grown[count - 1], kinds)
        assign(state, states[rows[n]])
        assign(velocity, velocities[rows[n]])
    return grown[:count]


@compiled
def summarise(
    bank: Array, cells: Cells, kinds: Array, scales: Array, mean: Array, covariance: Array
) -> float:
    """Write the mixture's moments; return the leader's distance from the nearest training cell."""
    count, d = len(bank), len(kinds)
    weights, total = np.empty(count), 0.0
    for h in range(count):
        weights[h] = math.exp(bank[h, WEIGHT])
        total += weights[h]
    for h in range(count):
        weights[h] /= total
    states = bank[:, STATE : STATE + len(mean)].copy()
    moments(states, np.arange(count), weights, kinds, mean, covariance)
    for h in range(count):
        own = split(bank[h], kinds)[2]
        for i in range(d):
            for j in range(d):
                covariance[i, j] += weights[h] * own[i, j]
    return distance_to_cells(cells, states[0], kinds, scales)

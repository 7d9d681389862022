"""A direct sensor's reading against Gaussians, as scalar measurements."""

import math

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.geometry.manifold import exponential, product, quaternion_of, rotation_matrix
from kbr_filter.motion.interface import INNOVATION, VARIANCE, Gaussians, Rows
from kbr_filter.motion.strapdown import acceleration
from kbr_filter.sensors.direct.roles import ATTITUDE, FEATURES, LINEAR

# A row of a sensor's table has its gains on the features, and then these. The slow error has one
# deviation where training went, and one elsewhere.
OFFSET, WHITE, SLOW, SLOW_ELSEWHERE, SECONDS, STATED, COLUMNS = range(FEATURES, FEATURES + 7)
# In kernel lengths: a channel that is further from what the others suggest is an outlier.
ODD = 1.0
# They suggest what the centres within a few tenths of a length have.
SHARPNESS = 20.0


@compiled
def _features(
    state: Array, hidden: Array, axes: Array, gravity: Array, age: float
) -> tuple[Array, Array]:
    """`age` seconds ago, and their slopes by the tangent coordinates and the body velocity."""
    d = len(state) - (axes[3] >= 0)
    values, slopes = np.zeros(FEATURES), np.zeros((FEATURES, 2 * d))
    for i in range(6):
        if axes[i] >= 0:
            values[LINEAR + i], slopes[LINEAR + i, d + axes[i]] = hidden[axes[i]], 1.0
    now = quaternion_of(state) if axes[3] >= 0 else (0.0, 0.0, 0.0, 1.0)
    if axes[3] < 0 <= axes[5]:
        now = exponential(0.0, 0.0, state[axes[5]])
    change = acceleration(state, hidden, gravity) if len(gravity) else np.zeros(3)
    back = exponential(-age * values[-3] / 2, -age * values[-2] / 2, -age * values[-1] / 2)
    midway, then = (
        rotation_matrix(product(now, back)),
        rotation_matrix(product(product(now, back), back)),
    )
    for i in range(3):
        if axes[i] >= 0:
            values[i], slopes[i, axes[i]] = state[axes[i]], 1.0
        for j in range(3):
            way = -age * (values[LINEAR + j] - age * change[j] / 2)
            values[i] += midway[i, j] * way
            values[ATTITUDE + 3 * i + j] = then[i, j]
            if axes[j] >= 0:
                slopes[i, d + axes[j]] = -age * midway[i, j]
            # A turn about one axis carries the next into the one after that.
            for turn, row, sign in (
                ((i + 1) % 3, (i + 2) % 3, -1.0),
                ((i + 2) % 3, (i + 1) % 3, 1.0),
            ):
                if axes[3 + turn] >= 0:
                    slopes[row, axes[3 + turn]] += sign * midway[i, j] * way
                    slopes[ATTITUDE + 3 * row + j, axes[3 + turn]] = sign * then[i, j]
    for i in range(3):
        values[LINEAR + i] -= age * change[i]
    return values, slopes


@compiled
def _residual(
    values: Array, slopes: Array, covariance: Array, metric: Array, bumps: Array
) -> tuple[Array, Array, float]:
    """The kernel part's mean under the Gaussian, its slopes, and how well training covered that."""
    m, size = bumps.shape[1] - 3, slopes.shape[1]
    means, own = np.zeros(m), np.zeros((m, size))
    point, moves, width, cover = np.zeros(3), np.zeros((3, size)), 1.0, 0.0
    for a in range(3):
        for k in range(FEATURES):
            if metric[a, k] != 0:
                point[a] += metric[a, k] * values[k]
                for n in range(size):
                    moves[a, n] += metric[a, k] * slopes[k, n]
        for n in range(size):
            for other in range(size * (moves[a, n] != 0)):
                width += moves[a, n] * covariance[n, other] * moves[a, other] / 3
    gradients, height = np.zeros((m, 3)), width**-1.5
    for bump in bumps:
        square = (bump[0] - point[0]) ** 2 + (bump[1] - point[1]) ** 2 + (bump[2] - point[2]) ** 2
        likeness = height * math.exp(-square / (2 * width))
        cover = max(cover, likeness**2)
        for i in range(m):
            means[i] += likeness * bump[3 + i]
            for a in range(3):
                gradients[i, a] += likeness * bump[3 + i] * (bump[a] - point[a]) / width
    for i in range(m):
        for a in range(3):
            for n in range(size):
                own[i, n] += gradients[i, a] * moves[a, n]
    return means, own, cover


@compiled
def rows(
    gaussians: Gaussians,
    reading: Array,
    age: float,
    table: Array,
    metric: Array,
    bumps: Array,
    axes: Array,
    gravity: Array,
    first: int,
) -> Rows:
    """The `reading` has a row of values, and one of factors on their errors.

    The slow errors stand in the hidden part from `first` on, in units of their deviation.
    """
    states, hiddens, covariances = gaussians
    found = np.zeros((len(states), len(table), covariances.shape[1] + 2))
    for h in range(len(states)):
        hidden, covariance = hiddens[h], covariances[h]
        values, slopes = _features(states[h], hidden, axes, gravity, age)
        means, own, cover = _residual(values, slopes, covariance, metric, bumps)
        turning = 0.0
        for axis in axes[3:]:
            turning += covariance[axis, axis] if axis >= 0 else 0.0
        for i in range(len(table)):
            if math.isnan(reading[0, i]):
                continue
            row, factor, expected, bend = (
                found[h, i],
                reading[1, i],
                table[i, OFFSET] + means[i],
                0.0,
            )
            for n in range(own.shape[1]):
                row[n] = own[i, n]
            for k in range(FEATURES):
                gain = table[i, k]
                if gain != 0:
                    expected += gain * values[k]
                    bend += (ATTITUDE <= k < LINEAR) * (gain * turning / 2) ** 2
                    for n in range(own.shape[1]):
                        row[n] += gain * slopes[k, n]
            slow = cover * table[i, SLOW] ** 2 + (1 - cover) * table[i, SLOW_ELSEWHERE] ** 2
            slow = factor * math.sqrt(slow)
            row[len(covariance) - len(hidden) + first + i] = slow
            row[INNOVATION] = reading[0, i] - expected - slow * hidden[first + i]
            # Of an attitude that is far from known, the slopes tell only a part.
            row[VARIANCE] = (factor * table[i, WHITE]) ** 2 + bend
    return found


@compiled
def located(values: Array, centres: Array, weights: Array) -> tuple[Array, float]:
    """The conditional mean of the position, and how like training's these values are, up to 1.

    All are in kernel lengths. Those that are missing or odd are taken from the likest centres.
    """
    count, width = centres.shape
    squares, usual, total, kept = np.zeros(count), np.zeros(width), 0.0, 0
    for c in range(count):
        for k in range(width):
            if not math.isnan(values[k]):
                squares[c] += min((values[k] - centres[c, k]) ** 2, ODD**2)
    least = squares.min()
    for c in range(count):
        share = math.exp(SHARPNESS * (least - squares[c]))
        total += share
        for k in range(width):
            usual[k] += share * centres[c, k]
    position, likest = weights[-1].copy(), 0.0
    for k in range(width):
        usual[k] /= total
        if abs(values[k] - usual[k]) < ODD:
            usual[k], kept = values[k], kept + 1
        for i in range(len(position)):
            position[i] += usual[k] * weights[count + k, i]
    for c in range(count):
        square = 0.0
        for k in range(width):
            square += (usual[k] - centres[c, k]) ** 2
        likeness = math.exp(-square / 2)
        likest = max(likest, likeness)
        for i in range(len(position)):
            position[i] += likeness * weights[c, i]
    return position, likest * kept / width

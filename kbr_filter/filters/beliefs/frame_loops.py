"""The compiled loops of a camera's two beliefs."""

import math

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.compiled.manifold import wrap


@compiled
def spread_along(
    along: Array, bounds: Array, rows: Array, moves: Array, chances: Array, slip: float
) -> tuple[Array, Array]:
    """The frames (n, 4m) around where each of m moves takes each row, and their shares.

    `along` is each frame's place on the scale of the `moves`. No move leaves its row's `bounds`,
    and `slip` is the chance of one frame more, and of one less.
    """
    targets = np.empty((len(rows), 4 * len(moves)), np.int64)
    shares = np.empty(targets.shape)
    for n, row in enumerate(rows):
        first, last = bounds[row, 0], bounds[row, 1]
        for m in range(len(moves)):
            goal = along[row] + moves[m]
            below = min(max(np.searchsorted(along, goal) - 1, 0), len(along) - 2)
            late = min(max((goal - along[below]) / (along[below + 1] - along[below]), 0.0), 1.0)
            early, stay = 1 - late, 1 - 2 * slip
            parts = (
                early * slip,
                early * stay + late * slip,
                early * slip + late * stay,
                late * slip,
            )
            for k in range(4):
                targets[n, 4 * m + k] = min(max(below + k - 1, first), last)
                shares[n, 4 * m + k] = chances[m] * parts[k]
    return targets, shares


@compiled
def heaviest_place(places: Array, weights: Array, centres: Array, radius: float) -> Array:
    """The weights, summing to 1, within `radius` of that row of `centres` which has most there."""
    best, most, own = np.zeros(len(weights)), -1.0, np.empty(len(weights))
    columns = np.ascontiguousarray(places.T)
    for centre in centres:
        own.fill(0.0)
        for column in columns:
            middle = column[centre]
            for n in range(len(own)):
                own[n] += (column[n] - middle) ** 2
        total = 0.0
        for n in range(len(own)):
            own[n] = weights[n] if own[n] <= radius * radius else 0.0
        for n in range(len(own)):
            total += own[n]
        if total > most:
            best, own, most = own, best, total
    for n in range(len(weights)):
        best[n] /= most
    return best


@compiled
def draw_moves(
    likelihood: Array, judged: Array, speeds: Array, width: float, uniform: Array
) -> tuple[Array, Array]:
    """For each particle, a row and a column of `likelihood` (turns, `judged` speeds).

    A column is drawn by its sum and by its nearness to the particle's speed, under a heavy tail of
    that `width`; a row by its share of the column. `uniform` (2, n) are the random numbers.
    """
    reached = np.empty((len(judged), len(likelihood)))
    for column in range(len(judged)):
        total = 0.0
        for row in range(len(likelihood)):
            total += likelihood[row, column]
            reached[column, row] = total
    rows, columns = np.empty(len(speeds), np.int64), np.empty(len(speeds), np.int64)
    chances, scale = np.empty(len(judged)), 1 / (3 * width * width)
    for n in range(len(speeds)):
        total = 0.0
        for column in range(len(judged)):
            tail = 1 + scale * (judged[column] - speeds[n]) ** 2
            total += reached[column, -1] / (tail * tail * tail)
            chances[column] = total
        columns[n] = _count_below(chances, uniform[0, n])
        rows[n] = _count_below(reached[columns[n]], uniform[1, n])
    return rows, columns


@compiled
def _count_below(sums: Array, share: float) -> int:
    level, count = share * sums[-1], 0
    for n in range(len(sums)):
        count += sums[n] < level
    return count


@compiled
def drive(states: Array, axes: tuple[int, ...], strides: Array, turns: Array, slips: Array) -> None:
    """Move poses in place, whose x, y and yaw are at `axes`.

    Strides are in the robot's frame at mid-turn and slips in that before it, as complex numbers.
    """
    x, y, yaw = axes
    for n in range(len(states)):
        half = complex(math.cos(turns[n] / 2), math.sin(turns[n] / 2))
        heading = complex(math.cos(states[n, yaw]), math.sin(states[n, yaw]))
        move = (strides[n] * half + slips[n]) * heading
        states[n, x] += move.real
        states[n, y] += move.imag
        states[n, yaw] = wrap(states[n, yaw] + turns[n])

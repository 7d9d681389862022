"""The conditional mean embedding of the observation, on the cells nearest to a state.

    μ(x) = (G_X + εW)⁻¹ k_X(x),    E[y | x] = Σ μᵢ yᵢ,    v(x) = k(x, x) − k_X(x)ᵀ μ(x)

k is an inverse quadratic plus an affine kernel, so a trend carries on beyond the training path.
"""

import math
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.compiled.linear import cholesky, solve_lower, solve_upper
from kbr_filter.compiled.neighbours import nearest
from kbr_filter.geometry.manifold import embed, wrap

ACTIVE_CELLS = 32
LEVEL, TREND = 4.0, 0.5


class Cells(NamedTuple):
    """The arrays of an `ObservationField`, in a form that compiled code takes."""

    points: Array
    axes: Array
    values: Array
    shares: Array
    starts: Array
    channels: Array
    wraps: Array
    constants: Array


@compiled
def expect(cells: Cells, group: int, point: Array, slope: Array) -> tuple[Array, float]:
    """A group's expected channels (row 0) with their derivatives, and their variance factor."""
    points, axes, values, shares, starts, channels, wraps, constants = cells
    rows, squares = nearest(points, axes, starts[group], starts[group + 1], point, ACTIVE_CELLS)
    n, width, d = len(rows), len(point), len(slope)
    inverse_length, ridge = 1 / constants[group, 0], constants[group, 1]
    offsets, gram = np.empty((width, n)), np.zeros((n, n))
    for i in range(n):
        squares[i] *= inverse_length**2
        for k in range(width):
            offsets[k, i] = (points[rows[i], k] - point[k]) * inverse_length
    for i in range(n):
        for k in range(width):
            own = offsets[k, i]
            for j in range(n):
                gram[i, j] += own * offsets[k, j]
        for j in range(n):
            inner = gram[i, j]
            gram[i, j] = 1 / (1 + squares[i] + squares[j] - 2 * inner) + LEVEL + TREND * inner
        gram[i, i] += ridge * shares[rows[i]]
    weights = np.zeros((1 + d, n))
    for i in range(n):
        bump = 1 / (1 + squares[i])
        weights[0, i] = bump + LEVEL
        for a in range(d):
            for k in range(width):
                weights[1 + a, i] += offsets[k, i] * slope[a, k]
            weights[1 + a, i] *= (2 * bump * bump + TREND) * inverse_length
    cholesky(gram, n)
    solve_lower(gram, n, weights)
    unexplained = 1 + LEVEL
    for i in range(n):
        unexplained -= weights[0, i] ** 2
    solve_upper(gram, n, weights)

    out, centred = np.zeros((1 + d, channels.shape[1])), np.empty(n)
    for c in range(channels.shape[1]):
        if channels[group, c] < 0:
            break
        origin, level = values[rows[0], c], 0.0
        for i in range(n):
            centred[i] = values[rows[i], c] - origin
            if wraps[channels[group, c]]:
                centred[i] = wrap(centred[i])
            level += centred[i] / n
        for a in range(1 + d):
            total = 0.0
            for i in range(n):
                total += weights[a, i] * (centred[i] - level)
            out[a, c] = total
        out[0, c] += origin + level
    return out, ridge + max(unexplained, 0.0)


@compiled
def expect_all(
    cells: Cells, group: int, points: Array, reuse: float, reach: float
) -> tuple[Array, Array]:
    """`expect` along a path, without derivatives.

    Within `reuse` of the last exact value, it is extended linearly. Beyond `reach` of every cell,
    where a trend would run wild, the nearest cell's value stands.
    """
    centres, axes, values, _, starts, channels, _, constants = cells
    count, width = points.shape
    means, factors = np.empty((count, channels.shape[1])), np.empty(count)
    slope = np.zeros((width if reuse > 0 else 0, width))
    for k in range(len(slope)):
        slope[k, k] = 1.0
    out, factor, anchor = np.zeros((1 + len(slope), channels.shape[1])), 0.0, 0
    for n in range(count):
        moved = 0.0
        for k in range(width):
            moved += (points[n, k] - points[anchor, k]) ** 2
        if n == 0 or moved >= reuse * reuse:
            anchor = n
            rows, squares = nearest(centres, axes, starts[group], starts[group + 1], points[n], 1)
            if squares[0] > reach * reach:
                out, factor = np.zeros(out.shape), constants[group, 1] + 1 + LEVEL
                for c in range(channels.shape[1]):
                    out[0, c] = values[rows[0], c]
            else:
                out, factor = expect(cells, group, points[n], slope)
        factors[n] = factor
        for c in range(channels.shape[1]):
            means[n, c] = out[0, c]
            for k in range(len(slope)):
                means[n, c] += out[1 + k, c] * (points[n, k] - points[anchor, k])
    return means, factors


@compiled
def distance_from_point(cells: Cells, point: Array) -> float:
    """How far an embedded state is from the area that training covers."""
    points, axes, starts = cells.points, cells.axes, cells.starts
    return math.sqrt(nearest(points, axes, starts[-2], starts[-1], point, 1)[1][0])


@compiled
def distance_to_cells(cells: Cells, state: Array, kinds: Array, scales: Array) -> float:
    return distance_from_point(cells, embed(state, kinds, scales, cells.points.shape[1])[0])


@compiled
def measured_channels(group: Array, values: Array, seen: Array) -> int:
    """Fill `seen` with the places in a padded `group` whose channels have values; give how many."""
    width = 0
    for c in range(len(group)):
        if group[c] >= 0 and not np.isnan(values[group[c]]):
            seen[width] = c
            width += 1
    return width

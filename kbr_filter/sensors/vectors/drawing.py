"""Readings drawn from the field and its noise."""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.compiled.linear import cholesky, solve_lower
from kbr_filter.geometry.manifold import wrap
from kbr_filter.sensors.vectors.embedding import Cells, expect_all, measured_channels


@compiled
def draw(
    points: Array, values: Array, cells: Cells, noise: Array, lengths: tuple[float, float]
) -> Array:
    """The field at embedded states less the measured `values`, as (channels, n) in noise units.

    `lengths` are the `reuse` and the `reach` of `expect_all`.
    """
    channels, count = cells.channels, 0
    offsets, seen = np.empty((len(values), len(points))), np.empty(channels.shape[1], np.int64)
    for group in range(len(channels)):
        width = measured_channels(channels[group], values, seen)
        if not width:
            continue
        means, factors = expect_all(cells, group, points, lengths[0], lengths[1])
        white, factor = np.empty((len(points), width)), np.empty((width, width))
        for i in range(width):
            channel = channels[group, seen[i]]
            for n in range(len(points)):
                offset = means[n, seen[i]] - values[channel]
                white[n, i] = wrap(offset) if cells.wraps[channel] else offset
            for j in range(i + 1):
                factor[i, j] = noise[group, seen[i], seen[j]] * factors[0]
        cholesky(factor, width)
        solve_lower(factor, width, white)
        for i in range(width):
            for n in range(len(points)):
                offsets[count, n] = white[n, i]
            count += 1
    return offsets[:count]

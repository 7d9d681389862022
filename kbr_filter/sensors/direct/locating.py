"""Learns to read a vector sensor as a position: the conditional mean given its channels."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.sensors.direct.kernel import DirectKernel, Locator
from kbr_filter.sensors.direct.linearising import OFFSET, STATED
from kbr_filter.sensors.direct.readings import (
    FEWEST_READINGS,
    Fitted,
    Readings,
    best_delay,
    with_errors,
)
from kbr_filter.sensors.direct.ridge import (
    Fit,
    cross_fit,
    deviation,
    gaussian_features,
)
from kbr_filter.sensors.direct.roles import (
    FEATURES,
)

# The kernel's lengths in spreads of the channels, and its heights in spreads of the places.
LOCATOR_LENGTHS, LOCATOR_HEIGHTS = (0.35, 0.6, 1.0), (0.1, 0.3, 1.0)
# In spreads, beyond which a vector's value is no training pair's.
FAR_OUT = 6.0


def fit_locator(kernel: DirectKernel, readings: Readings, count: int) -> Iterator[Fitted]:
    """A vector sensor as one of `count` coordinates of the position, if it is mostly whole."""
    values = readings.values
    offsets = np.nanmedian(values, axis=0)
    spreads = np.array([deviation(each) for each in (values - offsets).T]) + 1e-300
    rows = np.flatnonzero((np.abs(values - offsets) < FAR_OUT * spreads).all(axis=1))
    if len(rows) < max(len(values) / 2, FEWEST_READINGS) or values.shape[1] < 2:
        return
    spread = np.linalg.norm(readings.features(0.0)[:, :count].std(axis=0))

    @cache
    def basis(length: float) -> tuple[Array, Array, Array, Array]:
        gains = 1 / (length * spreads * len(spreads) ** 0.5)
        centres, features, mixing = gaussian_features(points := (values[rows] - offsets) * gains)
        return gains, centres, np.column_stack([features, points, np.ones(len(rows))]), mixing

    def fit(length: float, height: float, delay: float = 0.0) -> Fit:
        design, places = basis(length)[2], readings.features(delay)[rows, :count]
        sigmas = np.full((count, design.shape[1]), height * spread)
        sigmas[:, -1] = 100 * np.abs(places).max()
        return cross_fit(design, places, sigmas, readings.folds[rows])

    length, height = min(
        product(LOCATOR_LENGTHS, LOCATOR_HEIGHTS), key=lambda each: fit(*each).loss
    )
    found = fit(length, height, delay := best_delay(lambda own: fit(length, height, own).loss))
    (gains, centres, _, mixing), table = basis(length), np.ones((count, STATED + 1))
    table[:, : OFFSET + 1], table[:, STATED] = np.eye(count, OFFSET + 1), 0.0
    changes: Any = {
        "locates": True,
        "used": np.arange(count),
        "bumps": np.empty((0, 3 + count)),
        "delay": delay,
    }
    kernels = []
    for weights in found.weights:
        every = np.vstack([mixing @ weights[: mixing.shape[1]], weights[mixing.shape[1] :]])
        locator = Locator(offsets, gains, centres, np.ascontiguousarray(every))
        own = replace(
            kernel, table=table, nominal=table[:, :FEATURES].copy(), locator=locator, **changes
        )
        kernels.append(own)
    table = with_errors(kernels[-1], readings.t[rows], found.held_out, found.held_out)
    yield Fitted([replace(each, table=table) for each in kernels], np.diff(found.held_out, axis=0))

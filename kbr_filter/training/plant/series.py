"""A plant's logs on an even grid of time, cut into the pieces that validation holds out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import COMMAND_KIND, Layout
from kbr_filter.data.runs import Run
from kbr_filter.filters.plant.belief import whole_periods
from kbr_filter.filters.plant.chart import Chart
from kbr_filter.filters.plant.memory import Inputs
from kbr_filter.inference.rules import solve_ridge
from kbr_filter.sensors.kinds import PlainKernel
from kbr_filter.training.pairs.corpus import period_of, require_truth, true_states

FOLDS = 5
# In periods: the longest piece, the gap that ends a stretch, and the gap in the truth that is
# filled.
LONGEST_PIECE, LONGEST_GAP, LONGEST_FILL = 1500, 100, 10
# Of a long log, evenly spaced pieces are used: at most so many, with so many rows in all.
MOST_PIECES, MOST_ROWS = 200, 60_000
# More readings than this are mixed down to so many.
MOST_READINGS = 16


class Stretch(NamedTuple):
    """A row for each period: the state's `points`, and the `values` of the inputs.

    NaN is unknown.
    """

    points: Array
    values: Array


class Piece(NamedTuple):
    """The rows from `start` to `end` of a stretch."""

    stretch: Stretch
    start: int
    end: int
    fold: int


@dataclass(frozen=True)
class Series:
    chart: Chart
    period: float
    inputs: Inputs
    stretches: list[Stretch]
    pieces: list[Piece]

    def fewer(self, rows: int, count: int = MOST_PIECES) -> "Series":
        """With pieces of about so many `rows` in all, from every fold."""
        length = np.mean([each.end - each.start for each in self.pieces])
        if (count := min(max(int(rows / length), FOLDS), count)) >= len(self.pieces):
            return self
        # Each fold's own are spread over the logs, and not beside those of the others.
        pieces, folds = [], np.array([each.fold for each in self.pieces])
        for at, place in enumerate(np.linspace(0, len(folds) - 1, count)):
            own = np.flatnonzero(folds == at % FOLDS)
            pieces.append(int(own[np.abs(own - place).argmin()]))
        return replace(self, pieces=[self.pieces[at] for at in sorted(set(pieces))])


def held(values: Array) -> Array:
    """Each column keeps its last value through NaN."""
    rows = np.where(values == values, np.arange(len(values))[:, None], 0)
    return np.take_along_axis(values, np.maximum.accumulate(rows), 0)


def _chart(layout: Layout, states: Array) -> Chart:
    space = layout.space.canonical
    states = states[np.isfinite(states[:, 0])]
    states = states[:: len(states) // MOST_ROWS + 1]
    scales = np.sqrt(space.moments(states, np.full(len(states), 1 / len(states)))[1].diagonal())
    if space.quaternion:
        scales[-3:] = scales[-3:].max()
    scales = np.where(scales > 1e-9 * scales.max(), scales, 1e-6 * scales.max())
    return Chart(space, scales, space.embed(states, scales).mean(axis=0))


def _slots(t: Array, period: float) -> Array:
    """Each row's period, as a filter would count them."""
    slots, owed = [0], 0.0
    for periods in (np.maximum(np.diff(t), 0.0) / period).tolist():
        count = whole_periods(owed + periods) if periods else 0
        owed += periods - count
        slots.append(slots[-1] + count)
    return np.array(slots)


def _on_grid(slots: Array, rows: Array) -> Array:
    grid = np.full((slots[-1] - slots[0] + 1, rows.shape[1]), np.nan)
    at, columns = np.nonzero(rows == rows)
    grid[slots[at] - slots[0], columns] = rows[at, columns]
    return grid


def _filled(points: Array) -> Array:
    """A truth that is slower than the sensors still shows each step."""
    known, every = np.flatnonzero(np.isfinite(points[:, 0])), np.arange(len(points))
    if len(known) in (0, len(points)):
        return points
    gaps = np.r_[np.inf, np.diff(known), np.inf][np.searchsorted(known, every)]
    between = np.column_stack([np.interp(every, known, each) for each in points[known].T])
    return np.where((gaps <= LONGEST_FILL)[:, None], between, points)


def _stretches(period: float, t: Array, points: Array, features: Array) -> Iterator[Stretch]:
    slots = _slots(t, period)
    ends = np.flatnonzero((np.diff(slots) > LONGEST_GAP) | (np.diff(t) < -LONGEST_GAP * period))
    for rows in np.split(np.arange(len(t)), ends + 1):
        own = slots[rows]
        yield Stretch(_filled(_on_grid(own, points[rows])), _on_grid(own, features[rows]))


def _mixing(stretches: Sequence[Stretch], count: int) -> Array:
    """The directions of the first `count` values that tell most of the state, now or nearby."""
    values, targets = [], []
    for points, own in stretches:
        rows = np.arange(0, len(own), sum(len(each.points) for each in stretches) // MOST_ROWS + 1)
        near = (rows[:, None] + np.array([0, 0, -2, 2, -8, 8])).clip(0, len(own) - 1)
        values.append(np.nan_to_num(own[rows, :count]))
        targets.append(np.nan_to_num(points[near].reshape(len(rows), -1)))
    readings, states = np.vstack(values), np.vstack(targets)
    readings -= readings.mean(axis=0)
    moment = readings.T @ readings / len(readings)
    # Their own main directions fill what the state leaves.
    shared = np.hstack([readings.T @ states / len(readings), 0.03 * moment])
    slopes = solve_ridge(moment, 0.05 * moment.diagonal().mean(), shared)
    variances, axes = np.linalg.eigh(slopes.T @ moment @ slopes)
    best = slice(-1, -MOST_READINGS - 1, -1)
    return slopes @ axes[:, best] / np.sqrt(np.maximum(variances[best], 1e-9))


def _inputs(layout: Layout, vectors: PlainKernel, stretches: Sequence[Stretch]) -> Inputs:
    encoder = vectors.encoder
    is_command = np.zeros(encoder.width, bool)
    is_command[: len(encoder.direct)] = encoder.direct >= layout.reading_width
    inputs = Inputs(is_command, encoder.angles)
    if layout.of_kind(COMMAND_KIND) and not inputs.commands:
        raise KbrError("the commands never change, so their effect cannot be learned")
    if inputs.readings <= MOST_READINGS:
        return inputs
    plain = [Stretch(points, inputs.of(features)) for points, features in stretches]
    return replace(inputs, mixing=_mixing(plain, inputs.readings))


def _pieces(stretches: Sequence[Stretch]) -> list[Piece]:
    total = sum(int(np.isfinite(each.points[:, 0]).sum()) for each in stretches)
    length, pieces = min(total / FOLDS, LONGEST_PIECE), list[Piece]()
    for each in stretches:
        count = int(np.ceil(len(each.points) / length - 0.1)) or 1
        for rows in np.array_split(np.arange(len(each.points)), count):
            if np.isfinite(each.points[rows, 0]).sum() > 1:
                pieces.append(Piece(each, rows[0], rows[-1] + 1, len(pieces) % FOLDS))
    if len(pieces) < 2:
        raise KbrError("no two rows with a state follow each other, so motion cannot be learned")
    return pieces


def series_of(runs: list[Run], layout: Layout, vectors: PlainKernel) -> Series:
    runs = [run for run in runs if len(run)]
    lengths, states = [len(run) for run in runs], true_states(runs, layout)
    features = np.concatenate([vectors.encoder.encode(run.observations) for run in runs])
    require_truth(states, np.isfinite(features).any(axis=1))
    t, chart = np.concatenate([run.t for run in runs]), _chart(layout, states)
    period = period_of(t, np.repeat(np.arange(len(runs)), lengths))
    points, known = np.full((len(t), len(chart.centre)), np.nan), np.isfinite(states[:, 0])
    points[known] = chart.points(states[known])
    parts = (np.split(each, np.cumsum(lengths)[:-1]) for each in (t, points, features))
    stretches = [each for own in zip(*parts, strict=True) for each in _stretches(period, *own)]
    inputs = _inputs(layout, vectors, stretches)
    for at, (own, raw) in enumerate(stretches):
        values = inputs.of(raw)
        values[:, inputs.readings :] = held(values[:, inputs.readings :])
        stretches[at] = Stretch(own, values)
    return Series(chart, period, inputs, stretches, _pieces(stretches)).fewer(MOST_ROWS)

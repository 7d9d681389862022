"""Picks the memory's length, and a blend of regressions of the state on that memory."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.filters.plant.memory import Memory
from kbr_filter.filters.plant.reader import Reader
from kbr_filter.training.plant.recall import fit_memory, plain_memory, replays_of, stage_gains
from kbr_filter.training.plant.ridge import Design, Fit, Pairs, stacked, validated
from kbr_filter.training.plant.series import FOLDS, Series

# In periods. A memory may be this share of a piece at most, or it would tell the time.
LENGTHS, LONGEST_SHARE = (0, 3, 8, 24, 64, 192), 1 / 5
# A memory must have less than these shares of the loss: of none, and of a shorter one.
THAN_NONE, THAN_SHORTER = 0.97, 0.995
TUNING_PAIRS, TUNING_ROWS = 4000, 15_000
# The Gaussians' widths, and the variances below which whitening amplifies no further.
WIDTHS, FLOORS = (1.0, 3.0), (1e-2, 1e-4)
# The blend has so many seats, of which the first few go to the best fits, one each, if their
# loss is within this factor of the least.
SEATS, RESERVED, CLOSE = 8, 3, 1.3


class Blend(NamedTuple):
    length: float
    memory: Memory
    fits: list[Fit]
    shares: Array

    def reader(self, folds: Array | int) -> Reader:
        """With the weights that left out these folds."""
        means = stacked(self.fits, len(self.memory.mean))
        return Reader(self.memory, replace(means, weights=means.weights[folds]), self.shares)


def curved_fits(
    pairs: Pairs, linear: Design, metric: Array, rounds: int, widths: tuple[float, ...] = WIDTHS
) -> Iterator[Fit]:
    """Under this metric, and then under those that each fit teaches."""
    ridge = 1e-4
    for done in range(rounds + 1):
        tried = (
            validated(pairs, linear.curved(pairs, metric, each), FOLDS, ridge) for each in widths
        )
        yield (best := min(tried, key=lambda each: each.loss))
        metric, ridge = best.learned_metric(pairs) if done < rounds else metric, best.ridge


def _whitening(pairs: Pairs, linear: Design, floor: float) -> Array:
    """It brings out the rates of change, in which the stages differ."""
    points = linear.standard(pairs.points)
    variances, axes = np.linalg.eigh(points.T @ points / len(points))
    return axes / np.sqrt(np.maximum(variances, 0.0) + floor)


def _seated(pairs: Pairs, fits: list[Fit]) -> tuple[list[Fit], Array, float]:
    """Each seat goes to the fit that helps most. On short logs a single best one would be luck."""
    seats, total = Counter[int](), 0 * pairs.targets
    fits = sorted(fits, key=lambda each: each.loss)
    for count in range(1, SEATS + 1):
        losses = [pairs.loss((total + each.held_out) / count) for each in fits]
        is_due = count <= min(RESERVED, len(fits)) and fits[count - 1].loss < CLOSE * fits[0].loss
        seats[best := count - 1 if is_due else int(np.argmin(losses))] += 1
        total += fits[best].held_out
    return [fits[at] for at in seats], np.array([*seats.values()]) / SEATS, losses[best]


class _Trial(NamedTuple):
    length: float
    pairs: Pairs
    fits: list[Fit]
    loss: float


def _tried(series: Series, length: float, rounds: int) -> _Trial:
    memory, replays = fit_memory(series, length), replays_of(series, length)
    pairs = Pairs.of(replays.memories(memory), replays.points, replays.folds, TUNING_PAIRS)
    linear = Design.linear(pairs, np.arange(len(memory.mean)))
    fits = [validated(pairs, linear, FOLDS)]
    for metric in (np.eye(len(memory.mean)), _whitening(pairs, linear, FLOORS[1]))[
        : 1 + bool(length)
    ]:
        fits += curved_fits(pairs, linear, metric, rounds)
    return _Trial(length, pairs, fits, _seated(pairs, fits)[2])


def _best_length(series: Series, fixed: float | None, tick: Callable[[], None]) -> _Trial:
    longest = LONGEST_SHARE * max(each.end - each.start for each in series.pieces)
    lengths = [each for each in LENGTHS if each <= longest] if fixed is None else [fixed]
    best, behind = _tried(series, lengths[0], 1), 0
    for length in lengths[1:]:
        tick()
        trial = _tried(series, length, 1)
        share = THAN_SHORTER if best.length else THAN_NONE
        best, behind = (trial, 0) if trial.loss < share * best.loss else (best, behind + 1)
        # A slow system gains nothing from the shortest.
        if behind >= 2 and length >= LENGTHS[3]:
            break
    return best


def rough_misses(series: Series) -> Array:
    """Held-out errors (n, e) of one middling memory, which takes no care over its start."""
    gains, parts = stage_gains(LENGTHS[2], series.inputs.readings), []
    for (points, values), start, end, fold in series.fewer(TUNING_ROWS).pieces:
        rows = np.column_stack([plain_memory(values[start:end], gains), points[start:end]])
        parts.append(np.column_stack([rows, np.full(len(rows), fold)]))
    rows, e = np.vstack(parts)[None], len(series.chart.centre)
    pairs = Pairs.of(rows[..., : -e - 1], rows[..., -e - 1 : -1], rows[0, :, -1], TUNING_PAIRS // 2)
    linear = Design.linear(pairs, np.arange(width := pairs.points.shape[1]))
    fits = [
        validated(pairs, linear, FOLDS),
        *curved_fits(pairs, linear, np.eye(width), 0, WIDTHS[:1]),
    ]
    return min(fits, key=lambda each: each.loss).held_out - pairs.targets


def tune_blend(
    series: Series, fixed: float | None, effort: float, tick: Callable[[], None]
) -> Blend:
    """`fixed` is the memory's length, if the user gave one."""
    series = series.fewer(TUNING_ROWS)
    length, pairs, fits, _ = _best_length(series, fixed, tick)
    memory, linear = fit_memory(series, length), fits[0].design
    if effort:
        for fit in fits[2::2]:
            fits += curved_fits(pairs, linear, fit.learned_metric(pairs), 0)
        fits += curved_fits(pairs, linear, _whitening(pairs, linear, FLOORS[0]), 2)
    return Blend(length, memory, *_seated(pairs, fits)[:2])

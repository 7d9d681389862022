"""Fits a memory of a given length, and runs it over the pieces."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from kbr_filter.base.arrays import Array
from kbr_filter.filters.plant.memory import Memory, Recall, stage_matrices
from kbr_filter.inference.rules import solve_ridge
from kbr_filter.training.plant.series import LONGEST_PIECE, Piece, Series, held

# The stages, unless the memory would then hold more than so many values.
STAGES, FEWEST_STAGES, MOST_VALUES = 8, 3, 100
# So many times its length, a memory has forgotten its start.
FORGOTTEN = 8
# A reading is a glitch this many ranges outside training's, or beyond twice the usual largest miss.
BOUND_RANGES, LEAST_GATE = 3.0, 8.0


class Replays(NamedTuple):
    """Each piece twice: from nothing, and after what came before it. All are padded to one length.

    A replay's piece has the rows `starts` onwards of the `values` (steps, replays, channels), and
    `points` (length, replays, e) are of those rows alone.
    """

    values: Array
    starts: Array
    points: Array
    folds: Array

    def recalls(self, memory: Memory) -> Iterator[Recall]:
        recall = None
        for values in self.values:
            yield (recall := memory.after(recall, values))

    def in_pieces(self, rows: list[Array]) -> Array:
        """From a row for each step of the values, to one for each of the points."""
        steps = np.minimum(self.starts + np.arange(len(self.points))[:, None], len(rows) - 1)
        return np.array(rows)[steps, np.arange(len(self.starts))]

    def memories(self, memory: Memory) -> Array:
        return self.in_pieces([each.mean for each in self.recalls(memory)])


def _padded(parts: list[Array], **how: Any) -> Array:
    longest = max(map(len, parts))
    return np.stack([np.pad(each, [(0, longest - len(each)), (0, 0)], **how) for each in parts], 1)


def replays_of(series: Series, length: float) -> Replays:
    def lead(piece: Piece) -> int:
        return int(min(piece.start, FORGOTTEN * length, LONGEST_PIECE))

    both = [(each, 0) for each in series.pieces] + [(each, lead(each)) for each in series.pieces]
    values = [each.stretch.values[each.start - before : each.end] for each, before in both]
    points = [each.stretch.points[each.start : each.end] for each, _ in both]
    return Replays(
        _padded(values, mode="edge"),
        np.array([before for _, before in both]),
        _padded(points, constant_values=np.nan),
        np.array([each.fold for each, _ in both]),
    )


def plain_memory(values: Array, gains: Array) -> Array:
    """As if the first values had stood for ever, and each one stands until the next."""
    stages = [np.nan_to_num(held(values))]
    for gain in gains:
        bands, fed = np.repeat([[1.0], [gain - 1]], len(values), 1), gain * stages[-1]
        fed[0] = stages[-1][0]
        stages.append(solve_banded((1, 0), bands, fed))
    return np.hstack(stages)


def stage_gains(length: float, channels: int) -> Array:
    """Of time constants from one period up to `length` periods."""
    count = int(np.clip(MOST_VALUES // channels, FEWEST_STAGES, STAGES))
    return -np.expm1(-1 / np.geomspace(1, length, count)) if length else np.empty(0)


def _bounds(series: Series) -> Array:
    values = np.vstack([each.stretch.values[each.start : each.end] for each in series.pieces])
    values[:, np.isnan(values).all(axis=0)] = 0.0
    low, high = np.nanpercentile(values, [0.5, 99.5], axis=0)
    reach = np.where(high > low, BOUND_RANGES * (high - low), 1e9)
    reach[series.inputs.readings :] = 1e9
    return np.array([low - reach, high + reach])


def fit_memory(series: Series, length: float) -> Memory:
    bounds, memories, nexts = _bounds(series), [], []
    gains, count = stage_gains(length, channels := bounds.shape[1]), series.inputs.readings
    for (_, values), start, end, _ in series.pieces:
        values = values[(first := max(start - int(FORGOTTEN * length), 0)) : end]
        values = np.where((values >= bounds[0]) & (values <= bounds[1]), values, np.nan)
        memories.append(plain_memory(values, gains)[start - first : -1])
        nexts.append(values[start - first + 1 :])
    rows, values = np.vstack(memories), np.vstack(nexts)
    mean, is_seen = rows.mean(axis=0), values == values
    rows, values = rows - mean, np.where(is_seen, values, rows[:, :channels])
    covariance, level = rows.T @ rows / len(rows), values.mean(axis=0)
    (carry, feed), shared = stage_matrices(gains, channels), rows.T @ (values - level) / len(rows)
    # A silent sensor's prediction must not grow without bound.
    for ridge in 10.0 ** np.arange(-7, 4):
        slopes = solve_ridge(covariance, ridge, shared).T
        if np.abs(np.linalg.eigvals(carry + feed @ slopes)).max() < 1:
            break
    misses = (values - level - rows @ slopes.T) / np.sqrt(np.maximum(is_seen.mean(axis=0), 1e-3))
    noise = misses.T @ misses / len(misses) + 1e-8 * np.eye(channels)
    largest = np.percentile(np.abs(misses), 99.9, axis=0) / np.sqrt(noise.diagonal())
    gates = np.where(np.arange(channels) < count, np.maximum(2 * largest, LEAST_GATE), 1e12)
    covariance += 1e-8 * np.eye(len(mean))
    return Memory(gains, slopes, level - slopes @ mean, noise, mean, covariance, bounds, gates)

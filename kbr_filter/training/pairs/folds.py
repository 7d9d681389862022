"""Splits the corpus into whole runs or long blocks, since neighbouring rows are near copies."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.base.arrays import Array
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.training.pairs.corpus import Corpus, Samples, Steps

BLOCKS, MAX_FOLDS = 5, 8
# Tuning sees at most this many samples, so its time does not grow with the log.
TUNING_SAMPLES, CHUNK = 20_000, 1000
# If other blocks are usually this share of the area's spread away, the logs are one pass.
ONE_PASS_SHARE = 0.1


@dataclass(frozen=True)
class Fold:
    """`scored` marks the held-out steps that have truth near the training samples.

    The others are places that only this fold visits: no constant could help there.
    `kernels` are those of the sensors that have their own, fitted to the training samples,
    and `kept` are the rows among those that their belief keeps. If `is_interleaved`, the held-out
    steps lie between training samples of the same pass.
    """

    training: Samples
    held_out: Steps
    scored: Array
    held_out_samples: Samples
    kernels: tuple[SensorKernel, ...] = ()
    kept: Array | None = None
    is_interleaved: bool = False

    def head(self, count: int) -> "Fold":
        return replace(self, held_out=self.held_out[:count], scored=self.scored[:count])


def make_folds(
    corpus: Corpus, steps: int, block_count: int = BLOCKS, most: int = TUNING_SAMPLES
) -> list[Fold]:
    """Folds whose held-out parts have about `steps` steps in all, from the `most` samples."""
    samples = _tuning_samples(corpus, min(most, TUNING_SAMPLES))
    blocks = _blocks(corpus.steps.stretch[samples.row], samples.row, block_count)
    count = min(blocks[-1] + 1, MAX_FOLDS)
    parts, places = [], []
    for fold in range(count):
        held = blocks % count == fold
        spans = [samples.row[blocks == block] for block in np.unique(blocks[held])]
        rows = np.concatenate([np.arange(span[0], span[-1] + 1) for span in spans])
        rows = rows[: max(steps * int(held.sum()) // len(samples), 2)]
        chosen = corpus.steps[rows]
        restarts = (np.diff(rows, prepend=rows[0]) > 1) | (np.diff(chosen.stretch, prepend=0) != 0)
        chosen.stretch[:] = np.cumsum(restarts)
        parts.append((samples[~held], chosen))
        places.append(rows)
    distances = [nearest_samples(corpus, corpus.scales, *part)[0] for part in parts]
    # Where runs repeat a route exactly, the median is 0 and the pace sets the scale.
    pace = np.median(np.linalg.norm(samples.velocities / corpus.scales, axis=1)) * corpus.period
    limit = max(4 * np.nanmedian(np.concatenate(distances)), 2 * pace)
    return [
        Fold(*part, near <= limit, samples[np.isin(samples.row, rows)])
        for part, near, rows in zip(parts, distances, places, strict=True)
    ]


def interleaved_folds(
    corpus: Corpus, steps: int, groups: Array, count: int, most: int = TUNING_SAMPLES
) -> list[Fold]:
    """For one pass: each fold holds out every `count`-th group of the first `most` samples.

    It replays the log with nothing but those steps' observations, and scores those steps.
    """
    samples, folds = corpus.samples[: min(most, TUNING_SAMPLES)], []
    for fold in range(count):
        held = groups[: len(samples)] % count == fold
        rows = np.arange(samples.row[0], samples.row[-1] + 1)[:steps]
        chosen, shown = corpus.steps[rows], np.isin(rows, samples.row[held])
        chosen.states[~shown] = chosen.features[~shown] = np.nan
        chosen = replace(chosen, observations=chosen.observations.only(shown))
        tested = samples[held & (samples.row <= rows[-1])]
        folds.append(Fold(samples[~held], chosen, shown, tested, is_interleaved=True))
    return folds


def spread_and_gap(corpus: Corpus, folds: list[Fold]) -> tuple[float, float]:
    """The error of always guessing the middle, and the usual way to a fold's nearest sample."""
    space, states = corpus.space, corpus.samples.states
    axes = space.error_axes
    centre = space.mean(states, np.full(len(states), 1 / len(states)))
    spread = np.sqrt(np.mean(np.sum(space.minus(states, centre)[:, axes] ** 2, axis=1)))
    gaps = []
    for fold in folds:
        known, held_out = (
            space.minus(part, centre)[:, axes]
            for part in (fold.training.states, fold.held_out.states[fold.held_out.has_truth])
        )
        gaps.append(cKDTree(known).query(held_out)[0])
    return float(spread), float(np.median(np.concatenate(gaps)))


def is_one_pass(spread: float, gap: float) -> bool:
    """From `spread_and_gap` of folds that are blocks."""
    return gap > ONE_PASS_SHARE * spread


def nearest_samples(
    corpus: Corpus, scales: Array, training: Samples, steps: Steps
) -> tuple[Array, Array]:
    """Each step's distance to the nearest training sample (NaN without truth), and that sample."""
    known = steps.has_truth
    distances, rows = np.full(len(steps), np.nan), np.zeros(len(steps), int)
    tree = cKDTree(corpus.space.embed(training.states, scales))
    distances[known], rows[known] = tree.query(corpus.space.embed(steps.states[known], scales))
    return distances, rows


def _tuning_samples(corpus: Corpus, most: int) -> Samples:
    """All samples or, of a long log, the chunks that best overlap a few evenly spaced ones."""
    samples = corpus.samples
    if len(samples) <= most:
        return samples
    chunks = len(samples) // CHUNK
    points = corpus.space.embed(samples.states[: chunks * CHUNK : 20], corpus.scales)
    points = points.reshape(chunks, CHUNK // 20, -1)
    seeds = points[np.linspace(0, chunks - 1, 3).astype(int)].reshape(-1, points.shape[-1])
    distances = np.median(cKDTree(seeds).query(points)[0], axis=1)
    best = np.sort(np.argsort(distances, kind="stable")[: most // CHUNK])
    return samples[(best[:, None] * CHUNK + np.arange(CHUNK)).ravel()]


def _blocks(stretch: Array, row: Array, wanted: int) -> Array:
    """Block numbers: whole stretches, cut where they are longer than their share."""
    breaks = np.flatnonzero((np.diff(stretch) != 0) | (np.diff(row) > CHUNK // 2)) + 1
    blocks, count = np.zeros(len(row), int), 0
    for piece in np.split(np.arange(len(row)), breaks):
        for block in np.array_split(
            piece, np.clip(round(wanted * len(piece) / len(row)), 1, len(piece))
        ):
            blocks[block] = count
            count += 1
    return blocks


def shortened(folds: list[Fold], steps: int) -> list[Fold]:
    """The same folds with about `steps` held-out steps in all, unless none would be scored."""
    share = steps / sum(len(fold.held_out) for fold in folds)
    short = [fold.head(max(int(share * len(fold.held_out)), 2)) for fold in folds]
    return short if sum(fold.scored.sum() for fold in short) >= 10 else folds


def at_most(samples: Samples, count: int) -> Samples:
    """A seeded subset in the same order; an even stride could miss a sensor that takes turns."""
    if len(samples) <= count:
        return samples
    return samples[np.sort(np.random.default_rng(0).choice(len(samples), count, replace=False))]

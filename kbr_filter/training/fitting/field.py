"""Fits the observation field, and picks its constants by how well it predicts held-out readings."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.neighbours import arrange
from kbr_filter.inference.spaces import StateSpace, wrap
from kbr_filter.sensors.vectors.field import ObservationField
from kbr_filter.training.fitting.residuals import (
    channel_groups,
    heavy_tailed_covariance,
    residuals_of,
)
from kbr_filter.training.pairs.corpus import Corpus, Samples
from kbr_filter.training.pairs.folds import Fold, nearest_samples
from kbr_filter.training.tuning.descent import Constants, by_loss, descend
from kbr_filter.training.tuning.trials import Tuning

CHOICES = {
    "cell": [0.5 * 1.6**-step for step in range(14, -1, -1)],
    "epsilon": [1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0],
    "length": [1.5, 2.5, 4.0, 6.0, 10.0, 16.0, 25.0, 40.0, 64.0],
    "turn": [1 / 16, 1 / 8, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0],
}
# Held-out readings that score a trial: per group, and in all.
PROBES, ALL_PROBES = 600, 12_000
# Readings in one cell share part of their error, so even many leave this share of the noise.
SHARED_NOISE = 0.1
# In an update a cell counts for at most so many readings, so that it can follow a slow change.
REMEMBERED = 30


@dataclass(frozen=True)
class FieldDesign:
    """Everything about the field but its cells; `constants` and `noise` have a row per group."""

    groups: list[Array]
    scales: Array
    cell: float
    constants: Array
    noise: Array
    chosen: Constants

    @staticmethod
    def of(
        space: StateSpace, scales: Array, groups: list[Array], chosen: Constants
    ) -> "FieldDesign":
        """With one kernel for all groups, and no noise yet. `scales` are the corpus's."""
        scales = scales.copy()
        scales[[at for at in range(len(scales)) if at not in space.plain]] /= chosen["turn"]
        rows = np.tile([chosen["length"] * chosen["cell"], chosen["epsilon"]], (len(groups), 1))
        return FieldDesign(groups, scales, chosen["cell"], rows, np.empty(0), chosen)


def cell_keys(points: Array, size: float) -> Array:
    """A number for each point, equal for those in one cell."""
    mixer = np.random.default_rng(0).integers(1, 2**62, points.shape[1])
    return np.floor(points / size).astype(np.int64) @ mixer


def places_in_cells(keys: Array) -> Array:
    """For each key, how often it came before."""
    order, places = np.argsort(keys, kind="stable"), np.empty(len(keys), np.int64)
    places[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return places


def _cells(
    points: Array, values: Array, weights: Array, wraps: Array, size: float
) -> tuple[Array, ...]:
    """The points, split axes, mean values and ridge shares of one tree."""
    if not len(points):
        # A group that this fold never saw: one cell that claims nothing.
        return (
            np.zeros((1, points.shape[1])),
            np.zeros(1, np.int64),
            np.zeros((1, len(wraps))),
            np.full(1, 1e9),
        )
    keys = cell_keys(points, size)
    _, first, cell = np.unique(keys, return_index=True, return_inverse=True)
    counts = np.bincount(cell, weights)
    offsets = residuals_of(values, values[first][cell], wraps)
    columns = np.column_stack([points, offsets]).T * weights
    means = np.column_stack([np.bincount(cell, column) / counts for column in columns])
    centres, levels = means[:, : points.shape[1]], values[first] + means[:, points.shape[1] :]
    order, axes = arrange(centres)
    return centres[order], axes, levels[order], (SHARED_NOISE + (1 - SHARED_NOISE) / counts)[order]


def _earlier_cells(field: ObservationField, number: int, width: int) -> tuple[Array, Array, Array]:
    """A group's points and values, and for how many readings each one still counts."""
    rows = slice(*field.starts[number : number + 2])
    counts = (1 - SHARED_NOISE) / (field.shares[rows] - SHARED_NOISE)
    return field.points[rows], field.values[rows, :width], np.minimum(counts, REMEMBERED)


FittedField = tuple[FieldDesign, ObservationField]


def build_field(
    corpus: Corpus, samples: Samples, design: FieldDesign, earlier: ObservationField | None = None
) -> ObservationField:
    """The cells of an `earlier` field of this design count beside the samples."""
    points = corpus.space.embed(samples.states, design.scales)
    widest = max(len(group) for group in design.groups)
    channels, trees = np.full((len(design.groups), widest), -1, np.int64), []
    for number, group in enumerate(design.groups):
        channels[number, : len(group)] = group
    for number, group in enumerate([*design.groups, np.empty(0, int)]):
        values = samples.features[:, group]
        seen = np.isfinite(values).all(axis=1)
        parts = [(points[seen], values[seen], np.ones(seen.sum()))]
        parts += [_earlier_cells(earlier, number, len(group))] if earlier else []
        where, values, weights = map(np.concatenate, zip(*parts, strict=True))
        centres, axes, levels, shares = _cells(
            where, values, weights, corpus.wraps[group], design.cell
        )
        trees.append((centres, axes, np.pad(levels, [(0, 0), (0, widest - len(group))]), shares))
    centres, axes, levels, shares = (
        np.ascontiguousarray(np.concatenate(part)) for part in zip(*trees, strict=True)
    )
    starts = np.cumsum([0, *(len(tree[0]) for tree in trees)])
    return ObservationField(
        centres, axes, levels, shares, starts, channels, corpus.wraps, design.constants
    )


def smoothed_features(
    corpus: Corpus, samples: Samples, design: FieldDesign, field: ObservationField
) -> Array:
    """Every channel at every sample, as the field expects it."""
    points = corpus.space.embed(samples.states, design.scales)
    features = np.empty(samples.features.shape, np.float32)
    for number, group in enumerate(design.groups):
        features[:, group] = field.expect(number, points, design.cell / 2, 4 * design.cell)[0]
    features[:, corpus.wraps] = wrap(features[:, corpus.wraps])
    return features


class _Trials:
    """Held-out noise and loss of each group, for trial constants."""

    def __init__(self, corpus: Corpus, folds: list[Fold], tick: Callable[[], None]) -> None:
        self._corpus, self._folds, self._tick = corpus, folds, tick
        self.groups = channel_groups(corpus.samples.features)
        self._fields: dict[tuple[float, float], list[ObservationField]] = {}
        self.results: dict[tuple[float, ...], tuple[Array, Array]] = {}

    def design(self, constants: Constants) -> FieldDesign:
        return FieldDesign.of(self._corpus.space, self._corpus.scales, self.groups, constants)

    def loss(self, constants: Constants) -> float:
        design = self.design(constants)
        if (key := (constants["cell"], constants["turn"])) not in self._fields:
            self._fields[key] = [
                build_field(self._corpus, fold.training, design) for fold in self._folds
            ]
        fields = [replace(field, constants=design.constants) for field in self._fields[key]]
        widest = fields[0].channels.shape[1]
        losses, noise = np.zeros(len(self.groups)), np.zeros((len(self.groups), widest, widest))
        for number, group in enumerate(self.groups):
            residuals, factors = self._residuals(fields, design, number)
            covariance, losses[number] = heavy_tailed_covariance(residuals, factors)
            noise[number, : len(group), : len(group)] = covariance
        self.results[(*key, *design.constants[0])] = losses, noise
        self._tick()
        return float(np.exp(losses.sum() / len(self._corpus.wraps)))

    def _residuals(
        self, fields: list[ObservationField], design: FieldDesign, number: int
    ) -> tuple[Array, Array]:
        group, corpus = self.groups[number], self._corpus
        usable = [
            np.flatnonzero(fold.scored & np.isfinite(fold.held_out.features[:, group]).all(axis=1))
            for fold in self._folds
        ]
        probes = min(PROBES, ALL_PROBES // len(self.groups)) + 20 * len(group)
        stride = sum(len(rows) for rows in usable) // probes + 1
        residuals, factors = [], []
        for fold, field, rows in zip(self._folds, fields, usable, strict=True):
            steps = fold.held_out[rows[::stride]]
            expected, factor = field.expect(number, corpus.space.embed(steps.states, design.scales))
            residuals.append(residuals_of(steps.features[:, group], expected, corpus.wraps[group]))
            factors.append(factor)
        return np.concatenate(residuals), np.concatenate(factors)


def design_field(tuning: Tuning) -> FieldDesign:
    corpus, folds = tuning.corpus, tuning.folds
    trials = _Trials(corpus, folds, tuning.tick)
    gaps = [
        nearest_samples(corpus, corpus.scales, fold.training, fold.held_out)[0][fold.scored]
        for fold in folds
    ]
    spacing = 2 * float(np.percentile(np.concatenate(gaps), 75))
    cell = min(CHOICES["cell"], key=lambda size: abs(size - max(spacing, 0.02)))
    has_turns = 0 < len(corpus.space.plain) < corpus.space.tangent_dim
    choices = {name: options for name, options in CHOICES.items() if name != "turn" or has_turns}
    start = {"cell": cell, "epsilon": 0.1, "length": 6.0, "turn": 1.0}
    chosen = descend(by_loss(trials.loss), start, choices, tuning.config.local, tuning.trials(40))
    trials.loss(chosen)
    # Sensors differ in smoothness, so each group takes the best kernel tried on the chosen cells.
    keys = [key for key in trials.results if key[:2] == (chosen["cell"], chosen["turn"])]
    best = np.argmin([trials.results[key][0] for key in keys], axis=0)
    return replace(
        trials.design(chosen),
        constants=np.array([keys[at][2:] for at in best]),
        noise=np.array([trials.results[keys[at]][1][number] for number, at in enumerate(best)]),
    )

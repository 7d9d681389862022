"""Builds the local filter of the vector sensors, in any of its forms, from given constants."""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.base.arrays import Array
from kbr_filter.filters.beliefs.gaussians import GaussianModel
from kbr_filter.filters.beliefs.particles import ParticleModel
from kbr_filter.filters.beliefs.samples import SampleModel, Sampling
from kbr_filter.filters.beliefs.transitions import Transfer
from kbr_filter.filters.paper.factorised import rule_on_errors
from kbr_filter.filters.paper.pairs import Rule
from kbr_filter.geometry import manifold
from kbr_filter.motion.inertial import Imu
from kbr_filter.motion.model import Motion
from kbr_filter.sensors.vectors.encoder import Encoder
from kbr_filter.sensors.vectors.field import ObservationField
from kbr_filter.sensors.vectors.kernel import FieldLikelihood, SampleFeatures, VectorKernel
from kbr_filter.training.fitting.field import (
    FieldDesign,
    build_field,
    cell_keys,
    places_in_cells,
    smoothed_features,
)
from kbr_filter.training.fitting.residuals import residuals_of
from kbr_filter.training.fitting.transfer import SparseRows, Transfers
from kbr_filter.training.pairs.corpus import Corpus, Samples
from kbr_filter.training.pairs.folds import TUNING_SAMPLES, Fold, nearest_samples
from kbr_filter.training.tuning.descent import Constants
from kbr_filter.training.tuning.trials import Scorer, Tuning
from kbr_filter.training.tuning.validation import Outcome, try_filter

TRACKER_START = {"caution": 2.0, "agility": 1.0, "temper": 0.3, "spread": 1.0}
FEWEST_PER_CELL = 30
# The neighbours of so many samples, at 1 kB each, are kept for trials that return to an inertia.
KEPT_SAMPLES = 150_000
# A Gaussian over more radians cannot be linearised; other headings need hypotheses of their own.
WIDEST_TURN = 0.5
LocalModel = SampleModel | GaussianModel | ParticleModel


@dataclass(frozen=True)
class Basis:
    """What the held-out steps say about the data, whatever the filter's constants are.

    `mismatch` is each channel's usual difference from the nearest sample's, `gaps` each
    coordinate's, and `spacing` and `reach` are usual and extreme distances to that sample.
    The `rule` draws from those differences.
    """

    period: float
    motion: Motion
    encoder: Encoder
    design: FieldDesign
    mismatch: Array
    gaps: Array
    spacing: float
    reach: float
    rule: Rule
    imu: Imu | None


@dataclass(frozen=True)
class Prepared:
    """Training samples with their field and smoothed features, neighbours close in memory."""

    samples: Samples
    field: ObservationField
    smoothed: Array


def _thinned(corpus: Corpus, design: FieldDesign, tuned_on: Samples) -> Samples:
    """Of a long log, each cell's first samples, as many as the fuller cells had in tuning.

    More would not suit the tuned constants, and would push a step's data out of the CPU's cache.
    """
    samples = corpus.samples
    if len(samples) <= TUNING_SAMPLES:
        return samples
    tuned, keys = (
        cell_keys(corpus.space.embed(each.states, design.scales), design.cell)
        for each in (tuned_on, samples)
    )
    most = max(np.percentile(np.unique(tuned, return_counts=True)[1], 75), FEWEST_PER_CELL)
    return samples[places_in_cells(keys) < most]


def prepare(corpus: Corpus, everything: Samples, samples: Samples, design: FieldDesign) -> Prepared:
    """The field learns from `everything`, and the belief lives on `samples`."""
    field = build_field(corpus, everything, design)
    smoothed = smoothed_features(corpus, samples, design, field)
    order = cKDTree(corpus.space.embed(samples.states, design.scales)).indices
    return Prepared(samples[order], field, smoothed[order])


def field_likelihood(
    basis: Basis, field: ObservationField, constants: Constants
) -> FieldLikelihood:
    design, caution, temper = basis.design, constants["caution"], constants["temper"]
    return FieldLikelihood(
        basis.motion.space,
        field,
        design.scales,
        design.noise,
        caution,
        temper,
        basis.reach,
        design.cell,
    )


def assemble(
    basis: Basis, data: Prepared, transfer: SparseRows, belief: str, constants: Constants
) -> tuple[LocalModel, tuple[VectorKernel]]:
    constants = TRACKER_START | constants
    samples, wraps = data.samples, data.field.wraps
    route = basis.motion.with_agility(constants["agility"]), samples.states, samples.velocities
    radii = constants["spread"] * basis.gaps
    likelihood = field_likelihood(basis, data.field, constants)
    if belief == "cloud":
        cloud = ParticleModel(*route, radii, int(constants["particles"]), constants["floor"])
        return cloud, (VectorKernel(basis.encoder, None, likelihood),)
    detail = np.nan_to_num(residuals_of(samples.features, data.smoothed, wraps))
    features = SampleFeatures(
        np.ascontiguousarray(data.smoothed + constants["detail"] * detail, np.float32),
        1 / (constants["bandwidth"] * basis.mismatch),
    )
    travels = samples.travels if belief == "samples" and samples.travels.any() else None
    transition = Transfer(basis.period, *transfer, travels)
    moves = Sampling(transition, int(constants["active"]), constants["ridge"])
    if belief == "samples":
        return SampleModel(*route, moves), (VectorKernel(basis.encoder, features),)
    is_turn = basis.motion.kinds >= manifold.ANGLE
    radii = np.where(is_turn, np.minimum(radii, WIDEST_TURN), radii)
    rule = basis.rule if constants.get("ruled") else None
    imu = basis.imu if constants.get("inertial") else None
    return GaussianModel(*route, moves, radii, rule, imu), (
        VectorKernel(basis.encoder, features, likelihood),
    )


def try_on_fold(
    basis: Basis,
    data: Prepared,
    transfer: SparseRows,
    fold: Fold,
    belief: str,
    constants: Constants,
) -> Outcome:
    model, (vectors,) = assemble(basis, data, transfer, belief, constants)
    return try_filter(model, vectors, fold)


def _measure(tuning: Tuning, design: FieldDesign, prepared: list[Prepared]) -> Basis:
    corpus = tuning.corpus
    distances, residuals, offsets = [], [], []
    for fold, data in zip(tuning.folds, prepared, strict=True):
        steps = fold.held_out[fold.scored]
        distance, rows = nearest_samples(corpus, design.scales, data.samples, steps)
        distances.append(distance)
        residuals.append(residuals_of(steps.features, data.smoothed[rows], corpus.wraps))
        offsets.append(corpus.space.minus(steps.states, data.samples.states[rows]))
    sizes = [column[np.isfinite(column)] for column in np.abs(np.concatenate(residuals)).T]
    # 1.28 standard deviations hold four fifths of a Gaussian.
    mismatch = np.array(
        [np.percentile(size, 80) / 1.28 if len(size) > 4 else 1.0 for size in sizes]
    )
    gaps = np.sqrt(
        np.mean(np.concatenate(offsets) ** 2, axis=0) + (design.cell * design.scales / 2) ** 2
    )
    usual, far = np.percentile(np.concatenate(distances), [50, 95])
    reach = max(4 * far, 4 * design.cell)
    spacing = max(usual, design.cell / 16)
    return Basis(
        corpus.period,
        tuning.motion,
        corpus.vectors.encoder,
        design,
        np.maximum(mismatch, 1e-3),
        gaps,
        spacing,
        reach,
        rule_on_errors(tuning.config.rule, {}, np.concatenate(residuals)),
        tuning.imu,
    )


def _transfers(basis: Basis, data: Prepared, inertia: float) -> Transfers:
    return Transfers(basis.motion.space, data.samples, basis.design.scales, inertia * basis.period)


class Assembler:
    """Prepares each fold once, to try any belief and constants on it."""

    def __init__(self, tuning: Tuning, design: FieldDesign) -> None:
        self._tuning, self._design, frame = tuning, design, tuning.corpus.frame
        self.prepared = folds = [
            prepare(frame, each.training, each.training, design) for each in tuning.folds
        ]
        self.basis = basis = _measure(tuning, design, folds)
        self._matrices: dict[tuple[float, float, int], SparseRows] = {}
        kept = KEPT_SAMPLES // max(len(each.samples) for each in folds)
        self._on_fold = lru_cache(kept)(lambda at, inertia: _transfers(basis, folds[at], inertia))

    def scorer(self, belief: str) -> Scorer:
        return Scorer(self._tuning, try_on_fold, partial(self._call, belief))

    def on_folds(self, belief: str, constants: Constants) -> list[tuple[LocalModel, VectorKernel]]:
        calls = [self._call(belief, constants, at) for at in range(len(self.prepared))]
        built = (
            assemble(basis, data, moves, belief, constants) for basis, data, moves, *_ in calls
        )
        return [(model, vectors) for model, (vectors,) in built]

    def build(self, belief: str, constants: Constants) -> tuple[LocalModel, tuple[VectorKernel]]:
        """The filter on all of the data."""
        corpus, basis = self._tuning.corpus, self.basis
        self._on_fold.cache_clear()
        kept = _thinned(corpus, self._design, self._tuning.folds[0].training)
        data = prepare(corpus, corpus.samples, kept, self._design)
        transfers = _transfers(basis, data, constants["inertia"])
        matrix = transfers.matrix(constants["drift"] * basis.spacing)
        return assemble(basis, data, matrix, belief, constants)

    def _call(self, belief: str, constants: Constants, at: int) -> tuple[Any, ...]:
        data, inertia, drift = self.prepared[at], constants["inertia"], constants["drift"]
        if (key := (inertia, drift, at)) not in self._matrices:
            self._matrices[key] = self._on_fold(at, inertia).matrix(drift * self.basis.spacing)
        return self.basis, data, self._matrices[key], self._tuning.folds[at], belief, constants

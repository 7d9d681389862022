"""Fits and tunes the local filter."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.arrays import Array
from kbr_filter.filters.kbr.cloud import MAX_DIMENSION, CloudModel
from kbr_filter.filters.kbr.samples import SampleModel, Transfer
from kbr_filter.filters.kbr.tracker import TrackerModel
from kbr_filter.filters.motion.model import Motion
from kbr_filter.model.config import BELIEFS
from kbr_filter.sensors.vectors.encoder import Encoder
from kbr_filter.sensors.vectors.field import ObservationField
from kbr_filter.sensors.vectors.kernel import FieldLikelihood, SampleFeatures, VectorKernel
from kbr_filter.training.corpus import Corpus, Samples
from kbr_filter.training.field import FieldDesign, build_field, cell_keys, smoothed_features
from kbr_filter.training.folds import TUNING_SAMPLES, Fold, nearest_samples
from kbr_filter.training.residuals import residuals_of
from kbr_filter.training.search import LEAST_GAIN, Constants, descend
from kbr_filter.training.transfer import SparseRows, transfer_matrix
from kbr_filter.training.tuning import Candidate, Scorer, Tuning
from kbr_filter.training.validation import Outcome, replay

SAMPLE_CHOICES = {
    "inertia": [0.0, 1.0, 3.0, 10.0, 30.0],
    "drift": [2.0**step for step in range(-4, 7)],
    "bandwidth": [0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0, 5.6, 8.0, 12.0],
    "detail": [0.0, 0.5, 1.0],
}
RULE_CHOICES = {"ridge": [1e-3, 0.01, 0.1, 1.0], "bandwidth": SAMPLE_CHOICES["bandwidth"]}
TRACKER_CHOICES = {
    "caution": [0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0],
    "agility": [1 / 27, 1 / 9, 1 / 3, 1.0, 3.0, 9.0, 27.0],
    "temper": [0.03, 0.1, 0.3, 1.0],
    "spread": [0.5, 1.0, 2.0, 4.0],
}
CLOUD_CHOICES = {
    "temper": [0.02, 0.04, 0.08, 0.16, 0.33, 0.6, 1.0],
    "agility": [0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0],
    "floor": [1e-6, 1e-4, 1e-3, 1e-2],
}
SAMPLE_START = {
    "inertia": 3.0,
    "drift": 2.0,
    "bandwidth": 1.4,
    "detail": 0.0,
    "ridge": 0.0,
    "active": 128.0,
}
TRACKER_START = {"caution": 2.0, "agility": 1.0, "temper": 0.3, "spread": 1.0}
CLOUD_START = {"agility": 2.0, "temper": 0.08, "floor": 1e-3, "particles": 5000.0}
# The cloud is slow, and helps only with errors beyond this share of the area's size.
AMBIGUOUS = 0.05
# Such errors hang on a few wrong turns: another seed moves the loss by about this share, so a
# smaller gain means nothing.
AMBIGUOUS_NOISE = 0.1
FEWEST_PER_CELL = 30
LocalModel = SampleModel | TrackerModel | CloudModel
# The share of the loss that a slower form of the filter must gain to be chosen.
WORTH_THE_TIME = 0.03


@dataclass(frozen=True)
class Basis:
    """What the held-out steps say about the data, whatever the filter's constants are.

    `mismatch` is each channel's usual difference from the nearest sample's, `gaps` each
    coordinate's, and `spacing` and `reach` are usual and extreme distances to that sample.
    """

    period: float
    motion: Motion
    encoder: Encoder
    design: FieldDesign
    mismatch: Array
    gaps: Array
    spacing: float
    reach: float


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
    order = np.argsort(keys, kind="stable")
    places = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return samples[np.sort(order[places < most])]


def prepare(corpus: Corpus, everything: Samples, samples: Samples, design: FieldDesign) -> Prepared:
    """The field learns from `everything`, and the belief lives on `samples`."""
    field = build_field(corpus, everything, design)
    smoothed = smoothed_features(corpus, samples, design, field)
    order = cKDTree(corpus.space.embed(samples.states, design.scales)).indices
    return Prepared(samples[order], field, smoothed[order])


def _transfer(basis: Basis, samples: Samples, constants: Constants) -> SparseRows:
    def embedded(states: Array, velocities: Array) -> Array:
        points = basis.motion.space.embed(states, basis.design.scales)
        lead = constants["inertia"] * basis.period / basis.design.scales
        return np.hstack([points, velocities * lead]) if constants["inertia"] else points

    return transfer_matrix(
        embedded(samples.states, samples.velocities),
        embedded(samples.successors, samples.next_velocities),
        constants["drift"] * basis.spacing,
    )


def _assemble(
    basis: Basis, data: Prepared, transfer: SparseRows, belief: str, constants: Constants
) -> tuple[LocalModel, tuple[VectorKernel]]:
    constants = TRACKER_START | constants
    samples, design, wraps = data.samples, basis.design, data.field.wraps
    route = basis.motion.with_agility(constants["agility"]), samples.states, samples.velocities
    radii = constants["spread"] * basis.gaps
    likelihood = FieldLikelihood(
        basis.motion.space,
        data.field,
        design.scales,
        design.noise,
        constants["caution"],
        constants["temper"],
        basis.reach,
        design.cell,
    )
    if belief == "cloud":
        cloud = CloudModel(*route, radii, int(constants["particles"]), constants["floor"])
        return cloud, (VectorKernel(basis.encoder, None, likelihood),)
    detail = np.nan_to_num(residuals_of(samples.features, data.smoothed, wraps))
    features = SampleFeatures(
        np.ascontiguousarray(data.smoothed + constants["detail"] * detail, np.float32),
        1 / (constants["bandwidth"] * basis.mismatch),
    )
    moves = Transfer(basis.period, *transfer, int(constants["active"]), constants["ridge"])
    if belief == "samples":
        return SampleModel(*route, moves), (VectorKernel(basis.encoder, features),)
    return TrackerModel(*route, moves, radii), (VectorKernel(basis.encoder, features, likelihood),)


def _try(
    basis: Basis,
    data: Prepared,
    transfer: SparseRows,
    fold: Fold,
    belief: str,
    constants: Constants,
) -> Outcome:
    model, kernels = _assemble(basis, data, transfer, belief, constants)
    return replay(model.belief(kernels), model.space, fold)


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
        corpus.encoder,
        design,
        np.maximum(mismatch, 1e-3),
        gaps,
        spacing,
        reach,
    )


def tune_local(tuning: Tuning, design: FieldDesign) -> Candidate:
    corpus = tuning.corpus
    prepared = tuning.map(
        prepare, [(corpus.frame, fold.training, fold.training, design) for fold in tuning.folds]
    )
    basis = _measure(tuning, design, prepared)
    transfers: dict[tuple[float, float], list[SparseRows]] = {}

    def calls(belief: str, constants: Constants) -> list[tuple[Any, ...]]:
        if (key := (constants["inertia"], constants["drift"])) not in transfers:
            transfers[key] = tuning.map(
                _transfer, [(basis, data.samples, constants) for data in prepared]
            )
        parts = zip(prepared, transfers[key], tuning.folds, strict=True)
        return [(basis, *each, belief, constants) for each in parts]

    scorers = {belief: Scorer(tuning, _try, partial(calls, belief)) for belief in BELIEFS}
    belief, best = _choose(tuning, scorers)

    def build() -> tuple[LocalModel, tuple[VectorKernel]]:
        kept = _thinned(corpus, design, tuning.folds[0].training)
        data = prepare(corpus, corpus.samples, kept, design)
        return _assemble(basis, data, _transfer(basis, data.samples, best), belief, best)

    used = {name: value for name, value in best.items() if belief != "cloud" or name in CLOUD_START}
    constants = {"belief": belief, **design.chosen, **used}
    return Candidate("local", constants, scorers[belief].outcomes(best), build)


def _tune_samples(tuning: Tuning, scorer: Scorer) -> Constants:
    fixed = tuning.config.local
    best = descend(scorer.loss, SAMPLE_START, SAMPLE_CHOICES, fixed, tuning.trials(22))
    if "ridge" in fixed or not tuning.trials(7):
        return best
    start = best | {"ridge": 0.1, "bandwidth": 2 * best["bandwidth"]}
    ruled = descend(scorer.loss, start, RULE_CHOICES, fixed, tuning.trials(7))
    return ruled if scorer.loss(ruled) < (1 - WORTH_THE_TIME) * scorer.loss(best) else best


def _choose(tuning: Tuning, scorers: dict[str, Scorer]) -> tuple[str, Constants]:
    """The best belief and its constants, trying the beliefs from the quickest to the slowest."""
    space, fixed, wanted = tuning.corpus.space, tuning.config.local, tuning.config.belief
    on_samples = _tune_samples(tuning, scorers["samples"])
    belief, best, loss = "samples", on_samples, scorers["samples"].loss(on_samples)
    # The belief over samples cannot use odometry.
    if wanted != "samples" and (wanted != "auto" or tuning.corpus.has_odometry):
        loss = np.inf
    for rival, start, choices in (
        ("tracker", on_samples | TRACKER_START, TRACKER_CHOICES),
        ("cloud", on_samples | CLOUD_START, CLOUD_CHOICES),
    ):
        suits = space.dim <= MAX_DIMENSION and loss > AMBIGUOUS and tuning.config.effort > 0
        if wanted != rival and (wanted != "auto" or (rival == "cloud" and not suits)):
            continue
        scorer, start = scorers[rival], descend(scorers[rival].loss, start, choices, fixed, 0)
        if scorer.loss(start) < 1.4 * loss:
            gain = AMBIGUOUS_NOISE if scorer.loss(start) > AMBIGUOUS else LEAST_GAIN
            tuned = descend(scorer.loss, start, choices, fixed, tuning.trials(10), gain)
            if scorer.loss(tuned) < (1 - WORTH_THE_TIME) * loss:
                belief, best, loss = rival, tuned, scorer.loss(tuned)
    return belief, best

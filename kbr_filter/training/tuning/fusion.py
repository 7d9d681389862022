"""The filter for a lidar or a camera, alone or beside vector sensors.

Their own constants are fixed, since tuning on the places of one drive would favour blur.
Validation picks only how far to trust the vector sensors beside them, or a velocity. Its few
trials do not race, since the corridor or the aisle that decides them may lie in one fold.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from kbr_filter.base.arrays import Array
from kbr_filter.filters.beliefs.gaussians import GaussianModel
from kbr_filter.filters.beliefs.particles import ParticleModel
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.sensors.sample_kernel import SampleKernel, sample_kernels
from kbr_filter.training.fitting.field import build_field, design_field
from kbr_filter.training.fitting.passes import pass_model
from kbr_filter.training.pairs.corpus import Samples
from kbr_filter.training.pairs.folds import at_most
from kbr_filter.training.pairs.own_kernels import fit_kernels
from kbr_filter.training.tuning.assembly import (
    TRACKER_START,
    Assembler,
    LocalModel,
    field_likelihood,
)
from kbr_filter.training.tuning.descent import Constants, by_loss, descend, with_fixed
from kbr_filter.training.tuning.local import RULE_MARGIN, SAMPLE_START
from kbr_filter.training.tuning.trials import Candidate, Scorer, Tuning
from kbr_filter.training.tuning.validation import try_filter

LIDAR_START = {"agility": 3.0, "spread": 1.0}
CAMERA_START = {"agility": 1.0, "particles": 800.0}
AGILITIES = {"agility": [1.0, 3.0]}
CAUTIONS = {"caution": [2.0, 8.0, 32.0, 128.0, 512.0]}
TEMPERS = {"temper": [0.01, 0.03, 0.1, 0.3, 1.0]}
# Without vector sensors, a tracker's samples only show where training went.
SHOWN_SAMPLES = 20_000


def _tuned(
    tuning: Tuning, scorer: Scorer, start: Constants, choices: dict[str, list[float]], trials: int
) -> Constants:
    return descend(by_loss(scorer.loss), start, choices, tuning.config.local, tuning.trials(trials))


def _tracker(tuning: Tuning) -> Candidate:
    corpus, radii = tuning.corpus, tuning.folds[0].kernels[-1].radii
    assembler = None
    vectors = corpus.vectors

    def alone(samples: Samples, constants: Constants) -> GaussianModel:
        some, motion = (
            at_most(samples, SHOWN_SAMPLES),
            tuning.motion.with_agility(constants["agility"]),
        )
        imu = tuning.imu if constants.get("inertial") else None
        return GaussianModel(
            motion, some.states, some.velocities, None, constants["spread"] * radii, None, imu
        )

    if corpus.vectors.encoder.width:
        assembler = Assembler(tuning, design_field(tuning))
        assembler.basis = replace(assembler.basis, gaps=radii)
        scorer, start = assembler.scorer("tracker"), SAMPLE_START | TRACKER_START | LIDAR_START
        constants = _tuned(tuning, scorer, start | {"caution": 8.0}, CAUTIONS, 5)
    else:
        scorer = Scorer(
            tuning,
            try_filter,
            lambda trial, at: (alone(tuning.folds[at].training, trial), vectors, tuning.folds[at]),
        )
        # In a bare corridor, only the velocity carries a robot that has no odometry.
        constants = _tuned(tuning, scorer, LIDAR_START, AGILITIES, 0 if corpus.has_odometry else 2)

    if tuning.imu and scorer.loss(
        inertial := constants | {"inertial": 1.0}
    ) < RULE_MARGIN * scorer.loss(constants):
        constants = inertial

    def build() -> tuple[Any, tuple[SensorKernel, ...]]:
        model, first = (
            assembler.build("tracker", constants)
            if assembler
            else (alone(corpus.samples, constants), (vectors,))
        )
        return model, (*first, *fit_kernels(tuning.learners, corpus, corpus.samples)[0])

    def on_folds() -> list[tuple[Any, SensorKernel]]:
        if assembler:
            return [*assembler.on_folds("tracker", constants)]
        return [(alone(each.training, constants), vectors) for each in tuning.folds]

    shown = {"belief": "tracker", **constants}
    return Candidate("local", shown, scorer.outcomes(constants), build, on_folds)


def _cameras(tuning: Tuning) -> Candidate:
    corpus, config = tuning.corpus, tuning.config
    constants = with_fixed(CAMERA_START, config.local)
    assembler = Assembler(tuning, design_field(tuning)) if corpus.vectors.encoder.width else None
    particles = 0 if config.belief == "samples" else int(constants["particles"])

    def belief(samples: Samples, kernels: Sequence[SensorKernel], kept: Array | None) -> LocalModel:
        assert kept is not None
        model = pass_model(corpus, samples, kept, tuning.motion, sample_kernels(kernels), particles)
        return replace(model, motion=model.motion.with_agility(constants["agility"]))

    def vectors(fold: int | None, trial: Constants) -> SensorKernel:
        if assembler is None:
            return corpus.vectors
        basis = assembler.basis
        field = (
            build_field(corpus, corpus.samples, basis.design)
            if fold is None
            else assembler.prepared[fold].field
        )
        likelihood = field_likelihood(basis, field, TRACKER_START | trial)
        return replace(corpus.vectors, likelihood=likelihood)

    models = [belief(each.training, each.kernels, each.kept) for each in tuning.folds]
    scorer = Scorer(
        tuning,
        try_filter,
        lambda trial, at: (models[at], vectors(at, trial), tuning.folds[at]),
    )
    if assembler:
        constants = _tuned(tuning, scorer, constants | {"temper": 0.1}, TEMPERS, 4)
    kernels, kept = fit_kernels(tuning.learners, corpus, corpus.samples)
    model = belief(corpus.samples, kernels, kept)
    is_cloud = isinstance(model, ParticleModel)
    shown = {
        name: value for name, value in constants.items() if is_cloud or name not in CAMERA_START
    }
    return Candidate(
        "local",
        {"belief": "cloud" if is_cloud else "samples", "frames": len(model.states), **shown},
        scorer.outcomes(constants),
        lambda: (model, (vectors(None, constants), *kernels)),
        lambda: [(each, vectors(at, constants)) for at, each in enumerate(models)],
    )


def tune_fused(tuning: Tuning) -> Candidate:
    """A camera with points is tracked as a lidar is. A planar one keeps the cloud for the dark."""
    config, kernels = tuning.config, tuning.folds[0].kernels
    if not all(isinstance(each, SampleKernel) for each in kernels):
        return _tracker(tuning)
    has_cloud = sample_kernels(kernels)[-1].places_beside and config.belief != "tracker"
    return (
        _tracker(tuning) if tuning.learners[-1].reaches_far and not has_cloud else _cameras(tuning)
    )

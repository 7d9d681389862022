"""The tracker for a lidar, alone or beside vector sensors.

The lidar's constants are fixed: tuning on the places of one drive would favour blur. Beside it,
validation picks how far to trust the vector sensors.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from kbr_filter.filters.kbr.tracker import TrackerModel
from kbr_filter.sensors.vectors.kernel import VectorKernel
from kbr_filter.training.assembly import TRACKER_START, Assembler
from kbr_filter.training.corpus import Corpus, Samples
from kbr_filter.training.field import design_field
from kbr_filter.training.folds import Fold, at_most
from kbr_filter.training.local import SAMPLE_START
from kbr_filter.training.own_kernels import fit_kernels
from kbr_filter.training.search import Constants, descend, with_fixed
from kbr_filter.training.tuning import Candidate, Tuning
from kbr_filter.training.validation import Outcome, replay

# A matched scan's hypothesis starts with these standard deviations, in metres and radians.
RADIUS, RADIUS_TURN = 0.15, 0.08
START = {"agility": 3.0, "spread": 1.0}
VECTOR_CHOICES = {"caution": [2.0, 8.0, 32.0, 128.0, 512.0]}
# Without vector sensors, the samples only show where training went.
SHOWN_SAMPLES = 20_000


def _radii(corpus: Corpus, constants: Constants) -> Any:
    is_heading = np.arange(corpus.space.tangent_dim) == corpus.space.heading
    return constants["spread"] * np.where(is_heading, RADIUS_TURN, RADIUS)


def _try(model: TrackerModel, vectors: VectorKernel, fold: Fold) -> Outcome:
    return replay(model.belief((vectors, *fold.kernels)), model.space, fold)


def _alone(tuning: Tuning) -> Candidate:
    corpus, constants = tuning.corpus, with_fixed(START, tuning.config.local)
    motion, vectors = tuning.motion.with_agility(constants["agility"]), VectorKernel(corpus.encoder)

    def tracker(samples: Samples) -> TrackerModel:
        some = at_most(samples, SHOWN_SAMPLES)
        return TrackerModel(motion, some.states, some.velocities, None, _radii(corpus, constants))

    outcomes = tuning.map(_try, [(tracker(each.training), vectors, each) for each in tuning.folds])
    return Candidate("local", constants, outcomes, lambda: (tracker(corpus.samples), (vectors,)))


def _beside_vectors(tuning: Tuning) -> Candidate:
    corpus, fixed = tuning.corpus, tuning.config.local
    design = design_field(corpus, tuning.folds, fixed, tuning.trials(40), tuning.tick)
    assembler = Assembler(tuning, design)
    assembler.basis = replace(assembler.basis, gaps=_radii(corpus, START))
    scorer, start = assembler.scorer("tracker"), SAMPLE_START | TRACKER_START | START
    best = descend(scorer.loss, start | {"caution": 8.0}, VECTOR_CHOICES, fixed, tuning.trials(5))
    outcomes = scorer.outcomes(best)
    return Candidate(
        "local", design.chosen | best, outcomes, lambda: assembler.build("tracker", best)
    )


def tune_fused(tuning: Tuning) -> Candidate:
    corpus = tuning.corpus
    found = _beside_vectors(tuning) if corpus.encoder.width else _alone(tuning)

    def build() -> tuple[TrackerModel, tuple[Any, ...]]:
        model, vectors = found.build()
        return model, (*vectors, *fit_kernels(tuning.learners, corpus, corpus.samples))

    return replace(found, constants={"belief": "tracker", **found.constants}, build=build)

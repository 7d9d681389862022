"""Fits and tunes the EKF and the UKF, on the same folds as the KBR filter."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.filters.baseline import BaselineModel
from kbr_filter.filters.smooth_map import SmoothMap
from kbr_filter.training.corpus import Samples
from kbr_filter.training.folds import Fold, at_most, shortened
from kbr_filter.training.regression import Pairs, Regression
from kbr_filter.training.search import Constants, descend
from kbr_filter.training.tuning import Candidate, Tuning
from kbr_filter.training.validation import Outcome, replay

CHOICES = {
    "velocity": [0.0, 1.0],
    "caution": [0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0],
    "agility": [1 / 27, 1 / 9, 1 / 3, 1.0, 3.0, 9.0, 27.0],
}
FOLD_SAMPLES, FINAL_SAMPLES, STARTS = 4000, 30_000, 2000
TUNING_STEPS = 2500


@dataclass(frozen=True)
class _Tuned:
    """A regression with its constants, each fold's map, and the held-out noise."""

    regression: Regression
    constants: Constants
    maps: list[SmoothMap]
    noise: Array


def _configured(model: BaselineModel, constants: Constants) -> BaselineModel:
    with_velocity = bool(constants["velocity"])
    return replace(
        model,
        caution=constants["caution"],
        motion=model.motion.with_agility(constants["agility"]),
        with_velocity=with_velocity,
        flow=None if with_velocity else model.flow,
        flow_noise=model.flow_noise * constants["agility"],
    )


def _try(model: BaselineModel, fold: Fold, kind: str, constants: Constants) -> Outcome:
    return replay(_configured(model, constants).belief(kind), model.motion.space, fold)


def tune_baselines(tuning: Tuning) -> dict[str, Candidate]:
    """A candidate for "ekf" and one for "ukf", which build the same model."""
    corpus, fixed = tuning.corpus, tuning.config.baselines
    space, folds = corpus.space, tuning.folds
    final = at_most(corpus.samples, FINAL_SAMPLES)
    training = [at_most(fold.training, FOLD_SAMPLES) for fold in folds]

    def sightings(samples: Samples) -> Pairs:
        return samples.states, samples.features

    def moves(samples: Samples) -> Pairs:
        return samples.states, space.minus(samples.successors, samples.states) / corpus.scales

    def tuned(pairs_of: Callable[[Samples], Pairs], wraps: Array) -> _Tuned:
        regression = Regression.of(
            space, corpus.scales, pairs_of(at_most(final, 2 * FOLD_SAMPLES)), wraps
        )
        held_out = [pairs_of(fold.scored_samples) for fold in folds]
        fitting = [pairs_of(samples) for samples in training]
        return _Tuned(
            regression, *regression.tune(fitting, held_out, fixed, tuning.trials(10), tuning.tick)
        )

    sensor = tuned(sightings, corpus.wraps)
    flow = None if corpus.has_odometry else tuned(moves, np.zeros(space.tangent_dim, bool))
    units = np.outer(corpus.scales, corpus.scales)

    def assemble(observation: SmoothMap, step: SmoothMap | None, samples: Samples) -> BaselineModel:
        starts = at_most(samples, STARTS)
        return BaselineModel(
            observation=observation,
            noise=sensor.noise,
            caution=1.0,
            motion=tuning.motion,
            with_velocity=False,
            flow=step and replace(step, weights=step.weights * corpus.scales),
            flow_noise=units * (flow.noise if flow else 0.0),
            period=corpus.period,
            transitions=np.stack([starts.states, starts.successors], axis=1),
        )

    models = [
        assemble(sensor.maps[at], flow and flow.maps[at], samples)
        for at, samples in enumerate(training)
    ]
    short = shortened(folds, TUNING_STEPS)
    trials = {
        kind: tuning.scorer(_try, [(*pair, kind) for pair in zip(models, short, strict=True)])
        for kind in ("ekf", "ukf")
    }
    # With odometry there is no motion to choose.
    fixed = fixed | {"velocity": 0.0} if flow is None else fixed
    start = {"velocity": 1.0, "caution": 2.0, "agility": 1.0}
    best = descend(trials["ekf"].loss, start, CHOICES, fixed, tuning.trials(12))

    def build() -> BaselineModel:
        observation = sensor.regression.fit(sightings(final), sensor.constants)
        step = flow and flow.regression.fit(moves(final), flow.constants)
        return _configured(assemble(observation, step, final), best)

    constants = sensor.constants | best
    return {
        kind: Candidate(kind, constants, scorer.outcomes(best), build)
        for kind, scorer in trials.items()
    }

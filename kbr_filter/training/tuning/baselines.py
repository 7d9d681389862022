"""Fits and tunes the EKF and the UKF, on the same folds as the KBR filter."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.filters.baselines.model import BaselineModel
from kbr_filter.filters.baselines.smooth_map import SmoothMap
from kbr_filter.model.config import Config
from kbr_filter.parallel.jobs import has_cluster
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.training.fitting.regression import NO_BUMPS, Pairs, Regression, Validated
from kbr_filter.training.pairs.corpus import Samples
from kbr_filter.training.pairs.folds import Fold, at_most
from kbr_filter.training.tuning.descent import Constants, descend
from kbr_filter.training.tuning.local import RULE_MARGIN
from kbr_filter.training.tuning.trials import Candidate, Scorer, Tuning
from kbr_filter.training.tuning.validation import Outcome, replay

# With this stiffness only the functions' linear trend is left: a plain Kalman filter.
LINEAR = 1e9
CHOICES = {
    "velocity": [0.0, 1.0],
    "bounded": [0.0, 1.0],
    # A factor on the fitted functions' ridge: a stiffer one fits worse, but linearises better.
    "stiffness": [1.0, 100.0, 1e5, LINEAR],
    "agility": [1 / 27, 1 / 9, 1 / 3, 1.0, 3.0, 9.0, 27.0],
    "caution": [0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0],
}
UKF_CHOICES = {"alpha": [0.1, 1.0]}
START = {
    "velocity": 1.0,
    "bounded": 0.0,
    "stiffness": 1.0,
    "agility": 3.0,
    "caution": 2.0,
    "alpha": 1.0,
}
# A linear flow's errors persist from step to step, which only more noise can allow for.
LINEAR_START = {"agility": 9.0, "caution": 1.0}
FOLD_SAMPLES, FINAL_SAMPLES, STARTS = 4000, 30_000, 2000
# Held-out steps to tune on; fewer where each takes a match.
TUNING_STEPS, MATCHING_STEPS = 3000, 600


class _Map:
    """A smooth map from the state to some targets, tuned on the folds."""

    def __init__(self, tuning: Tuning, pairs_of: Callable[[Samples], Pairs], wraps: Array) -> None:
        corpus, fixed = tuning.corpus, tuning.config.baselines
        self._final = pairs_of(at_most(corpus.samples, FINAL_SAMPLES))
        some = pairs_of(at_most(corpus.samples, 2 * FOLD_SAMPLES))
        self._regression = Regression.of(corpus.space, corpus.scales, some, wraps)
        self._folds = (
            [pairs_of(at_most(fold.training, FOLD_SAMPLES)) for fold in tuning.folds],
            [pairs_of(fold.held_out_samples) for fold in tuning.folds],
        )
        budget = tuning.trials(10) if len(wraps) else 0
        self.constants = self._regression.tune(*self._folds, fixed, budget, tuning.tick)
        self._validated: dict[float, Validated] = {}

    def fitted(self, fold: int | None, stiffness: float) -> tuple[SmoothMap, Array]:
        """The map of a fold, or of all the data, and its held-out noise."""
        constants = self.constants | {"ridge": self.constants["ridge"] * stiffness}
        training, held_out = self._folds
        if stiffness >= LINEAR:
            # A plane cannot overfit, so its own residuals are its noise.
            constants["ridge"], held_out = NO_BUMPS, training
        if stiffness not in self._validated:
            self._validated[stiffness] = self._regression.validate(training, held_out, constants)
        maps, noise, _ = self._validated[stiffness]
        return self._regression.fit(self._final, constants) if fold is None else maps[fold], noise


def _try(model: BaselineModel, vectors: SensorKernel, fold: Fold, kind: str) -> Outcome:
    # Only the process that tunes them waits for filterpy's import.
    from kbr_filter.filters.baselines.kalman import KALMAN_BELIEFS

    return replay(KALMAN_BELIEFS[kind](model, (vectors, *fold.kernels)), model.motion.space, fold)


def for_baselines(tuning: Tuning) -> Tuning:
    """What `tune_baselines` needs, light enough to send to another process."""
    corpus = replace(tuning.corpus, steps=tuning.corpus.steps[:0])
    config = Config(effort=tuning.effort, baselines=tuning.config.baselines)
    short = tuning.shortened(MATCHING_STEPS if tuning.learners else TUNING_STEPS)
    jobs = tuning.jobs if has_cluster() else 1
    return Tuning(corpus, short.folds, tuning.motion, config, jobs, tuning.tick, (), imu=tuning.imu)


def tune_baselines(tuning: Tuning) -> tuple[BaselineModel, dict[str, Candidate]]:
    """The model, and a candidate for "ekf" and for "ukf", which share it."""
    corpus, space, scales = tuning.corpus, tuning.corpus.space, tuning.corpus.scales
    folds = tuning.folds

    def moves(samples: Samples) -> Pairs:
        return samples.states, space.minus(samples.successors, samples.states) / scales

    sensor = _Map(tuning, lambda samples: (samples.states, samples.features), corpus.wraps)
    flow = None if corpus.has_odometry else _Map(tuning, moves, np.zeros(len(scales), bool))

    def assemble(fold: int | None, constants: Constants) -> BaselineModel:
        starts = at_most(corpus.samples if fold is None else tuning.folds[fold].training, STARTS)
        observation, noise = sensor.fitted(fold, constants["stiffness"])
        step, step_noise = None, np.zeros((len(scales), len(scales)))
        if flow and not constants["velocity"]:
            step, step_noise = flow.fitted(fold, constants["stiffness"])
            step = replace(step, weights=step.weights * scales)
        return BaselineModel(
            observation=observation,
            noise=noise,
            caution=constants["caution"],
            motion=tuning.motion.with_agility(constants["agility"]),
            alpha=constants["alpha"],
            bounded=bool(constants["bounded"]),
            with_velocity=bool(constants["velocity"]),
            flow=step,
            flow_noise=step_noise * np.outer(scales, scales) * constants["agility"],
            period=corpus.period,
            transitions=np.stack([starts.states, starts.successors], axis=1),
            imu=tuning.imu if constants.get("inertial") else None,
        )

    def scorer(kind: str) -> Scorer:
        def call(constants: Constants, at: int) -> tuple[Any, ...]:
            return assemble(at, constants), corpus.vectors, folds[at], kind

        # A fitted function is meant to hold between the training routes, so every step counts.
        return Scorer(tuning, _try, call, is_squared=not folds[0].kernels)

    ekf, ukf = scorer("ekf"), scorer("ukf")
    # With odometry there is no motion to choose.
    fixed = tuning.config.baselines | ({"velocity": 0.0} if flow is None else {})
    if not corpus.vectors.encoder.width:
        fixed = {"stiffness": 1.0, "caution": 1.0, "bounded": 0.0, "velocity": 1.0} | fixed

    # Stiffness and motion interact, so the search starts from their best combination.
    starts = [
        START
        | {"stiffness": stiffness, "velocity": velocity}
        | (LINEAR_START if stiffness == LINEAR and not velocity and flow else {})
        | {name: fixed[name] for name in START if name in fixed}
        for stiffness in CHOICES["stiffness"]
        for velocity in CHOICES["velocity"]
    ]
    start = starts[1]
    for other in starts if tuning.trials(len(starts)) else ():
        start = other if other != start and ekf.beats(other, start, 1.0) else start
    extended = descend(ekf.beats, start, CHOICES, fixed, tuning.trials(10))
    if tuning.imu and ekf.beats(inertial := extended | {"inertial": 1.0}, extended, RULE_MARGIN):
        extended = inertial
    unscented = descend(ukf.beats, extended, UKF_CHOICES, fixed, tuning.trials(2))
    constants = sensor.constants | unscented
    return assemble(None, constants), {
        "ekf": Candidate("ekf", constants, ekf.outcomes(extended)),
        "ukf": Candidate("ukf", constants, ukf.outcomes(unscented)),
    }

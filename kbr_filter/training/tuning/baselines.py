"""Fits and tunes the EKF and the UKF, on the same folds as the KBR filter."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.filters.baselines.kalman import KALMAN_BELIEFS
from kbr_filter.filters.baselines.model import BaselineModel
from kbr_filter.filters.baselines.smooth_map import SmoothMap
from kbr_filter.sensors.vectors.kernel import VectorKernel
from kbr_filter.training.fitting.regression import NO_BUMPS, Pairs, Regression, Validated
from kbr_filter.training.pairs.corpus import Samples
from kbr_filter.training.pairs.folds import Fold, at_most, shortened
from kbr_filter.training.tuning.descent import Constants, descend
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


def _try(model: BaselineModel, vectors: VectorKernel, fold: Fold, kind: str) -> Outcome:
    return replay(KALMAN_BELIEFS[kind](model, (vectors, *fold.kernels)), model.motion.space, fold)


def tune_baselines(tuning: Tuning) -> dict[str, Candidate]:
    """A candidate for "ekf" and one for "ukf", which build the same model."""
    corpus, space, scales = tuning.corpus, tuning.corpus.space, tuning.corpus.scales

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
        )

    folds = shortened(tuning.folds, MATCHING_STEPS if tuning.learners else TUNING_STEPS)

    def scorer(kind: str) -> Scorer:
        return Scorer(
            tuning,
            _try,
            lambda constants: [
                (assemble(at, constants), VectorKernel(corpus.encoder), fold, kind)
                for at, fold in enumerate(folds)
            ],
        )

    scorers = {kind: scorer(kind) for kind in ("ekf", "ukf")}
    # With odometry there is no motion to choose.
    fixed = tuning.config.baselines | ({"velocity": 0.0} if flow is None else {})
    if not corpus.encoder.width:
        fixed = {"stiffness": 1.0, "caution": 1.0, "bounded": 0.0, "velocity": 1.0} | fixed

    def loss(kind: str) -> Callable[[Constants], float]:
        if tuning.learners:
            return scorers[kind].loss
        # A fitted function is meant to hold between the training routes, so every step counts.
        return lambda constants: Outcome.join(scorers[kind].outcomes(constants)).rmse(scales)

    # Stiffness and motion interact, so the search starts from their best combination.
    starts = [
        START
        | {"stiffness": stiffness, "velocity": velocity}
        | (LINEAR_START if stiffness == LINEAR and not velocity and flow else {})
        | {name: fixed[name] for name in START if name in fixed}
        for stiffness in CHOICES["stiffness"]
        for velocity in CHOICES["velocity"]
    ]
    start = min(starts, key=loss("ekf")) if tuning.trials(len(starts)) else starts[1]
    best = {"ekf": descend(loss("ekf"), start, CHOICES, fixed, tuning.trials(10))}
    best["ukf"] = descend(loss("ukf"), best["ekf"], UKF_CHOICES, fixed, tuning.trials(2))
    constants = sensor.constants | best["ukf"]
    return {
        kind: Candidate(
            kind, constants, each.outcomes(best[kind]), lambda: assemble(None, constants)
        )
        for kind, each in scorers.items()
    }

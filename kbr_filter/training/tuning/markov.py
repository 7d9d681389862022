"""Fits and tunes the filter of the paper's section 4.3, dense or of low rank."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kbr_filter.base.errors import KbrError
from kbr_filter.base.limits import MAX_DENSE_SAMPLES
from kbr_filter.filters.paper.markov import PaperModel, PaperSettings, fit_paper
from kbr_filter.inference.kernels import median_distance
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.training.fitting.field import FieldDesign, build_field, smoothed_features
from kbr_filter.training.pairs.corpus import Corpus, Samples
from kbr_filter.training.pairs.folds import Fold, at_most, shortened
from kbr_filter.training.tuning.descent import Constants, descend, with_fixed
from kbr_filter.training.tuning.trials import Candidate, Scorer, Tuning
from kbr_filter.training.tuning.validation import Outcome, replay

CHOICES = {
    "observation_bandwidth": [0.06, 0.12, 0.25, 0.4, 0.7, 1.2, 2.0, 4.0],
    "delta": [10.0**power for power in range(-9, 1)],
    "state_bandwidth": [0.03, 0.06, 0.125, 0.25, 0.5, 1.0, 2.0],
    "epsilon": [10.0**power for power in range(-7, 0)],
}
_SHARED = {"state_bandwidth": 0.125, "epsilon": 1e-3, "rank": 100.0}
STARTS = {
    "weighted": _SHARED | {"observation_bandwidth": 0.7, "delta": 1e-2},
    "paper": _SHARED | {"observation_bandwidth": 0.4, "delta": 1e-4},
}
# For a camera's frames, as those of one day would tune them too sharp for another.
FRAME_RANK = 400
FRAME_RULES = {
    "weighted": {"observation_bandwidth": 0.3, "delta": 10.0},
    "paper": {"observation_bandwidth": 0.2, "delta": 0.01},
}
# Its samples' successors are taken at these speeds in turn, so that the transfer allows for them.
FRAME_SPEEDS = (1, 0, 2, 0.5, 3, 1, 1.5)
# A step costs time in proportion to the samples, so tuning and the final fit thin them.
FOLD_SAMPLES, FINAL_SAMPLES = 1500, 10_000


def _require_dense_size(corpus: Corpus) -> None:
    if len(corpus.samples) > MAX_DENSE_SAMPLES:
        raise KbrError(
            f"the dense filter takes at most {MAX_DENSE_SAMPLES} samples, and the logs have "
            f"{len(corpus.samples)}; use the low-rank or the local method"
        )


def _completed(
    corpus: Corpus, samples: Samples, design: Callable[[], FieldDesign], count: int
) -> Samples:
    """At most `count` samples, their missing channels filled in from the observation field."""
    chosen = at_most(samples, count)
    if not (missing := np.isnan(chosen.features)).any():
        return chosen
    expected = smoothed_features(corpus, chosen, design(), build_field(corpus, samples, design()))
    return replace(chosen, features=np.where(missing, expected, chosen.features))


def _fit(
    corpus: Corpus, samples: Samples, rule: str, constants: Constants, dense: bool
) -> PaperModel:
    reals = {name: constants[name] for name in CHOICES}
    settings = PaperSettings(rule=rule, rank=None if dense else int(constants["rank"]), **reals)
    space, successors, keys = corpus.space, samples.successors, corpus.vectors.encoder.directions
    if keys:
        speeds = np.resize(FRAME_SPEEDS, (len(samples), 1))
        successors = space.plus(samples.states, speeds * space.minus(successors, samples.states))
    transitions = samples.states, successors, samples.features
    model = fit_paper(space, corpus.scales, *transitions, corpus.wraps, corpus.period, settings)
    return replace(
        model, travels=samples.travels if samples.travels.any() else None, recentred=tuple(keys)
    )


def _camera_constants(corpus: Corpus, rule: str) -> Constants:
    """The state kernel spans two steps, or as much of the path as the rank can describe."""
    samples = corpus.samples
    steps = np.linalg.norm(
        corpus.space.minus(samples.successors, samples.states) / corpus.scales, axis=1
    )
    width = max(2 * np.median(steps), 0.7 * steps.sum() / FRAME_RANK)
    return {
        "state_bandwidth": float(width)
        / median_distance(corpus.space.embed(samples.states, corpus.scales)),
        "epsilon": 0.2 / min(len(samples), FINAL_SAMPLES),
        "rank": FRAME_RANK,
        **FRAME_RULES[rule],
    }


def _try(corpus: Corpus, fold: Fold, rule: str, constants: Constants) -> Outcome:
    # The dense filter is tuned at low rank too: a dense trial would take minutes.
    return replay(
        _fit(corpus, fold.training, rule, constants, False).belief([corpus.vectors]),
        corpus.space,
        fold,
    )


def tune_markov(
    tuning: Tuning, design: Callable[[], FieldDesign], steps: int, budget: int
) -> list[Candidate]:
    """A candidate for each rule that the config allows."""
    corpus, config = tuning.corpus, tuning.config
    method = "dense" if config.method == "dense" else "low-rank"
    if method == "dense":
        _require_dense_size(corpus)
    folds = [
        replace(fold, training=_completed(corpus, fold.training, design, FOLD_SAMPLES))
        for fold in shortened(tuning.folds, steps)
    ]

    def candidate(rule: str) -> Candidate:
        trials = Scorer(
            replace(tuning, folds=folds),
            _try,
            lambda constants, at: (corpus.frame, folds[at], rule, constants),
        )
        if corpus.vectors.encoder.directions:
            best = with_fixed(_camera_constants(corpus, rule), config.paper)
        else:
            best = descend(trials.beats, STARTS[rule], CHOICES, config.paper, tuning.trials(budget))

        def build() -> tuple[PaperModel, tuple[SensorKernel]]:
            samples = _completed(corpus, corpus.samples, design, FINAL_SAMPLES)
            return _fit(corpus, samples, rule, best, method == "dense"), (corpus.vectors,)

        return Candidate(method, {"rule": rule, **best}, trials.outcomes(best), build)

    usual = ["weighted"] if corpus.vectors.encoder.directions else list(STARTS)
    return [candidate(rule) for rule in (usual if config.rule == "auto" else [config.rule])]

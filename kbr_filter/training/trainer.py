"""From runs to a model: tune each filter on held-out folds, calibrate it, fit it to all data."""

import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from tqdm import tqdm

from kbr_filter.arrays import require_shape
from kbr_filter.data import Layout, Run
from kbr_filter.errors import KbrError, KbrWarning
from kbr_filter.functions import import_function
from kbr_filter.limits import MAX_SAMPLES
from kbr_filter.model.config import Config
from kbr_filter.model.from_map import stated_model
from kbr_filter.model.model import FILTERS, Model
from kbr_filter.parallel import one_blas_thread, require_jobs
from kbr_filter.sensors.kernel import Learner
from kbr_filter.sensors.kinds import find_learners
from kbr_filter.sensors.lidar.grid_map import SavedMap
from kbr_filter.sensors.lidar.kernel import LidarKernel
from kbr_filter.sensors.source import has_own_truth
from kbr_filter.training.fitting.field import design_field
from kbr_filter.training.fitting.motion import fit_motion
from kbr_filter.training.pairs.corpus import build_corpus
from kbr_filter.training.pairs.drives import corrected, correction_of, drives_of
from kbr_filter.training.pairs.encoding import fit_encoder
from kbr_filter.training.pairs.folds import (
    interleaved_folds,
    is_one_pass,
    make_folds,
    spread_and_gap,
)
from kbr_filter.training.pairs.labelling import labelled
from kbr_filter.training.pairs.motion_checks import check_motion
from kbr_filter.training.pairs.own_kernels import kernel_folds
from kbr_filter.training.pairs.screening import channel_summary, screen
from kbr_filter.training.summary.figures import summarise
from kbr_filter.training.tuning.baselines import tune_baselines
from kbr_filter.training.tuning.calibration import calibrate, for_baseline
from kbr_filter.training.tuning.fusion import tune_fused
from kbr_filter.training.tuning.local import tune_local
from kbr_filter.training.tuning.paper import require_dense_size, tune_paper
from kbr_filter.training.tuning.trials import Candidate, Tuning
from kbr_filter.training.tuning.validation import Outcome

VALIDATION_STEPS, QUICK_VALIDATION_STEPS = 7000, 1000
# Held-out steps and trials for the paper's filter: when it is asked for, and as a rival that
# drops out at the first stage that it does not win.
THOROUGH = (3500, 10)
RIVAL_STAGES = ((700, 2), (3500, 1), THOROUGH)
# The paper's filter is ten times slower, so it must win clearly.
RIVAL_MARGIN = 0.85
USUAL_TRIALS = 100


def fit(
    runs: list[Run],
    layout: Layout,
    config: Config | None = None,
    *,
    jobs: int = -1,
    progress: bool = False,
    saved: SavedMap | None = None,
) -> Model:
    """With a `saved` map, the runs' states are those that the scanners find in it."""
    config = config or Config()
    _check(runs, layout, config, jobs)
    with one_blas_thread():
        drawn = None
        if saved:
            teacher = stated_model(saved, layout, runs[0].observations, config)
            runs, drawn = [labelled(run, teacher, saved.name) for run in runs], teacher.lidar
        learners = _learners(runs, layout, config, drawn)
        model = _fit(runs, layout, config, learners, jobs, progress)
        own = model.summary["validation"]["kbr"]
        doubts = [
            each.doubt(own["median"], own["rmse"] / model.summary["spread"]) for each in learners
        ]
        if not any(doubts):
            return model
        trusted = [each for each, doubt in zip(learners, doubts, strict=True) if not doubt]
        plain = _fit(runs, layout, config, trusted, jobs, progress)
    other = plain.summary["validation"]["kbr"]
    # Steps held out of one pass are too easy to compare with.
    if plain.summary["one_pass"] or any(other[name] > own[name] / 2 for name in ("rmse", "median")):
        return model
    for doubt in filter(None, doubts):
        warnings.warn(doubt, KbrWarning, stacklevel=2)
    return plain


def _fit(
    runs: list[Run],
    layout: Layout,
    config: Config,
    learners: Sequence[Learner],
    jobs: int,
    progress: bool,
) -> Model:
    total = 8 + round(USUAL_TRIALS * config.effort)
    with (
        tqdm(
            total=total,
            desc="training",
            # No forecast: the first trial includes compiling, and the search may end early.
            bar_format="{l_bar}{bar}| {n_fmt}/{total_fmt} trials [{elapsed}]",
            disable=not progress,
            leave=False,
            mininterval=0.1 if sys.stderr.isatty() else 10,
        ) as bar,
    ):

        def tick() -> None:
            # A search ends when it stops gaining, so the total is only an estimate.
            bar.total = max(bar.total, bar.n + 2)
            bar.update()

        runs, correction = corrected(runs, layout, learners), correction_of(learners)
        taken = [sensor for learner in learners for sensor in learner.sensors]
        screening = screen(runs, layout, taken)
        encoder = fit_encoder(runs, layout, config.components, taken, screening)
        corpus = build_corpus(runs, layout, encoder, keep_observations=bool(learners))
        if config.method == "dense":
            require_dense_size(corpus)
        steps = VALIDATION_STEPS if config.effort else QUICK_VALIDATION_STEPS
        folds = kernel_folds(learners, corpus, steps) if learners else make_folds(corpus, steps)
        motion = fit_motion(corpus, layout.motion_form, bool(learners) or not has_own_truth(layout))
        # Without a search, starting other processes would take longer than the work.
        tuning = Tuning(corpus, folds, motion, config, jobs if config.effort else 1, tick, learners)
        tuned = _tune_kbr(tuning)
        if not learners and _rewards_blur(tuning, tuned):
            pairs = np.arange(len(corpus.samples)) // 2
            tuning = replace(tuning, folds=interleaved_folds(corpus, steps // 3, pairs, 3))
            tuned = _tune_kbr(tuning)
        candidates = {"kbr": tuned, **tune_baselines(tuning)}
        outcomes = [Outcome.join(candidates[name].outcomes) for name in FILTERS]
        kbr, kernels = tuned.build()
        spread = spread_and_gap(corpus, tuning.folds)[0]
        doubt = correction.doubt if correction else np.zeros(len(corpus.scales))
        calibrations = [
            calibrate(each, corpus.space, corpus.scales, kernels, spread, tuning.is_one_pass, doubt)
            for each in outcomes
        ]
        calibrations[1:] = [
            for_baseline(each, corpus.space, kernels, tuning.is_one_pass)
            for each in calibrations[1:]
        ]
        if config.tolerance:
            calibrations = [replace(each, tolerance=config.tolerance) for each in calibrations]
        summary = summarise(tuning, len(runs), candidates, calibrations)
        summary["channels"] = channel_summary(layout, screening, taken)
        typical = np.median(np.abs(outcomes[0].errors[outcomes[0].scored]), axis=0)
        return Model(
            layout=layout,
            period=corpus.period,
            method=candidates["kbr"].method,
            summary=summary,
            kernels=kernels,
            kbr=kbr,
            baseline=candidates["ekf"].build(),
            calibrations=tuple(
                replace(each, trusted=not (scores["poor"] and corpus.space.has_position))
                for scores, each in zip(summary["validation"].values(), calibrations, strict=True)
            ),
            initial_spread=np.clip(3 * typical, 0.01 * corpus.scales, 0.1 * corpus.scales),
        )


def _rewards_blur(tuning: Tuning, tuned: Candidate) -> bool:
    """Blocks of one pass are new places. They are a fair test only if the sensors reach them."""
    corpus, folds = tuning.corpus, tuning.folds
    median = np.nanmedian(Outcome.join(tuned.outcomes).distances(corpus.space))
    return is_one_pass(corpus, folds) and median > spread_and_gap(corpus, folds)[1]


def _learners(
    runs: list[Run], layout: Layout, config: Config, drawn: LidarKernel | None
) -> Sequence[Learner]:
    """The paper's filters take every sensor as a vector."""
    if config.method not in ("auto", "local"):
        return []
    return find_learners(layout, drives_of(runs, layout), config.scans, config.belief, drawn)


def _tune_kbr(tuning: Tuning) -> Candidate:
    if tuning.learners:
        return tune_fused(tuning)
    corpus, config = tuning.corpus, tuning.config
    design = cache(partial(design_field, tuning))

    def loss(outcomes: list[Outcome]) -> float:
        return Outcome.join(outcomes).loss(corpus.scales)

    def best_paper(among: Tuning, steps: int, budget: int) -> Candidate:
        return min(tune_paper(among, design, steps, budget), key=lambda each: loss(each.outcomes))

    if config.method in ("low-rank", "dense"):
        return best_paper(tuning, *THOROUGH)
    local = tune_local(tuning, design())
    if config.method == "local" or not config.effort:
        return local
    for stage in RIVAL_STAGES:
        rival = best_paper(tuning, *stage)
        pairs = zip(local.outcomes, rival.outcomes, strict=True)
        same_steps = [own.head(len(other.errors)) for own, other in pairs]
        if loss(rival.outcomes) >= RIVAL_MARGIN * loss(same_steps):
            return local
        tuning = replace(tuning, config=replace(config, rule=rival.constants["rule"]))
    return rival


def _check(runs: list[Run], layout: Layout, config: Config, jobs: int) -> None:
    space, rows = layout.space, sum(len(run) for run in runs)
    if not 0 < rows <= MAX_SAMPLES:
        raise KbrError(f"training takes 1 to {MAX_SAMPLES:,} rows, and the logs have {rows:,}")
    require_jobs(jobs)
    for run in runs:
        require_shape(f"{run.name}: states", run.states, None, space.dim)
        require_shape(f"{run.name}: observations", run.observations, None, layout.observation_width)
        motion = np.empty((0, 0)) if run.motion is None else run.motion
        require_shape(f"{run.name}: motion", motion, None, layout.motion_width)
    check_motion(runs, layout)
    if config.dynamics is not None:
        import_function(config.dynamics)

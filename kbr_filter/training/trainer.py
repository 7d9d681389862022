"""From runs to a model. `fit` and `_learn` list the stages."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kbr_filter.base.errors import KbrWarning
from kbr_filter.compiled.ahead import compiling_ahead
from kbr_filter.data.layout import SCAN_KIND, Layout
from kbr_filter.data.maps import AnyMap
from kbr_filter.data.runs import Run
from kbr_filter.model.config import Config
from kbr_filter.model.model import Model
from kbr_filter.parallel.helpers import Helpers
from kbr_filter.parallel.jobs import one_blas_thread, require_jobs, threads_for
from kbr_filter.sensors.kinds import find_learners, needs_own_kernel
from kbr_filter.sensors.learner import Learner
from kbr_filter.sensors.source import has_own_truth
from kbr_filter.training.fitting.motion import fit_motion, with_least_stray
from kbr_filter.training.navigation.choice import may_navigate, navigation_or_other
from kbr_filter.training.navigation.imu import fit_imu, imu_in_words
from kbr_filter.training.pairs.checks import check_runs, require_plant
from kbr_filter.training.pairs.corpus import build_corpus
from kbr_filter.training.pairs.drives import corrected, correction_of, drives_of
from kbr_filter.training.pairs.encoding import fit_vectors
from kbr_filter.training.pairs.folds import (
    interleaved_folds,
    is_one_pass,
    make_folds,
    spread_and_gap,
)
from kbr_filter.training.pairs.labelling import found_in_map
from kbr_filter.training.pairs.own_kernels import kernel_folds
from kbr_filter.training.pairs.screening import channel_summary, screen
from kbr_filter.training.plant.choice import may_be_plant, must_be_plant, plant_or_other
from kbr_filter.training.plant.trainer import Plant
from kbr_filter.training.progress import trial_counter
from kbr_filter.training.summary.figures import block_errors, summarise
from kbr_filter.training.tuning.baselines import for_baselines, tune_baselines
from kbr_filter.training.tuning.calibration import calibrate_all, initial_spread, with_trust
from kbr_filter.training.tuning.methods import tune_kbr
from kbr_filter.training.tuning.trials import Candidate, Tuning
from kbr_filter.training.tuning.validation import Outcome

VALIDATION_STEPS, QUICK_VALIDATION_STEPS = 7000, 1000
# A plant takes this share of the usual trials.
PLANT_EFFORT = 0.03


def helpers_for(config: Config, jobs: int, forks: bool = False) -> Helpers:
    """Without a search, starting other processes would take longer than the work."""
    require_jobs(jobs)
    modules = tune_baselines.__module__, "filterpy.kalman"
    return Helpers(jobs if config.effort else 1, *modules, forks=forks)


def fit(
    runs: list[Run],
    layout: Layout,
    config: Config | None = None,
    *,
    jobs: int = -1,
    progress: bool = False,
    saved: AnyMap | None = None,
) -> Model:
    """With a `saved` map, the runs' states are those that the scanners find in it."""
    config = config or Config()
    require_jobs(jobs)
    later, threads = _needed_later(layout) * (jobs != 1), threads_for(jobs)
    check_runs(runs, layout, config)
    if must_be_plant(layout, config):
        require_plant(layout, config)
        with one_blas_thread(), trial_counter(PLANT_EFFORT, progress) as tick:
            return Plant(runs, layout, config).learn(tick)
    jobs, helpers = jobs if config.effort else 1, helpers_for(config, jobs)
    ahead = compiling_ahead(*later, helpers=helpers)
    with (
        helpers,
        ahead,
        threads,
        one_blas_thread(),
        trial_counter(config.effort, progress) as tick,
    ):
        runs, drawn = found_in_map(runs, layout, saved, config) if saved else (runs, None)
        learners: Sequence[Learner] = []
        if config.uses_own_kernels:
            learners = find_learners(layout, drives_of(runs, layout), config, drawn)
        tuned = partial(_learn, jobs, helpers, tick)
        if not learners and may_navigate(layout, config):
            return navigation_or_other(runs, layout, config, tick, tuned)
        if not learners and may_be_plant(layout, config):
            return plant_or_other(runs, layout, config, tick, partial(tuned, runs, layout))
        learn = partial(tuned, runs, layout, config)
        return _without_complaints(learn(learners), learners, learn)


def _needed_later(layout: Layout) -> list[str]:
    """The rehearsals of what tuning will run."""
    kinds = {sensor.kind for sensor in layout.sensors}
    if layout.sensors and all(each.roles for each in layout.sensors):
        return []
    if not any(kinds):
        return ["gaussians", "tracker"]
    return ["gaussians", *["laser"] * (SCAN_KIND in kinds)]


def _learn(
    jobs: int,
    helpers: Helpers,
    tick: Callable[[], None],
    runs: list[Run],
    layout: Layout,
    config: Config,
    learners: Sequence[Learner] = (),
) -> Model:
    runs = corrected(runs, layout, learners)
    taken = [sensor for learner in learners for sensor in learner.sensors]
    screening = screen(runs, layout, taken)
    vectors = fit_vectors(runs, layout, config.components, taken, screening)
    corpus = build_corpus(runs, layout, vectors, keep_observations=bool(learners))
    steps = VALIDATION_STEPS if config.effort else QUICK_VALIDATION_STEPS
    folds = kernel_folds(learners, corpus, steps) if learners else make_folds(corpus, steps)
    motion = fit_motion(corpus, layout.motion_form, bool(learners) or not has_own_truth(layout))
    motion = with_least_stray(motion, corpus.period) if correction_of(learners) else motion

    tuning = Tuning(corpus, folds, motion, config, jobs, tick, learners, helpers)
    tuning = replace(tuning, has_unused_kernels=not learners and needs_own_kernel(layout))
    if layout.motion_form.is_inertial and learners and learners[-1].reaches_far:
        tuning = replace(tuning, imu=fit_imu(runs, layout, motion, tuning.effort, True, tick))
    fairer: Tuning | None = tuning
    blocks: list[float] = []
    while fairer:
        tuning = fairer
        with helpers.started(tune_baselines, for_baselines(tuning)) as baselines:
            tuned = tune_kbr(tuning)
            blocks = blocks or block_errors(
                Outcome.join((tuned.basis or tuned).outcomes).distances(corpus.space)
            )
            if not (fairer := _fairer(tuning, tuned, steps)):
                (kbr, kernels), (baseline, others) = tuned.build(), baselines()
    candidates = {"kbr": tuned, **others}
    calibrations = calibrate_all(tuning, candidates, kernels)

    summary = summarise(tuning, len(runs), candidates, calibrations)
    summary |= {"channels": channel_summary(layout, screening, taken), "blocks": blocks}
    if imu := getattr(kbr, "imu", None):
        summary["motion"] = imu_in_words(imu)
    return Model(
        layout=layout,
        period=corpus.period,
        method=tuned.method,
        summary=summary,
        kernels=kernels,
        kbr=kbr,
        baseline=baseline,
        calibrations=with_trust(calibrations, summary),
        initial_spread=initial_spread(Outcome.join(tuned.outcomes), corpus.scales),
    )


def _fairer(tuning: Tuning, tuned: Candidate, steps: int) -> Tuning | None:
    """Blocks of one pass are new places. They reward blur unless the sensors reach them."""
    corpus, folds = tuning.corpus, tuning.folds
    if tuning.learners or tuning.is_one_pass:
        return None
    spread, gap = spread_and_gap(corpus, folds)
    median = np.nanmedian(Outcome.join((tuned.basis or tuned).outcomes).distances(corpus.space))
    if not is_one_pass(spread, gap) or median <= gap:
        return None
    pairs = np.arange(len(corpus.samples)) // 2
    return replace(tuning, folds=interleaved_folds(corpus, steps // 3, pairs, 3))


def _without_complaints(
    model: Model, learners: Sequence[Learner], learn: Callable[[Sequence[Learner]], Model]
) -> Model:
    """A sensor whose own kernel failed validation is tried as a vector."""
    own = model.summary["validation"]["kbr"]
    complaints = [
        each.complaint(own["median"], own["rmse"] / model.summary["spread"]) for each in learners
    ]
    if not any(complaints):
        return model
    plain = learn(
        [each for each, complaint in zip(learners, complaints, strict=True) if not complaint]
    )
    other = plain.summary["validation"]["kbr"]
    # Steps held out of one pass are too easy to compare with.
    if plain.summary["one_pass"] or any(other[name] > own[name] / 2 for name in ("rmse", "median")):
        return model
    for complaint in filter(None, complaints):
        warnings.warn(complaint, KbrWarning, stacklevel=2)
    return plain

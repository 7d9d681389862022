"""Folds for sensors that bring their own kernel, each with that kernel fitted to its rest."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.parallel.jobs import in_threads
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.sensors.learner import Learner, Pairs
from kbr_filter.training.pairs.corpus import Corpus, Samples
from kbr_filter.training.pairs.folds import (
    BLOCKS,
    Fold,
    interleaved_folds,
    is_one_pass,
    make_folds,
    spread_and_gap,
)

# If long blocks leave too few steps to score, shorter ones are held out, and then single steps.
SHORT_BLOCKS, ENOUGH_STEPS, ENOUGH_SHARE = 24, 50, 0.1
# A stretch starts from nothing, and its first steps are a search. Those are not scored.
SEARCH_STEPS, SHORTEST_STRETCH = 5, 8
# A stretch goes on across this many steps that see too little of what training saw.
BRIDGED_STEPS = 2
FEWEST_FRAMES = 8
# A camera is slower to fit and to replay than a lidar, so it gets fewer folds and steps.
MOST_STEPS, MOST_FRAME_STEPS, FRAME_BLOCKS = 3000, 1500, 4


def distinct_frames(learners: Sequence[Learner], observations: Any) -> Array | None:
    found = [rows for each in learners if (rows := each.distinct(observations)) is not None]
    if not found:
        return None
    # A belief moves between frames, so it needs two even if they look the same.
    return np.union1d(np.concatenate(found), [0, len(observations) - 1])


def fit_kernels(
    learners: Sequence[Learner], corpus: Corpus, samples: Samples
) -> tuple[tuple[SensorKernel, ...], Array | None]:
    """The kernels, and the rows among the samples that they keep a frame for, if any does."""
    observations = corpus.steps.observations[samples.row]
    kept = distinct_frames(learners, observations)
    rows = np.arange(len(samples)) if kept is None else kept
    pairs = Pairs(samples.states, observations, corpus.steps.stretch[samples.row], rows)
    return tuple(learner.fit(pairs) for learner in learners), kept


def _fitted(learners: Sequence[Learner], corpus: Corpus, fold: Fold) -> Fold:
    kernels, kept = fit_kernels(learners, corpus, fold.training)
    return replace(fold, kernels=kernels, kept=kept)


def _unswayed(learners: Sequence[Learner], fold: Fold) -> Fold:
    pairs = zip(learners, fold.kernels, strict=True)
    return replace(fold, kernels=tuple(learner.unswayed(kernel) for learner, kernel in pairs))


def _covered(learners: Sequence[Learner], fold: Fold) -> Array:
    """Whether each step is covered. One that does not show takes after the step before."""
    steps, covered, held = fold.held_out, np.zeros(len(fold.held_out), bool), False
    for row, has_truth in enumerate(steps.has_truth):
        verdicts = [
            learner.covers(kernel, steps.states[row], reading)
            for learner, kernel in zip(learners, fold.kernels, strict=True)
            if has_truth
            and not kernel.is_direct
            and (reading := kernel.read(steps.observations[row], None)) is not None
        ]
        covered[row] = held = any(verdicts) if verdicts else held
    return covered


def _on_covered_steps(learners: Sequence[Learner], fold: Fold) -> Fold:
    rows = np.flatnonzero(_covered(learners, fold))
    breaks = (np.diff(rows) > BRIDGED_STEPS + 1) | (np.diff(fold.held_out.stretch[rows]) != 0)
    stretches = [
        np.arange(part[0], part[-1] + 1)
        for part in np.split(rows, np.flatnonzero(breaks) + 1)
        if len(part) >= SHORTEST_STRETCH
    ]
    if not stretches:
        return replace(fold, scored=np.zeros(len(fold.held_out), bool)).head(2)
    steps = fold.held_out[np.concatenate(stretches)]
    steps.stretch[:] = np.repeat(np.arange(len(stretches)), list(map(len, stretches)))
    is_settled = np.concatenate([each - each[0] >= SEARCH_STEPS for each in stretches])
    return replace(fold, held_out=steps, scored=is_settled & steps.has_truth)


def kernel_folds(learners: Sequence[Learner], corpus: Corpus, steps: int) -> list[Fold]:
    """They hold out only stretches that see what the rest saw; nothing could place the others."""
    distinct = distinct_frames(learners, corpus.steps.observations[corpus.samples.row])
    steps = min(steps, MOST_STEPS if distinct is None else MOST_FRAME_STEPS)
    counts: tuple[int, ...] = BLOCKS, SHORT_BLOCKS
    if not learners[-1].reaches_far:
        sizes = spread_and_gap(corpus, make_folds(corpus, len(corpus.steps)))
        counts = () if is_one_pass(*sizes) else (FRAME_BLOCKS,)
    is_pointed = distinct is not None and learners[-1].reaches_far
    most = min(each.tuning_samples(corpus.samples.states) for each in learners)
    # A camera's learner keeps what one fold has found for the next.
    each_of: Callable[..., Iterable[Fold]] = in_threads if distinct is None else map

    def covered(fold: Fold) -> Fold:
        return _on_covered_steps(learners, _fitted(learners, corpus, fold))

    for blocks in counts:
        whole = make_folds(corpus, steps, blocks, most)
        folds = list(each_of(covered, whole))
        held = sum(len(each.held_out) for each in whole)
        # Single steps flatter a camera's points so much that a few in blocks tell more.
        fewest = min(ENOUGH_STEPS, held / 3) if is_pointed else ENOUGH_STEPS
        if sum(each.scored.sum() for each in folds) >= max(fewest, ENOUGH_SHARE * held):
            return [_unswayed(learners, each) for each in folds]
        # A large site's maps would otherwise be held beside the next ones.
        del folds
    rows = np.arange(len(corpus.samples))
    groups = (
        rows
        if distinct is None or len(distinct) < FEWEST_FRAMES
        else np.searchsorted(distinct, rows)
    )
    folds = interleaved_folds(corpus, steps // 2, groups, 2, most)
    return [_fitted(learners, corpus, each) for each in folds]

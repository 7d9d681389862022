"""Folds for sensors that bring their own kernel, each with that kernel fitted to its rest."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.sensors.kernel import Learner, SensorKernel
from kbr_filter.training.corpus import Corpus, Samples
from kbr_filter.training.folds import BLOCKS, Fold, make_folds

# If long blocks leave too few steps to score, as on one pass, shorter ones are held out.
SHORT_BLOCKS, ENOUGH_STEPS, ENOUGH_SHARE = 24, 50, 0.1
# A stretch starts from nothing, and its first steps are a search. Those are not scored.
SEARCH_STEPS, SHORTEST_STRETCH = 5, 8
# A stretch goes on across this many steps that see too little of what training saw.
BRIDGED_STEPS = 2


def fit_kernels(
    learners: Sequence[Learner], corpus: Corpus, samples: Samples
) -> tuple[SensorKernel, ...]:
    observations = corpus.steps.observations[samples.row]
    return tuple(learner.fit(samples.states, observations) for learner in learners)


def _covered(learners: Sequence[Learner], fold: Fold) -> Array:
    """Whether each step is covered. One that does not show takes after the step before."""
    steps, covered, held = fold.held_out, np.zeros(len(fold.held_out), bool), False
    for row, has_truth in enumerate(steps.has_truth):
        answers = [
            learner.covers(kernel, steps.states[row], reading)
            for learner, kernel in zip(learners, fold.kernels, strict=True)
            if has_truth and (reading := kernel.read(steps.observations[row])) is not None
        ]
        covered[row] = held = any(answers) if answers else held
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
    for blocks in (BLOCKS, SHORT_BLOCKS):
        whole = [
            replace(fold, kernels=fit_kernels(learners, corpus, fold.training))
            for fold in make_folds(corpus, steps, blocks)
        ]
        folds = [_on_covered_steps(learners, fold) for fold in whole]
        scored, held = (
            sum(each.scored.sum() for each in folds),
            sum(len(each.held_out) for each in whole),
        )
        if scored >= max(ENOUGH_STEPS, ENOUGH_SHARE * held):
            break
    return folds if scored >= SHORTEST_STRETCH else whole

"""Picks the KBR filter: the local one, the rule on drawn pairs, or the section 4.3 filter."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from kbr_filter.base.errors import KbrWarning
from kbr_filter.training.fitting.field import FieldDesign, design_field
from kbr_filter.training.tuning.drawn import tune_drawn
from kbr_filter.training.tuning.fusion import tune_fused
from kbr_filter.training.tuning.local import PROMISING, tune_local
from kbr_filter.training.tuning.markov import tune_markov
from kbr_filter.training.tuning.trials import Candidate, Tuning

# Held-out steps and trials for the paper's rule: at a glance, and in earnest.
GLANCE, THOROUGH = (500, 1), (3500, 10)
PEEKS = 2
# Drawn pairs cost a millisecond a step, and have little to tune.
DRAWN = (2000, 6)
# The paper's rule is ten times slower, so it must win clearly.
RIVAL_MARGIN = 0.85
# A log is beyond the section 4.3 filter if even an untuned local one has this share of its loss.
BEYOND = 0.6

Design = Callable[[], FieldDesign]


def _local(tuning: Tuning, design: Design) -> Candidate:
    return tune_fused(tuning) if tuning.learners else tune_local(tuning, design())


def _markov(tuning: Tuning, design: Design, steps: int, budget: int) -> Candidate:
    return min(tune_markov(tuning, design, steps, budget), key=tuning.loss)


def _wins(tuning: Tuning, rival: Candidate, holder: Candidate, margin: float = 1.0) -> bool:
    return tuning.loss(rival, like=holder) < margin * tuning.loss(holder, like=rival)


def _markov_rival(tuning: Tuning, design: Design, holder: Candidate, margin: float) -> Candidate:
    """The section 4.3 filter if it wins, at a glance and in earnest. It takes vectors alone."""
    if tuning.learners:
        return holder
    # Each fold needs a fit of its own, and on most logs one shows enough.
    wins = 0
    for fold, outcome in list(zip(tuning.folds, holder.outcomes, strict=True))[:PEEKS]:
        one, own = replace(tuning, folds=[fold]), replace(holder, outcomes=[outcome])
        wins += _wins(one, own, rival := _markov(one, design, *GLANCE))
        if wins == PEEKS or _wins(one, own, rival, 1 / PROMISING):
            return holder
    for stage in (GLANCE, THOROUGH):
        if not _wins(tuning, rival := _markov(tuning, design, *stage), holder, margin):
            return holder
        tuning = replace(tuning, config=replace(tuning.config, rule=rival.constants["rule"]))
    return replace(rival, method="paper", constants={"form": "section 4.3", **rival.constants})


def _wins_clearly(tuning: Tuning, rival: Candidate, holder: Candidate) -> bool:
    """The mean hangs on the few steps of a search, so the median must agree."""
    own, other = tuning.loss(rival, holder, np.median), tuning.loss(holder, rival, np.median)
    return own < RIVAL_MARGIN * other and _wins(tuning, rival, holder, RIVAL_MARGIN)


def _paper_rival(tuning: Tuning, design: Design, local: Candidate) -> Candidate:
    """On Gaussians the rule only comes near their own update, so it is tried on samples alone."""
    if local.constants["belief"] == "samples" and all(
        _wins_clearly(tuning, drawn := tune_drawn(tuning, local, *stage), local)
        for stage in (GLANCE, DRAWN)
    ):
        return _markov_rival(tuning, design, drawn, 1.0)
    # As with the samples, a filter that takes only the distance from odometry is no rival.
    if tuning.corpus.has_odometry:
        return local
    return _markov_rival(tuning, design, local, RIVAL_MARGIN)


def _warn_if_beyond(tuning: Tuning, design: Design, markov: Candidate) -> None:
    """A sensor that has a kernel of its own is a vector here, so no trial shows what it can do."""
    if tuning.has_unused_kernels:
        cause = "it takes a scan or a frame as a plain vector, and stays on the training path"
    else:
        quick = replace(tuning, config=replace(tuning.config, effort=0))
        if not _wins(tuning, local := tune_local(quick, design()), markov, BEYOND):
            return
        times = tuning.loss(markov, like=local) / tuning.loss(local, like=markov)
        cause = f"it stays on the training path, and its error is {times:.1f} times the default's"
    text = f"these logs are beyond the {markov.method} filter: {cause}; use --method paper"
    warnings.warn(text, KbrWarning, stacklevel=2)


def tune_kbr(tuning: Tuning) -> Candidate:
    method, design = tuning.config.method, cache(partial(design_field, tuning))
    if method in ("low-rank", "dense"):
        _warn_if_beyond(tuning, design, markov := _markov(tuning, design, *THOROUGH))
        return markov
    local = _local(tuning, design)
    if method == "paper":
        return _markov_rival(tuning, design, tune_drawn(tuning, local, *DRAWN), 1.0)
    has_rivals = method == "auto" and tuning.config.effort and not tuning.is_costly
    return _paper_rival(tuning, design, local) if has_rivals else local

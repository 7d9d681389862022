"""Picks the local filter's form and constants, for vector sensors."""

from functools import partial

from kbr_filter.filters.beliefs.particles import MAX_DIMENSION
from kbr_filter.model.config import BELIEFS
from kbr_filter.training.fitting.field import FieldDesign
from kbr_filter.training.tuning.assembly import TRACKER_START, Assembler
from kbr_filter.training.tuning.descent import Constants, descend, with_fixed
from kbr_filter.training.tuning.trials import Candidate, Scorer, Tuning

SAMPLE_CHOICES = {
    "inertia": [0.0, 1.0, 3.0, 10.0, 30.0],
    "drift": [2.0**step for step in range(-4, 7)],
    "bandwidth": [0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0, 5.6, 8.0, 12.0],
    "detail": [0.0, 0.5, 1.0],
}
RULE_CHOICES = {
    "ridge": [1e-3, 0.01, 0.1, 1.0],
    **{name: SAMPLE_CHOICES[name] for name in ("bandwidth", "detail")},
}
TRACKER_CHOICES = {
    "caution": [0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0],
    "agility": [1 / 27, 1 / 9, 1 / 3, 1.0, 3.0, 9.0, 27.0],
    "temper": [0.03, 0.1, 0.3, 1.0],
    "spread": [0.5, 1.0, 2.0, 4.0],
}
CLOUD_CHOICES = {
    "temper": [0.02, 0.04, 0.08, 0.16, 0.33, 0.6, 1.0],
    "agility": [0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0],
    "floor": [1e-6, 1e-4, 1e-3, 1e-2],
}
SAMPLE_START = {
    "inertia": 3.0,
    "drift": 2.0,
    "bandwidth": 1.4,
    "detail": 0.0,
    "ridge": 0.0,
    "active": 128.0,
}
CLOUD_START = {"agility": 2.0, "temper": 0.08, "floor": 1e-3, "particles": 5000.0}
# The cloud is slow, and helps only with errors beyond this share of the area's size.
AMBIGUOUS = 0.05
# Such errors hang on a few wrong turns: another seed moves the loss by about this share, so a
# smaller gain means nothing.
AMBIGUOUS_NOISE = 0.1
# The share of the loss that a slower form of the filter must gain to be chosen.
WORTH_THE_TIME = 0.03
# It is tuned if it starts with less than so many times the loss.
PROMISING = 1.4
# The rule is the default unless it has over so many times the loss of the update that it replaces.
RULE_MARGIN = 1.03
# With a ridge of 2, it acts as its limit does with a kernel that is so many times narrower.
SHARPENED = 1.1


def tune_local(tuning: Tuning, design: FieldDesign) -> Candidate:
    assembler = Assembler(tuning, design)
    scorers = {belief: assembler.scorer(belief) for belief in BELIEFS}
    belief, best = _choose(tuning, scorers)
    used = {name: value for name, value in best.items() if belief != "cloud" or name in CLOUD_START}
    constants = {"belief": belief, **design.chosen, **used}
    build, on_folds = (
        partial(assembler.build, belief, best),
        partial(assembler.on_folds, belief, best),
    )
    return Candidate("local", constants, scorers[belief].outcomes(best), build, on_folds)


def _tune_samples(tuning: Tuning, scorer: Scorer) -> tuple[Constants, Constants]:
    """The constants for the other beliefs to beat, and the best of those that apply the rule."""
    fixed = tuning.config.local
    best = descend(scorer.beats, SAMPLE_START, SAMPLE_CHOICES, fixed, tuning.trials(22))
    if "ridge" in fixed:
        return best, best
    start = best | {"ridge": 0.1, "bandwidth": 2 * best["bandwidth"]}
    ruled = descend(scorer.beats, start, RULE_CHOICES, fixed, tuning.trials(7))
    if tuning.trials(7) and scorer.beats(ruled, best, 1 - WORTH_THE_TIME):
        return ruled, ruled
    return best, with_fixed(
        best | {"ridge": 2.0, "bandwidth": SHARPENED * best["bandwidth"]}, fixed
    )


def _choose(tuning: Tuning, scorers: dict[str, Scorer]) -> tuple[str, Constants]:
    """The best belief and its constants, trying the beliefs from the quickest to the slowest."""
    space, fixed, wanted = tuning.corpus.space, tuning.config.local, tuning.config.belief
    on_samples, ruled = _tune_samples(tuning, scorers["samples"])
    belief, best = "samples", on_samples
    # The belief over samples takes only the distance from odometry, and stays on the path.
    # So while the choice is open, another has nothing to beat.
    is_open = wanted != "samples" and (wanted != "auto" or tuning.corpus.has_odometry)
    may_be_cloud = space.dim <= MAX_DIMENSION and tuning.config.method != "paper"
    for rival, start, choices in (
        ("tracker", on_samples | TRACKER_START, TRACKER_CHOICES),
        ("cloud", on_samples | CLOUD_START, CLOUD_CHOICES),
    ):
        scorer, holder, start = scorers[rival], scorers[belief], with_fixed(start, fixed)
        if wanted not in (rival, "auto"):
            continue
        if (wanted, rival) == ("auto", "cloud") and not (
            may_be_cloud and tuning.config.effort and holder.loss(best) > AMBIGUOUS
        ):
            continue
        if is_open or scorer.beats(start, best, PROMISING, holder):
            search = partial(descend, scorer.beats, start, choices, fixed, tuning.trials(10))
            # With so wide a margin most races end at the first fold, so spare cores take trials.
            is_ambiguous = scorer.loss(start, folds=2) > AMBIGUOUS
            tuned = search(AMBIGUOUS_NOISE, scorer.foresee) if is_ambiguous else search()
            if is_open or scorer.beats(tuned, best, 1 - WORTH_THE_TIME, holder):
                belief, best, is_open = rival, tuned, False
    if belief == "tracker":
        ruled = best | {"ruled": 1.0}
    if belief != "cloud" and tuning.config.method == "auto" and ruled != best:
        best = ruled if scorers[belief].beats(ruled, best, RULE_MARGIN) else best
    return belief, best

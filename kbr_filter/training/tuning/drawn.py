"""Tunes the rule on drawn pairs, which takes the place of a tuned local filter's own update."""

from dataclasses import replace
from typing import Any

from kbr_filter.filters.beliefs.gaussians import GaussianModel
from kbr_filter.filters.paper.pairs import ON_GAUSSIANS, ON_SAMPLES, Rule
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.training.tuning.descent import Constants, descend
from kbr_filter.training.tuning.trials import Candidate, Scorer, Tuning
from kbr_filter.training.tuning.validation import try_filter

CHOICES = {
    "delta": [10.0**power for power in range(-7, 2)],
    "width": [0.7, 1.0, 1.5, 2.0, 3.0, 4.5, 7.0, 10.0],
}
# The paper's own formula is kept unless the weighted one has less than this share of its loss.
CLEARLY_BETTER = 0.67


def _with_rule(model: Any, formula: str, constants: Constants) -> Any:
    return replace(model, rule=Rule.of(formula, constants))


def tune_drawn(tuning: Tuning, local: Candidate, steps: int, budget: int) -> Candidate:
    """On about so many held-out `steps`."""
    tuning, filters, fixed = tuning.shortened(steps), local.on_folds(), tuning.config.paper
    is_gaussian = isinstance(filters[0][0], GaussianModel)
    # Held-out steps flatter a camera's frames, and would mistune the rule on them.
    is_flattered = bool(tuning.learners) and not is_gaussian

    def tuned(formula: str) -> Candidate:
        def call(constants: Constants, at: int) -> tuple[Any, ...]:
            model, vectors = filters[at]
            return _with_rule(model, formula, constants), vectors, tuning.folds[at]

        scorer = Scorer(tuning, try_filter, call)
        start = (ON_GAUSSIANS if is_gaussian else ON_SAMPLES)[formula]
        trials = 0 if is_flattered else tuning.trials(budget)
        best = descend(scorer.beats, start, CHOICES, fixed, trials)

        def build() -> tuple[Any, tuple[SensorKernel, ...]]:
            model, every = local.build()
            return _with_rule(model, formula, best), every

        shown = {"form": "drawn pairs", "rule": formula, **best, **local.constants}
        return Candidate("paper", shown, scorer.outcomes(best), build, basis=local)

    if tuning.config.rule != "auto" or is_flattered:
        return tuned("weighted" if tuning.config.rule == "auto" else tuning.config.rule)
    own = tuned("paper")
    if tuning.loss(own) * CLEARLY_BETTER < tuning.loss(local, like=own):
        return own
    other = tuned("weighted")
    return other if tuning.loss(other) < CLEARLY_BETTER * tuning.loss(own) else own

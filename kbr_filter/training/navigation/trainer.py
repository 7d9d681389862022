"""From runs to a model that navigates. `learn_navigation` lists the stages."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from kbr_filter.data.layout import Layout
from kbr_filter.data.runs import Run
from kbr_filter.filters.calibration import Calibration
from kbr_filter.filters.navigation.aided import Aided
from kbr_filter.filters.navigation.belief import Trust
from kbr_filter.filters.navigation.model import NavigationModel
from kbr_filter.filters.paper.factorised import rule_on_errors
from kbr_filter.model.config import Config
from kbr_filter.model.from_map import SHOWN_PLACES
from kbr_filter.model.model import FILTERS, Model
from kbr_filter.sensors.direct.fitting import fit_direct
from kbr_filter.sensors.direct.learner import in_words
from kbr_filter.sensors.direct.path import Path
from kbr_filter.sensors.direct.readings import Fitted
from kbr_filter.sensors.direct.ridge import FOLDS
from kbr_filter.sensors.kinds import no_vectors
from kbr_filter.training.fitting.motion import fit_motion, with_least_stray
from kbr_filter.training.navigation.imu import fit_imu, imu_in_words
from kbr_filter.training.navigation.validation import (
    Replayer,
    Stretch,
    calibrated,
    first_spread,
    stretches_of,
)
from kbr_filter.training.pairs.corpus import build_corpus
from kbr_filter.training.pairs.drives import drives_of
from kbr_filter.training.summary.figures import block_errors, forecast_of, scores_of
from kbr_filter.training.tuning.local import RULE_MARGIN, WORTH_THE_TIME

AGILITIES = 1 / 9, 1 / 3, 3.0, 9.0
# The three filters are compared on so many steps.
COMPARED_STEPS = 400

Loss = Callable[[NavigationModel, list[Fitted]], float]


def _chosen_sensors(loss: Loss, model: NavigationModel, ways: list[list[Fitted]]) -> list[Fitted]:
    """Each in one of its ways or in all. One that does harm is left out, unless it alone places."""
    groups = list(ways)
    for at, own in enumerate(ways):
        if len(own) > 1:
            others = [each for group in groups[:at] + groups[at + 1 :] for each in group]
            options = [own, *([each] for each in own)]
            groups[at] = options[np.argmin([loss(model, others + each) for each in options])]
    chosen = [each for group in groups for each in group]
    for one in chosen[::-1]:
        rest = [each for each in chosen if each is not one]
        is_placed = any(each.kernels[-1].locates for each in rest) or not one.kernels[-1].locates
        if rest and is_placed and loss(model, rest) < (1 - WORTH_THE_TIME) * loss(model, chosen):
            chosen = rest
    return chosen


def _with_agility(loss: Loss, model: NavigationModel, sensors: list[Fitted]) -> NavigationModel:
    others = (replace(model, motion=model.motion.with_agility(each)) for each in AGILITIES)
    least, best = min(((loss(each, sensors), each) for each in others), key=lambda pair: pair[0])
    return best if least < (1 - WORTH_THE_TIME) * loss(model, sensors) else model


def _with_rule(
    loss: Loss, model: NavigationModel, sensors: list[Fitted], config: Config
) -> NavigationModel:
    longest = max(len(each.errors) for each in sensors)
    padded = [np.pad(each.errors, ((0, longest - len(each.errors)), (0, 0))) for each in sensors]
    ruled = replace(
        model, rule=rule_on_errors(config.rule, config.paper, np.nan_to_num(np.hstack(padded)))
    )
    if config.method != "auto":
        return ruled if config.method == "paper" else model
    return ruled if loss(ruled, sensors) <= RULE_MARGIN * loss(model, sensors) else model


def _compared(
    layout: Layout,
    stretches: list[Stretch],
    model: NavigationModel,
    sensors: list[Fitted],
    calibration: Calibration,
) -> dict[str, Any]:
    """In the middle of the longest log, from its true pose."""
    # Only training waits for filterpy's import.
    from kbr_filter.filters.baselines.aided import AIDED

    longest = max(stretches, key=lambda each: len(each.run))
    known = np.flatnonzero(np.isfinite(longest.states[:, 0]))
    first = known[max(len(known) - COMPARED_STEPS, 0) // 2]
    replayer = Replayer(layout, [longest.part(slice(first, first + COMPARED_STEPS))])
    kinds: dict[str, type[Aided]] = {"kbr": Aided}
    return {
        name: scores_of(
            replayer.outcome(model, sensors, kind, True), calibration, model.space, False
        )
        for name, kind in (kinds | AIDED).items()
    }


def learn_navigation(
    runs: list[Run], layout: Layout, config: Config, tick: Callable[[], None]
) -> Model | None:
    """None if no sensor can be read in this way."""
    vectors, space, drives = no_vectors(layout), layout.space.canonical, drives_of(runs, layout)
    corpus, path = build_corpus(runs, layout, vectors, keep_observations=True), Path(space, drives)
    ways = [
        own for at in range(len(layout.sensors)) if (own := fit_direct(layout, at, drives, path))
    ]
    if not ways:
        return None
    motion, imu = fit_motion(corpus, layout.motion_form, False), None
    if layout.motion_form.is_inertial:
        is_placed = any(each[-1].kernels[-1].locates for each in ways)
        imu = fit_imu(runs, layout, motion, config.effort, is_placed, tick)
    states = corpus.samples.states[:: len(corpus.samples) // SHOWN_PLACES + 1]
    places = states[:, space.position]
    middle = np.linalg.norm(places - places.mean(axis=0), axis=1).argmin()
    model = NavigationModel(motion, imu, np.roll(states, -middle, axis=0), None, Trust())
    replayer = Replayer(layout, stretches := stretches_of(runs, layout, path.folds))

    def loss(trial: NavigationModel, sensors: list[Fitted]) -> float:
        tick()
        outcome = replayer.outcome(trial, sensors)
        return float(outcome.distances(space)[outcome.scored].mean())

    sensors = _chosen_sensors(loss, model, ways)
    if imu is None and config.effort:
        model = _with_agility(loss, model, sensors)
    model = replace(model, motion=with_least_stray(model.motion, corpus.period))
    model, kernels = (
        _with_rule(loss, model, sensors, config),
        [each.kernels[-1] for each in sensors],
    )
    whole = replayer.outcome(model, sensors)
    calibration = calibrated(whole, space, kernels, config.tolerance)
    unused = [
        each.name
        for at, each in enumerate(layout.sensors)
        if all(own.sensor != at for own in kernels)
    ]
    method = "paper" if config.method == "paper" else "local"
    summary = {
        "method": method,
        "runs": len(runs),
        "samples": len(corpus.samples),
        "period": corpus.period,
        "features": 0,
        "notes": [in_words(layout, each) for each in kernels],
        "channels": {"held-out steps were no better with it": ", ".join(unused)} if unused else {},
        "motion": imu and imu_in_words(imu),
        "spread": float(np.linalg.norm(places.std(axis=0))),
        "blocks": block_errors(whole.distances(space)[whole.scored]),
        "folds": FOLDS,
        "from_truth": True,
        "validation": _compared(layout, stretches, model, sensors, calibration),
        "forecast": forecast_of(whole, calibration, space, np.zeros(1)),
        "constants": {"kbr": {"belief": "navigation"}, "baselines": {"belief": "navigation"}},
    }
    return Model(
        layout=layout,
        period=corpus.period,
        method=method,
        summary=summary,
        kernels=(vectors, *kernels),
        kbr=model,
        baseline=None,
        calibrations=(calibration,) * len(FILTERS),
        initial_spread=first_spread(space, kernels),
    )

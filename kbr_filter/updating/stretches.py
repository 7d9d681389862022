"""The stretches of later drives whose states can be trusted, and blocks of them to hold out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.measurements import Observations
from kbr_filter.data.runs import Run
from kbr_filter.logs.delays import earlier
from kbr_filter.model.model import Model
from kbr_filter.sensors.source import step_delay
from kbr_filter.training.pairs.corpus import MIN_SAMPLES, true_states
from kbr_filter.training.pairs.drives import whole_drive
from kbr_filter.training.pairs.labelling import found_states, require_found

MODEL = "the model"
# A stretch goes on across so many steps without a state, and has at least so many steps.
BRIDGED_STEPS, SHORTEST_STRETCH = 5, 5
FEWEST_STEPS = 2 * MIN_SAMPLES
# Every fifth block is held out. A block has a share of the steps, within these bounds.
EVERY, BLOCK_SHARE, BLOCK_STEPS = 5, 0.05, (4, 100)


class Split(NamedTuple):
    learned: list[Run]
    held: list[Run]


def _require_agreement(model: Model, run: Run, found: Array) -> None:
    space = model.layout.space
    both = run.has_truth & np.isfinite(found[:, 0])
    offsets = space.minus(run.states[both], found[both])[:, space.error_axes]
    if not run.has_truth.any():
        raise KbrError(f"{run.name}: no step has a true state; leave out --state")
    if both.any() and (apart := np.median(np.linalg.norm(offsets, axis=1))) > 2 * (
        model.calibrations[0].tolerance
    ):
        raise KbrError(
            f"{run.name}: the truth is {apart:.2g} from where the model finds the robot, so it is "
            "in another frame or on another clock; leave out --state"
        )


def _labelled(model: Model, run: Run, has_truth: bool) -> Run:
    layout, (found, reason) = model.layout, found_states(run, model)
    if has_truth:
        _require_agreement(model, run, found)
    states = run.states if has_truth else found
    if model.maps:
        truth = true_states([run], layout) if has_truth else None
        states = model.maps[-1].located(whole_drive([run.at(found)], layout), truth)
        states = states[:, np.argsort(layout.space.canonical_order)]
    if model.maps or not has_truth:
        require_found(run.at(states), MODEL, reason)
    return earlier(run.at(states), layout, step_delay(layout))


def _widened(run: Run, width: int) -> Run:
    """Some logs may place their scanners, and others not."""
    if not (missing := width - run.observations.shape[1]):
        return run
    own = Observations.join([run.observations])
    channels = np.pad(own.channels, [(0, 0), (0, missing)], constant_values=np.nan)
    observations = Observations(channels, own.measurements)
    return Run(run.states, observations, t=run.t, motion=run.motion, name=run.name)


def _split(run: Run, rows: Array, bridged: int) -> list[Run]:
    parts = np.split(rows, np.flatnonzero(np.diff(rows) > bridged + 1) + 1)
    return [run[part[0] : part[-1] + 1] for part in parts if len(part)]


def trusted_stretches(model: Model, runs: Sequence[Run], has_truth: bool) -> list[Run]:
    """Each has states on nearly all of its steps."""
    width = max(run.observations.shape[1] for run in runs)
    labelled = (_labelled(model, _widened(run, width), has_truth) for run in runs)
    parts = (_split(each, np.flatnonzero(each.has_truth), BRIDGED_STEPS) for each in labelled)
    stretches = [each for own in parts for each in own if len(each) >= SHORTEST_STRETCH]
    if (steps := sum(int(each.has_truth.sum()) for each in stretches)) < FEWEST_STEPS:
        raise KbrError(f"only {steps} steps can be trusted, and an update needs {FEWEST_STEPS}")
    return stretches


def _parted(stretches: Sequence[Run], is_held: Array) -> Split:
    masks = np.split(is_held, np.cumsum([len(each) for each in stretches])[:-1])
    rest, held = (
        [
            part
            for run, own in zip(stretches, masks, strict=True)
            for part in _split(run, np.flatnonzero(own == wanted), 0)
        ]
        for wanted in (False, True)
    )
    return Split(rest, held)


def in_blocks(stretches: Sequence[Run]) -> list[Split]:
    """What is held out lies between what is learned, so it shows what that gains."""
    steps = sum(map(len, stretches))
    size = int(np.clip(BLOCK_SHARE * steps, *BLOCK_STEPS))
    return [_parted(stretches, np.arange(steps) // size % EVERY == EVERY // 2)]


def in_halves(stretches: Sequence[Run]) -> list[Split]:
    """Each half stands for another drive to the other, so it shows what learning harms."""
    steps = sum(map(len, stretches))
    first, second = _parted(stretches, np.arange(steps) >= steps // 2)
    return [Split(first, second), Split(second, first)]

"""Gives runs the states that a model finds in them, in place of ground truth."""

import warnings
from collections import Counter

import numpy as np
from scipy import ndimage

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.data.layout import Layout
from kbr_filter.data.maps import AnyMap
from kbr_filter.data.runs import Run
from kbr_filter.filters.status import LOST, OK
from kbr_filter.model.config import Config
from kbr_filter.model.from_map import stated_model
from kbr_filter.model.model import Model
from kbr_filter.sensors.map_kernel import MapKernel

# A log is of another place if the model finds less than this share of it; and a larger share that
# it does not find is worth a warning.
LEAST_FOUND, NOTABLE_LOSS = 0.2, 0.1
# A filter says lost up to so many steps late.
DOUBTED_STEPS = 4


def found_states(run: Run, model: Model) -> tuple[Array, str]:
    """The smoothed states, with gaps where the model is lost, and the commonest reason for that."""
    estimates = model.filter().smooth(run)
    is_lost = np.array([each.status == LOST for each in estimates])
    is_lost |= not any(each.status == OK for each in estimates)
    reasons = Counter(each.reason for each in estimates if each.status != OK).most_common(1)
    ahead = np.arange(-DOUBTED_STEPS, DOUBTED_STEPS + 1) <= 0
    is_doubted = ndimage.binary_dilation(is_lost, ahead)
    states = np.where(is_doubted[:, None], np.nan, [each.mean for each in estimates])
    return states, reasons[0][0] if reasons else ""


def require_found(run: Run, teacher: str, reason: str) -> None:
    """Refuse a run in which the model, called `teacher`, found too few states."""
    lost = 1 - run.has_truth.mean()
    text = f"{run.name}: the robot is lost in {teacher} on {lost:.0%} of the steps"
    text += f" ({reason})" * bool(reason)
    if lost > 1 - LEAST_FOUND:
        raise KbrError(
            f"{text}; check that they are of one place, and that the sensors' mounts and angles "
            "are right"
        )
    if lost > NOTABLE_LOSS:
        warnings.warn(f"{text}, which are not learned", KbrWarning, stacklevel=2)


def labelled(run: Run, model: Model, teacher: str) -> Run:
    states, reason = found_states(run, model)
    require_found(run := run.at(states), teacher, reason)
    return run


def found_in_map(
    runs: list[Run], layout: Layout, saved: AnyMap, config: Config
) -> tuple[list[Run], MapKernel | None]:
    """The runs at the poses that their scanners find, and the kernel that found them."""
    teacher = stated_model(saved, layout, runs[0].observations, config)
    return [labelled(run, teacher, saved.name) for run in runs], teacher.maps[0]

"""Gives runs the states that a model finds in them, in place of ground truth."""

import warnings

import numpy as np

from kbr_filter.data import Layout, Run
from kbr_filter.errors import KbrError, KbrWarning
from kbr_filter.filters.status import LOST, OK
from kbr_filter.model.config import Config
from kbr_filter.model.from_map import stated_model
from kbr_filter.model.model import Model
from kbr_filter.sensors.lidar.grid_map import SavedMap
from kbr_filter.sensors.lidar.kernel import LidarKernel

# A log is of another place if the model finds less than this share of it; and a larger share that
# it does not find is worth a warning.
LEAST_FOUND, NOTABLE_LOSS = 0.2, 0.1


def labelled(run: Run, model: Model, teacher: str) -> Run:
    """The run at its smoothed states, with gaps where the model, called `teacher`, is lost."""
    estimates = model.filter().smooth(run)
    status = np.array([each.status for each in estimates])
    states = np.where((status == LOST)[:, None], np.nan, [each.mean for each in estimates])
    lost = np.mean(status == LOST)
    if lost > 1 - LEAST_FOUND or OK not in status:
        raise KbrError(
            f"{run.name}: the robot is lost in {teacher} on {lost:.0%} of the steps; check that "
            "they are of one place, and that the scanner's mount and angles are right"
        )
    if lost > NOTABLE_LOSS:
        text = f"the robot is lost in {teacher} on {lost:.0%} of the steps, which are not learned"
        warnings.warn(f"{run.name}: {text}", KbrWarning, stacklevel=2)
    return Run(states, run.observations, t=run.t, motion=run.motion, name=run.name)


def found_in_map(
    runs: list[Run], layout: Layout, saved: SavedMap, config: Config
) -> tuple[list[Run], LidarKernel | None]:
    """The runs at the poses that their scanners find, and the kernel that found them."""
    teacher = stated_model(saved, layout, runs[0].observations, config)
    return [labelled(run, teacher, saved.name) for run in runs], teacher.lidar

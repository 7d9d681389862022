"""The runs as the sensors' learners see them, and the runs at the states that those corrected."""

from collections.abc import Sequence

import numpy as np

from kbr_filter.data.layout import Layout
from kbr_filter.data.measurements import Observations
from kbr_filter.data.runs import Run
from kbr_filter.motion.odometry import increments_of
from kbr_filter.sensors.learner import Correction, Drives, Learner
from kbr_filter.training.pairs.corpus import true_states


def whole_drive(runs: list[Run], layout: Layout) -> Drives:
    """With the steps that have no state, too."""
    return Drives(
        true_states(runs, layout),
        Observations.join([run.observations for run in runs]),
        np.concatenate([increments_of(run, layout.motion) for run in runs]),
        np.repeat(np.arange(len(runs)), [len(run) for run in runs]),
        [run.name for run in runs],
        np.concatenate([run.t for run in runs]),
    )


def drives_of(runs: list[Run], layout: Layout) -> Drives:
    drives = whole_drive(runs, layout)
    known = np.isfinite(drives.states[:, 0])
    return drives if known.all() else drives.take(np.flatnonzero(known))


def correction_of(learners: Sequence[Learner]) -> Correction | None:
    return next(filter(None, (each.correction for each in reversed(learners))), None)


def corrected(runs: list[Run], layout: Layout, learners: Sequence[Learner]) -> list[Run]:
    if (correction := correction_of(learners)) is None:
        return runs
    states = true_states(runs, layout)
    states[np.isfinite(states[:, 0])] = correction.states
    states = states[:, np.argsort(layout.space.canonical_order)]
    parts = zip(np.split(states, np.cumsum([len(run) for run in runs])[:-1]), runs, strict=True)
    return [run.at(own) for own, run in parts]

"""A sensor's training readings beside the truth, and the delay and the errors that they show."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from kbr_filter.base.arrays import Array
from kbr_filter.data.measurements import Observations
from kbr_filter.sensors.direct.kernel import DirectKernel
from kbr_filter.sensors.direct.linearising import SLOW_ELSEWHERE, STATED, WHITE
from kbr_filter.sensors.direct.path import Path
from kbr_filter.sensors.direct.ridge import (
    deviation,
    white_and_slow,
)
from kbr_filter.sensors.direct.roles import (
    ATTITUDE,
    LINEAR,
)
from kbr_filter.sensors.direct.untrained import stated_errors
from kbr_filter.sensors.learner import Drives

MOST_READINGS, FEWEST_READINGS = 4000, 20
# The share of the held-out error that a change must leave at most.
BETTER = 0.97
DELAYS = -0.3, 0.6
# A truth that is this much closer to a sensor than it claims, or than a centimetre, is that sensor.
SAME_AS_TRUTH, CENTIMETRE = 0.2, 0.01


class Fitted(NamedTuple):
    """A kernel for each fold, and then the whole one. `errors` are what is new in each held-out."""

    kernels: list[DirectKernel]
    errors: Array


def best_delay(loss: Callable[[float], float]) -> float:
    found = minimize_scalar(loss, bounds=DELAYS, method="bounded", options={"xatol": 2e-3})
    return round(float(found.x), 3) if found.fun < BETTER * loss(0.0) else 0.0


def with_errors(kernel: DirectKernel, t: Array, errors: Array, elsewhere: Array) -> Array:
    """Its table. `elsewhere` are the errors that are left without the kernel part."""
    table = kernel.table.copy()
    for row, own, other in zip(table, errors.T, elsewhere.T, strict=True):
        white, slow, seconds = white_and_slow(t, own)
        wider = np.sqrt(max(deviation(other) ** 2 - white**2, slow**2))
        row[WHITE:STATED] = max(white, 1e-9), slow, wider, seconds
        if kernel.roles and np.hypot(white, slow) < SAME_AS_TRUTH * (row[STATED] or CENTIMETRE):
            row[WHITE:STATED] = stated_errors(row[STATED] or CENTIMETRE)
    if kernel.nominal[:, ATTITUDE:LINEAR].any(axis=1).sum() > 2:
        # Each turn shows in two of a matrix's entries, and must count once.
        table[kernel.nominal[:, ATTITUDE:LINEAR].any(axis=1), WHITE : SLOW_ELSEWHERE + 1] *= 2**0.5
    return table


class Readings:
    """One sensor's, with the truth at each."""

    def __init__(self, kernel: DirectKernel, drives: Drives, path: Path) -> None:
        every = Observations.join([drives.observations])
        channels = every[:, kernel.start : kernel.start + kernel.width]
        rows = np.flatnonzero(np.isfinite(channels).any(axis=1))
        self.rows = rows = rows[:: len(rows) // MOST_READINGS + 1]
        self.path, self.t, self.folds = path, path.t[rows], path.folds[rows]
        found = [kernel.converted(each)[0] for each in channels[rows]]
        self.values = np.reshape(found, (len(rows), len(kernel.used)))
        self.values[~np.isfinite(self.values)] = np.nan
        self.ages, variances = np.zeros(len(rows)), np.zeros((len(rows), 12))
        for n, each in enumerate(
            every.measurements[rows, kernel.sensor] if every.measurements.size else ()
        ):
            if each is not None and kernel.roles:
                self.ages[n] = each.age
                variances[n] = 0.0 if each.covariance is None else each.covariance
        self.stated = kernel.stated(variances) if kernel.roles else 0 * np.nan_to_num(self.values)

    def features(self, delay: float) -> Array:
        return self.path.at(self.rows, self.ages + delay)

"""Direct sensors beside a lidar or a camera, and what training tells of any of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import Layout
from kbr_filter.sensors.direct.fitting import fit_direct
from kbr_filter.sensors.direct.kernel import DirectKernel
from kbr_filter.sensors.direct.linearising import SECONDS, SLOW, WHITE
from kbr_filter.sensors.direct.path import Path
from kbr_filter.sensors.direct.roles import ATTITUDE, LINEAR
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.sensors.learner import Drives, Learner, Pairs


def in_words(layout: Layout, kernel: DirectKernel) -> str:
    parts = {
        "a position": slice(ATTITUDE),
        "an attitude": slice(ATTITUDE, LINEAR),
        "a velocity": slice(LINEAR, None),
    }
    what = " and ".join(name for name, own in parts.items() if kernel.nominal[:, own].any())
    what = (
        f"is read as {what}, by a kernel"
        if kernel.locator
        else f"is {what or 'a function of the state'}"
    )
    white, slow, seconds = np.median(kernel.table[:2, [WHITE, SLOW, SECONDS]], axis=0)
    over = "place" if kernel.metric[:, :ATTITUDE].any() else "speed"
    return (
        f"{layout.sensors[kernel.sensor].name} {what}"
        + f", with a residual over {over}" * bool(len(kernel.bumps))
        + f", stamped {abs(kernel.delay):g} s {'late' if kernel.delay > 0 else 'early'}"
        * bool(kernel.delay)
        + f"; it errs by {white:.2g} at once, and by {slow:.2g} over {seconds:.2g} s"
    )


@dataclass(frozen=True)
class DirectLearner(Learner):
    """It has so few constants that every fold gets the same."""

    sensors: tuple[int, ...]
    notes: tuple[str, ...]
    kernel: DirectKernel

    def fit(self, pairs: Pairs) -> DirectKernel:
        return self.kernel

    def covers(self, kernel: SensorKernel, state: Array, reading: Any) -> bool:
        return False


def direct_learners(layout: Layout, drives: Drives) -> Iterator[Learner]:
    for at in (at for at, sensor in enumerate(layout.sensors) if sensor.roles):
        for fitted in fit_direct(layout, at, drives, Path(layout.space.canonical, drives), False):
            yield DirectLearner((at,), (in_words(layout, fitted.kernels[-1]),), fitted.kernels[-1])

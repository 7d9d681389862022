"""A plant's belief. It moves in whole periods of the training log, and holds the last commands."""

import math
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.filters.belief import Belief, Moments, Verdict
from kbr_filter.filters.plant.chart import Chart
from kbr_filter.filters.plant.fusion import Fusion, Track
from kbr_filter.filters.plant.memory import Inputs, Recall
from kbr_filter.filters.plant.reader import Reader, Reading
from kbr_filter.sensors.answers import Readings

# After so many periods in one move, the past says nothing of the present.
LONGEST_COAST = 2000
# A move within this much of one period is one period, so that jitter skips and repeats none.
JITTER = 0.75


def whole_periods(periods: float) -> int:
    return 1 if abs(periods - 1) < JITTER else max(round(periods), 0)


class Period(NamedTuple):
    recall: Recall
    reading: Reading
    track: Track


class _Record(NamedTuple):
    """The periods that a step's move ended, and the one that it is in.

    If `is_first`, they owe nothing to those before.
    """

    ended: tuple[Period, ...]
    current: Period
    is_first: bool


class PlantBelief(Belief):
    """The current period is worked out when it is asked for, and again if more values come."""

    def __init__(
        self, chart: Chart, period: float, inputs: Inputs, reader: Reader, fusion: Fusion
    ) -> None:
        self._chart, self._period, self._inputs = chart, period, inputs
        self._reader, self._fusion = reader, fusion
        self._is_reading = np.arange(inputs.readings + inputs.commands) < inputs.readings
        self.reset(None)

    def reset(self, prior: Moments | None) -> None:
        self._prior = prior and self._chart.embedded(*prior)
        self._values, self._owed = np.full(len(self._is_reading), np.nan), 0.0
        self._before: Period | None = None
        self._current: Period | None = None
        self._ended: tuple[Period, ...] = ()
        self._is_first = False

    def predict(self, dt: float, increment: Array | None) -> None:
        periods = self._owed + dt / self._period
        held = np.where(self._is_reading, np.nan, self._values)
        if periods > LONGEST_COAST:
            self.reset(None)
            self._values, self._is_first = held, True
            return
        ended = []
        for _ in range(count := whole_periods(periods) if dt else 0):
            ended.append(self._now())
            self._before, self._current, self._values = ended[-1], None, held
        self._owed, self._ended, self._is_first = periods - count, tuple(ended), False

    def update(self, readings: Readings) -> Verdict:
        values = self._inputs.of(readings[0])
        self._values, self._current = np.where(values == values, values, self._values), None
        recall = self._now().recall
        heard = (values == values)[: self._inputs.readings or None]
        accepted = bool((heard > recall.gated[: len(heard)]).any())
        novelty = float(self._reader.memory.novelty(recall))
        return Verdict((novelty,), (math.inf,), accepted, None, bool(heard.any()))

    def moments(self) -> Moments:
        return self._moments_of(*self._now().track[:2])

    def record(self) -> _Record:
        return _Record(self._ended, self._now(), self._is_first)

    def smooth(self, records: list[_Record]) -> list[Moments]:
        """Rauch, Tung and Striebel's pass, over the periods."""
        smoothed, later = [], records[-1].current
        mean, covariance = later.track[:2]
        for record, earlier in zip(records[::-1], [*records[-2::-1], None], strict=True):
            smoothed.append(self._moments_of(mean, covariance))
            for period in reversed(record.ended):
                own = period.track
                ahead, jacobian = self._fusion.predict(own, later.reading)
                gain = own.covariance @ jacobian.T @ np.linalg.pinv(ahead.covariance, 1e-12, True)
                mean, later = own.mean + gain @ (mean - ahead.mean), period
                covariance = own.covariance + gain @ (covariance - ahead.covariance) @ gain.T
            if record.is_first and earlier:
                mean, covariance = (later := earlier.current).track[:2]
        return smoothed[::-1]

    def _now(self) -> Period:
        if self._current is None:
            before = self._before or (None, None, None)
            recall = self._reader.memory.after(before[0], self._values)
            reading = self._reader.read(recall, before[1])
            track = self._fusion.after(before[2], reading, self._prior)
            self._current = Period(recall, reading, track)
        return self._current

    def _moments_of(self, mean: Array, covariance: Array) -> Moments:
        e = len(self._chart.centre)
        return self._chart.moments(mean[:e], covariance[:e, :e])

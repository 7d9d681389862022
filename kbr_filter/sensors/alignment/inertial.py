"""An IMU's samples, integrated from one step to the next."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.measurements import Measurement
from kbr_filter.motion.preintegration import GRAVITY, SHIFT, TURN, WHEEL_SECONDS, composed, sampled
from kbr_filter.sensors.alignment.motions import TwistStream
from kbr_filter.sensors.alignment.mounts import Mounts
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.decoders import IMU
from kbr_filter.sensors.source import Feed


def force_unit(force: Array) -> float | None:
    """In m/s², of a force that is mostly gravity's; None for another. Some drivers send g."""
    size = float(np.linalg.norm(force))
    return next((unit for unit in (1.0, GRAVITY) if 0.7 < size * unit / GRAVITY < 1.3), None)


class InertialStream(TwistStream):
    """A step's reading is the steady rate and force that have the same effect, and then a shift."""

    def __init__(self, feed: Feed, axes: Sequence[int], mounts: Mounts) -> None:
        super().__init__(feed, axes, mounts)
        self._order, self._unit = np.concatenate(self._triples), None if feed.type == IMU else 1.0
        # Now, so that no step waits for the compiler.
        self.between(0, 1, [Measurement(np.zeros(self.width))])

    def clear(self) -> None:
        super().clear()
        self._stepped_ns: int | None = None

    def decode(self, message: Any) -> Array:
        values = super().decode(message)
        self._unit = self._unit or force_unit(values[self._triples[1]])
        if self._unit is None:
            raise KbrError("the acceleration lacks gravity; at rest it must read 9.81 m/s² upwards")
        values[self._triples[1]] *= self._unit
        return values

    def missing(self) -> Array:
        return np.full(self.width + 3, np.nan)

    def advance(self, stamp_ns: int) -> Array:
        reading = super().advance(stamp_ns)
        self._stepped_ns = stamp_ns
        return reading

    def _value(self, stamp_ns: int, before: Measurement, taken: list[Measurement]) -> Array:
        start_ns = self._stepped_ns
        if start_ns is None or start_ns >= stamp_ns:
            return np.r_[before.value, np.zeros(3)]
        return self.between(start_ns, stamp_ns, [*taken, *self._up_to(start_ns)])

    def _up_to(self, stamp_ns: int) -> list[Measurement]:
        """The last sample that is no later, if there is one."""
        return next(([each] for each in reversed(self._past) if each.stamp_ns <= stamp_ns), [])

    def since(self, start_ns: int) -> Array:
        """From a time after the last step to the newest sample."""
        newest_first = []
        for each in chain(reversed(self.samples), reversed(self._past)):
            newest_first.append(each)
            if each.stamp_ns <= start_ns:
                break
        return self.between(start_ns, newest_first[0].stamp_ns, newest_first)

    def between(self, start_ns: int, end_ns: int, newest_first: list[Measurement]) -> Array:
        seconds = np.array([each.stamp_ns - start_ns for each in newest_first[::-1]]) / SECOND
        span, gap = (end_ns - start_ns) / SECOND, self._gap_ns / SECOND
        if seconds[0] > gap or (seconds[1:] - seconds[:-1]).max(initial=0.0) > gap:
            return self.missing()
        samples = np.array([each.value for each in newest_first[::-1]]).take(self._order, 1)
        means = composed(sampled(seconds, samples, np.array(self._mount[:3]), 0.0, span)) / span
        reading = np.empty(self.width + 3)
        reading[self._order], reading[self.width :] = means[TURN:SHIFT], means[SHIFT:WHEEL_SECONDS]
        return reading

"""Deskewing: a lidar's points are measured one after another, and perhaps before their stamp."""

from collections.abc import Sequence
from typing import NamedTuple

from kbr_filter.base.arrays import Array
from kbr_filter.data.measurements import Measurement
from kbr_filter.sensors.alignment.motions import MotionStream
from kbr_filter.sensors.alignment.mounts import MountedStream, Mounts
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.source import Feed


class Placing(NamedTuple):
    """What puts a sensor's readings in their place and time.

    Its stamps are `delay` seconds late.
    """

    frame: str
    mounts: Mounts
    motions: Sequence[MotionStream]
    delay: float
    is_pace: bool
    for_training: bool


class SweptStream(MountedStream):
    """Its values have `times`: each point's seconds after the stamp, or one number for all.

    They are carried to their step's stamp by the `wheels`. Without a mount from tf those do not
    say how the lidar moves, and each sweep is matched to the last one instead.
    """

    def __init__(self, feed: Feed, placing: Placing, has_mount: bool) -> None:
        axes = {axis for each in placing.motions for axis in each.planar_axes}
        self._wheels = placing.motions if has_mount and axes >= {0, 2} else ()
        self._delay, self._waits = placing.delay, bool(self._wheels)
        super().__init__(feed, placing.frame, placing.mounts)

    def odometry_needed(self, until_ns: int) -> int:
        needed_ns = 0
        for each in self.samples if self._waits else ():
            if each.stamp_ns > until_ns:
                break
            last = self._last_time(each) - self._delay
            needed_ns = max(needed_ns, each.stamp_ns + round(last * SECOND))
        return needed_ns

    def _last_time(self, sweep: Measurement) -> float:
        return float(sweep.value.times.max())

    def _lateness(self, sweep: Measurement, stamp_ns: int) -> float:
        return (sweep.stamp_ns - stamp_ns) / SECOND - self._delay

    def _times(self, sweep: Measurement, stamp_ns: int) -> Array:
        """Of its points, in seconds after that stamp."""
        return sweep.value.times + self._lateness(sweep, stamp_ns)

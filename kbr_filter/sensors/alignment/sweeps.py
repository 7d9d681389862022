"""Deskewing: a lidar's points are measured one after another, and perhaps before their stamp."""

from collections.abc import Sequence
from itertools import takewhile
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
        sweeps = takewhile(lambda each: self._waits and each.stamp_ns <= until_ns, self.samples)
        lasts = ((each.stamp_ns, self._times(each, each.stamp_ns).max()) for each in sweeps)
        return max((stamp_ns + round(last * SECOND) for stamp_ns, last in lasts), default=0)

    def _times(self, sweep: Measurement, stamp_ns: int) -> Array:
        """Of its points, in seconds after that stamp."""
        return sweep.value.times - self._delay + (sweep.stamp_ns - stamp_ns) / SECOND

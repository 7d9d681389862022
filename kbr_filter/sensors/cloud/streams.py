"""A 3-D lidar's messages as points on the robot, as they would have been at their step's stamp."""

from collections.abc import Sequence
from itertools import takewhile
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import Sensor
from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import IDENTITY, PLANAR_AXES
from kbr_filter.sensors.alignment.motions import MotionStream, TwistStream, poses_around
from kbr_filter.sensors.alignment.mounts import MountedStream, Mounts
from kbr_filter.sensors.alignment.streams import Sample
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.cloud.decoder import PointDecoder, packed
from kbr_filter.sensors.cloud.deskew import CloudSpeed, at_twist, deskewed
from kbr_filter.sensors.source import Feed, header_frame

# A gyro is in the robot's frame if it misses the clouds' turns by under this share of those.
GYRO_MISS, GYRO_MEMORY = 0.3, 0.9
KNOTS = 9


class PointStream(MountedStream):
    """It follows tf if the sensor's geometry `is_linked`, and else keeps that one's `pose`."""

    def __init__(
        self,
        feed: Feed,
        frame: str,
        mounts: Mounts,
        sensor: Sensor,
        motions: Sequence[MotionStream],
    ) -> None:
        assert isinstance(feed.decoder, PointDecoder)
        self._decoder, self._is_linked = feed.decoder, sensor.geometry.get("is_linked", False)
        self._is_unrecorded = "pose" not in sensor.geometry
        self._pose = np.array(sensor.geometry.get("pose", IDENTITY), float)
        axes = {axis for each in motions for axis in each.planar_axes}
        self._wheels = motions if self._is_linked and axes >= {0, 2} else ()
        self._gyros = [each for each in motions if isinstance(each, TwistStream) and each.is_gyro]
        super().__init__(feed, frame, mounts)
        if not self._wheels and self._decoder.is_timed:
            CloudSpeed.compile()

    def clear(self) -> None:
        super().clear()
        self._speed, self._gyro_squares = CloudSpeed(), np.zeros(2)

    def decode(self, message: Any) -> Any:
        mount, (points, times) = self._mount(message), self._decoder.sweep(message)
        if mount is None and self._is_unrecorded:
            self._mounts.warn_of_unlinked(header_frame(message))
        is_stated = mount is not None and self._is_linked
        return se3.apply(np.array(mount) if is_stated else self._pose, points), times

    def odometry_needed(self, until_ns: int) -> int:
        sweeps: Any = takewhile(lambda each: each.stamp_ns <= until_ns, self.samples)
        timed = (each for each in sweeps if each.values[1] is not None)
        ends = (each.stamp_ns + round(each.values[1].max() * SECOND) for each in timed)
        return max(ends, default=0) if self._wheels or self._gyros else 0

    def observed(self, samples: list[Sample], stamp_ns: int) -> tuple[Array, None]:
        if not samples:
            return self.missing(), None
        (points, times), late = samples[0].values, (samples[0].stamp_ns - stamp_ns) / SECOND
        if times is not None or (late and self._wheels):
            times = late + (np.zeros(len(points)) if times is None else times)
            points = deskewed(points, self._steps(points, times, stamp_ns))
        return packed(points, self.width), None

    def _steps(self, points: Array, times: Array, stamp_ns: int) -> Array:
        if self._wheels:
            steps = np.zeros((len(times), 6))
            steps[:, PLANAR_AXES] = poses_around(self._wheels, stamp_ns, times)
            return steps
        self._speed.take(points, times, stamp_ns / SECOND)
        steps = at_twist(self._speed.twist, times)
        if self._gyros and self._agrees(self._gyros[0], stamp_ns):
            knots = np.linspace(min(times.min(), 0.0), max(times.max(), 0.0), KNOTS)
            turns = np.cumsum([np.zeros(3), *self._gyros[0].turns(stamp_ns, knots)], axis=0)
            for axis, own in enumerate(turns.T):
                steps[:, 3 + axis] = np.interp(times, knots, own - np.interp(0.0, knots, own))
        return steps

    def _agrees(self, gyro: TwistStream, stamp_ns: int) -> bool:
        """Nothing else says how the gyro is mounted, or in which unit it measures."""
        span, rates = np.subtract(self._speed.span, stamp_ns / SECOND), self._speed.twist[3:]
        if rates.any():
            misses = (
                gyro.turns(stamp_ns, np.linspace(span[0], span[1], KNOTS)).sum(0) / np.ptp(span)
                - rates
            )
            self._gyro_squares = GYRO_MEMORY * self._gyro_squares + [misses @ misses, rates @ rates]
        return bool(self._gyro_squares[0] < GYRO_MISS**2 * self._gyro_squares[1])

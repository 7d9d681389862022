"""A 3-D lidar's messages as points on the robot, as they would have been at their step's stamp."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import Sensor
from kbr_filter.data.measurements import Measurement
from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import IDENTITY
from kbr_filter.sensors.alignment.motions import TwistStream, poses_around
from kbr_filter.sensors.alignment.sweeps import Placing, SweptStream
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.cloud.decoder import PointDecoder
from kbr_filter.sensors.cloud.deskew import CLEAR_LEAD, CloudSpeed, SkewTest
from kbr_filter.sensors.source import Feed, header_frame

# A gyro is in the robot's frame if it misses the clouds' turns by under this share of those.
GYRO_MISS, GYRO_MEMORY = 0.3, 0.9
KNOTS = 9


class _Sweep(NamedTuple):
    points: Array
    times: Array


class PointStream(SweptStream):
    """It follows tf if the sensor's geometry `is_linked`, and else keeps that one's `pose`."""

    def __init__(self, feed: Feed, sensor: Sensor, placing: Placing) -> None:
        assert isinstance(feed.decoder, PointDecoder)
        self._decoder, self._is_linked = feed.decoder, sensor.geometry.get("is_linked", False)
        self._is_unrecorded = "pose" not in sensor.geometry
        self._pose = np.array(sensor.geometry.get("pose", IDENTITY), float)
        gyros = (each for each in placing.motions if isinstance(each, TwistStream))
        self._gyro = next((each for each in gyros if each.is_gyro), None)
        super().__init__(feed, placing, self._is_linked)
        self._waits |= self._gyro is not None
        self._test = SkewTest()
        is_moving = self._decoder.is_timed or placing.delay
        if self._decoder.is_unsettled or (is_moving and not self._wheels):
            CloudSpeed.compile()

    def clear(self) -> None:
        super().clear()
        self._speed, self._gyro_squares = CloudSpeed(), np.zeros(2)

    def decode(self, message: Any) -> Any:
        mount, (points, times) = self._mount(message), self._decoder.sweep(message)
        if mount is None and self._is_unrecorded:
            self._mounts.warn_of_unlinked(header_frame(message))
        points = se3.apply(mount if mount is not None and self._is_linked else self._pose, points)
        return _Sweep(points, np.zeros(1) if times is None else times)

    def observed(self, samples: list[Measurement], stamp_ns: int) -> Measurement:
        (points, own), times = samples[0].value, self._times(samples[0], stamp_ns)
        if len(own) > 1 or self._delay or (times.any() and self._wheels):
            poses = self._poses(points, times + 0 * points[:, 0], stamp_ns)
            raw, points = points, se3.apply(poses, points)
            if len(own) > 1 and self._decoder.is_unsettled:
                points = self._tested(raw, points, poses, times, stamp_ns)
        return samples[0]._replace(value=points.astype(np.float32))

    def _tested(
        self, raw: Array, points: Array, poses: Array, times: Array, stamp_ns: int
    ) -> Array:
        """The deskewed `points`, unless the clouds so far speak for the `raw` ones."""
        ends = se3.between(poses[times.argmin()], poses[times.argmax()])
        self._test.take(raw, points, se3.twist_of(ends, np.ptp(times)), stamp_ns / SECOND)
        if self._test.verdict is not None:
            self._decoder = replace(self._decoder, is_skewed=self._test.verdict)
            self.feed = replace(self.feed, decoder=self._decoder)
        return raw if self._test.lead < -CLEAR_LEAD / 3 else points

    def _poses(self, points: Array, times: Array, stamp_ns: int) -> Array:
        """The robot's at those times, in its frame at the stamp."""
        if self._wheels:
            return se3.from_planar(poses_around(self._wheels, stamp_ns, times))
        self._speed.take(points, times, stamp_ns / SECOND)
        knots = np.linspace(min(times.min(), 0.0), max(times.max(), 0.0), KNOTS)
        steps = se3.minus(se3.at_twist(self._speed.twist, knots), IDENTITY)
        if self._gyro and self._agrees(self._gyro, stamp_ns):
            turns = np.cumsum([np.zeros(3), *self._gyro.turns(stamp_ns, knots)], axis=0)
            steps[:, 3:] = turns - [np.interp(0.0, knots, each) for each in turns.T]
        between = np.column_stack([np.interp(times, knots, each) for each in steps.T])
        return se3.plus(IDENTITY, between)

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

"""A scanner's messages, where tf puts the scanner now, and as at their step's stamp."""

from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import Sensor
from kbr_filter.data.measurements import Measurement
from kbr_filter.geometry import se2, se3
from kbr_filter.geometry.se3 import compose, inverse
from kbr_filter.sensors.alignment.motions import poses_around
from kbr_filter.sensors.alignment.mounts import MountedStream, Mounts
from kbr_filter.sensors.alignment.sweeps import Placing, SweptStream
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.lidar.beams import Laser, Placement, placed, stated_placement
from kbr_filter.sensors.lidar.clouds import CloudDecoder
from kbr_filter.sensors.lidar.deskew import ScanSpeed, resampled
from kbr_filter.sensors.lidar.scans import AnyScanDecoder, ScanDecoder
from kbr_filter.sensors.source import Feed, header_frame

# Mounts that differ by less, in metres and radians, are the same; so are times, in seconds.
SAME = 1e-4


class _Scan(NamedTuple):
    """`times` are each beam's seconds after the stamp, and `span` their ends."""

    ranges: Array
    times: Array
    span: tuple[float, float]
    placement: Placement


@lru_cache(maxsize=16)
def _placed_at(mount: tuple[float, ...], first: float, step: float) -> Placement:
    x, y, yaw = se3.to_planar(mount).tolist()
    return placed(x, y, yaw, se3.matrix(mount)[2, 2] < 0, first, step)


class CloudStream(MountedStream):
    """Its points are moved into the frame that the sensor had in training."""

    def __init__(self, feed: Feed, frame: str, mounts: Mounts, sensor: Sensor) -> None:
        super().__init__(feed, frame, mounts)
        self._back = inverse(sensor.geometry["pose"])

    def decode(self, message: Any) -> Array:
        decoder, mount = self.feed.decoder, self._mount(message)
        assert isinstance(decoder, CloudDecoder)
        return decoder(message, None if mount is None else compose(self._back, mount))


class ScanStream(SweptStream):
    """For training, the scans of a scanner that has moved are given as from where it was."""

    def __init__(self, feed: Feed, sensor: Sensor, placing: Placing) -> None:
        assert isinstance(feed.decoder, ScanDecoder | AnyScanDecoder)
        self._decoder, self._stated = feed.decoder, stated_placement(sensor.geometry)
        self._is_unrecorded = isinstance(feed.decoder, AnyScanDecoder)
        self._has_mount = self._is_unrecorded or "mount" in sensor.geometry
        self._unlinked: set[str] = set()
        self._for_training = placing.for_training
        super().__init__(feed, placing, self._has_mount)
        if not self._wheels and (self._decoder.order or placing.delay or not placing.is_pace):
            ScanSpeed.compile()

    def clear(self) -> None:
        super().clear()
        self._speed = ScanSpeed()

    def decode(self, message: Any) -> Any:
        mount, ranges, beams = (
            self._mount(message),
            self._decoder(message),
            self._decoder.beams(message),
        )
        if mount is not None:
            placement = _placed_at(tuple(mount), *beams[:2])
        else:
            placement = Placement(0.0, 0.0, *beams[:2]) if self._is_unrecorded else self._stated
        self._note_link(header_frame(message), mount is not None, placement)
        return _Scan(ranges, beams.times, beams.span, placement)

    def observed(self, samples: list[Measurement], stamp_ns: int) -> Measurement:
        scan: Any = samples[0].value
        is_moved = self._stated.way_to(scan.placement) > SAME
        keeps_mount = self._for_training and self._has_mount and is_moved
        if keeps_mount:
            self._mounts.warn_once(
                f"tf puts {self.feed.spec} elsewhere than at the first log's start, so only what "
                "it would have seen from there is learned"
            )
        ranges = self._at_stamp(samples[0], stamp_ns, self._stated if keeps_mount else None)
        extrinsic = scan.placement if is_moved and not self._for_training else None
        return samples[0]._replace(value=ranges, extrinsic=extrinsic)

    def _last_time(self, sweep: Measurement) -> float:
        return float(sweep.value.span[1])

    def _note_link(self, frame: str, is_linked: bool, placement: Placement) -> None:
        if is_linked and frame in self._unlinked:
            self._unlinked.discard(frame)
            self._mounts.moves += self._stated.way_to(placement) > SAME
        elif not is_linked:
            self._unlinked = {frame, *list(self._unlinked)[:8]}
            if self._is_unrecorded:
                self._mounts.warn_of_unlinked(frame)

    def _at_stamp(self, sample: Measurement, stamp_ns: int, target: Placement | None) -> Array:
        scan: Any = sample.value
        late = self._lateness(sample, stamp_ns)
        is_timely = max(-scan.span[0] - late, scan.span[1] + late) < SAME
        if is_timely and target is None:
            return scan.ranges
        times = self._times(sample, stamp_ns)
        laser = self._laser(scan.placement, len(times))
        ranges, poses = laser.ranges(scan.ranges), np.zeros((len(times), 3))
        if self._wheels:
            poses = poses_around(self._wheels, stamp_ns, times)
        elif not is_timely:
            twist = self._speed.after(laser, ranges, sample.stamp_ns / SECOND)
            # The scanner turned about its own point, and not the base.
            lever = np.array([laser.x, laser.y, 0.0])
            poses = se2.compose(se2.compose(lever, se2.at_twist(twist, times)), -lever)
        if target is None and np.abs(poses).max() < SAME:
            return scan.ranges
        whole = self.missing()
        whole[: laser.count] = resampled(
            laser, ranges, poses, replace(laser, **(target or scan.placement)._asdict())
        )
        return whole

    def _laser(self, placement: Placement, count: int) -> Laser:
        x, y, first, step = placement
        return Laser(0, count, first, step, x, y, self._decoder.no_return)

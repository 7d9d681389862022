"""A scanner's messages, where tf puts the scanner now, and as at their step's stamp."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import Sensor
from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import Floats, compose, inverse
from kbr_filter.sensors.alignment.motions import MotionStream, poses_around
from kbr_filter.sensors.alignment.mounts import MountedStream, Mounts
from kbr_filter.sensors.alignment.streams import Sample
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.lidar.beams import Laser, Placement, placed, stated_placement
from kbr_filter.sensors.lidar.clouds import CloudDecoder
from kbr_filter.sensors.lidar.deskew import ScanSpeed, at_speed, resampled
from kbr_filter.sensors.lidar.scans import AnyScanDecoder, ScanDecoder
from kbr_filter.sensors.source import Feed, header_frame

# Mounts that differ by less, in metres and radians, are the same; so are times, in seconds.
SAME = 1e-4


class _Scan(NamedTuple):
    """`times` are each beam's seconds after the stamp."""

    ranges: Array
    times: Array
    placement: Placement


class CloudStream(MountedStream):
    """Its points are moved into the frame that the sensor had in training."""

    def __init__(self, feed: Feed, frame: str, mounts: Mounts, sensor: Sensor) -> None:
        super().__init__(feed, frame, mounts)
        self._back = inverse(sensor.geometry["pose"])

    def decode(self, message: Any) -> Array:
        decoder, mount = self.feed.decoder, self._mount(message)
        assert isinstance(decoder, CloudDecoder)
        return decoder(message, None if mount is None else compose(self._back, mount))


class ScanStream(MountedStream):
    """The scans are stamped `delay` seconds late.

    If it `keeps_mount`, the scans of a scanner that has moved are given as from where it was.
    """

    def __init__(
        self, feed: Feed, frame: str, mounts: Mounts, sensor: Sensor, delay: float
    ) -> None:
        assert isinstance(feed.decoder, ScanDecoder | AnyScanDecoder)
        self._decoder, self._delay, self._stated = (
            feed.decoder,
            delay,
            stated_placement(sensor.geometry),
        )
        self._is_unrecorded = isinstance(feed.decoder, AnyScanDecoder)
        self._has_mount = self._is_unrecorded or "mount" in sensor.geometry
        self._unlinked: set[str] = set()
        self._motions: Sequence[MotionStream] = ()
        self.keeps_mount = False
        super().__init__(feed, frame, mounts)

    def move_with(self, motions: Sequence[MotionStream], is_pace: bool) -> None:
        """Without a mount from tf, odometry does not say how the scanner moves."""
        axes = {axis for each in motions for axis in each.planar_axes}
        self._motions = motions if self._has_mount and axes >= {0, 2} else ()
        if not self._motions and (self._decoder.order or self._delay or not is_pace):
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
            is_flipped = se3.matrix(mount)[2, 2] < 0
            x, y, yaw = se3.to_planar(mount).tolist()
            placement = placed(x, y, yaw, is_flipped, *beams[:2])
        else:
            placement = Placement(0.0, 0.0, *beams[:2]) if self._is_unrecorded else self._stated
        self._note_link(header_frame(message), mount is not None, placement)
        return _Scan(ranges, beams.times - self._delay, placement)

    def odometry_needed(self, until_ns: int) -> int:
        scans: Any = takewhile(lambda each: each.stamp_ns <= until_ns, self.samples)
        ends = (each.stamp_ns + round(each.values.times.max() * SECOND) for each in scans)
        return max(ends, default=0) if self._motions else 0

    def observed(self, samples: list[Sample], stamp_ns: int) -> tuple[Array, Floats | None]:
        if not samples:
            return self.missing(), None
        scan: Any = samples[0].values
        is_moved = self._stated.way_to(scan.placement) > SAME
        keeps_mount = self.keeps_mount and self._has_mount and is_moved
        if keeps_mount:
            self._mounts.warn_once(
                f"tf puts {self.feed.spec} elsewhere than at the first log's start, so only what "
                "it would have seen from there is learned"
            )
        ranges = self._at_stamp(samples[0], stamp_ns, self._stated if keeps_mount else None)
        return ranges, scan.placement if is_moved and not self.keeps_mount else None

    def _note_link(self, frame: str, is_linked: bool, placement: Placement) -> None:
        if is_linked and frame in self._unlinked:
            self._unlinked.discard(frame)
            self._mounts.moves += self._stated.way_to(placement) > SAME
        elif not is_linked:
            self._unlinked = {frame, *list(self._unlinked)[:8]}
            if self._is_unrecorded:
                self._mounts.warn_of_unlinked(frame)

    def _at_stamp(self, sample: Sample, stamp_ns: int, target: Placement | None) -> Array:
        scan: Any = sample.values
        times = scan.times + (sample.stamp_ns - stamp_ns) / SECOND
        is_timely = np.abs(times).max() < SAME
        if is_timely and target is None:
            return scan.ranges
        laser = self._laser(scan.placement, len(times))
        ranges, poses = laser.ranges(scan.ranges), np.zeros((len(times), 3))
        if self._motions:
            poses = poses_around(self._motions, stamp_ns, times)
        elif not is_timely:
            poses = at_speed(self._speed.after(laser, ranges, sample.stamp_ns / SECOND), times)
            # The scanner turned about its own point, and not the base.
            lever = complex(laser.x, laser.y) * (1 - np.exp(1j * poses[:, 2]))
            poses[:, :2] += np.column_stack([lever.real, lever.imag])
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

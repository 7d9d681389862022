"""One feed's recent samples, and what they say about a given instant."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.errors import KbrError
from kbr_filter.sensors.alignment.mounts import Mounts
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.camera.decoder import Features
from kbr_filter.sensors.poses import PLANAR, SPATIAL, interpolate, pose_space
from kbr_filter.sensors.resets import ResetDetector
from kbr_filter.sensors.source import Feed, header_frame

QUEUE_LENGTH = 4096


class Sample(NamedTuple):
    stamp_ns: int
    receive_ns: int
    values: Array


def longest_gap(period_ns: float) -> int:
    """The longest time between two messages that is still interpolated across."""
    return int(min(max(3 * period_ns, SECOND // 4), 10 * SECOND))


class Stream:
    """Samples in order of their stamps."""

    def __init__(self, feed: Feed, features: Features | None = None, frame: str = "") -> None:
        self.feed = feed
        self.width = len(feed.decoder.labels)
        self.samples: deque[Sample] = deque(maxlen=QUEUE_LENGTH)
        self._read = feed.reader(features)
        self._frame = frame.rpartition("/")[2]
        self.clear()

    def clear(self) -> None:
        self.samples.clear()
        self.last: Sample | None = None
        self.late: list[int] = []

    def decode(self, message: Any) -> Array:
        # Robots that share a model put their own prefix before the frame's name.
        frame = header_frame(message)
        if self._frame and frame and frame.rpartition("/")[2] != self._frame:
            raise KbrError(f"the frame is {frame!r}, but the model was trained on {self._frame!r}")
        return self._read(message)

    def add(self, sample: Sample) -> None:
        self.samples.append(sample)
        self.last = sample
        self.late.clear()

    def is_complete(self, stamp_ns: int) -> bool:
        """Whether the next message must be stamped later than this."""
        return self.last is not None and self.last.stamp_ns + self.feed.shortest_ns > stamp_ns

    def take(self, stamp_ns: int, until_ns: int) -> list[Sample]:
        """Remove the samples up to `until_ns`, and return them, the nearest to `stamp_ns` first."""
        taken = []
        while self.samples and self.samples[0].stamp_ns <= until_ns:
            taken.append(self.samples.popleft())
        return sorted(taken, key=lambda sample: abs(sample.stamp_ns - stamp_ns))

    def missing(self) -> Array:
        return np.full(self.width, np.nan)

    def merged(self, samples: list[Sample]) -> Array:
        """The first sample's values. If the feed is partial, the others fill in what it lacks."""
        values = samples[0].values if samples else self.missing()
        for sample in samples[1:] if self.feed.partial else ():
            values = np.where(np.isnan(values), sample.values, values)
        return values

    def is_after(self, stamp_ns: int, earlier_ns: int) -> bool:
        return stamp_ns > earlier_ns or (stamp_ns == earlier_ns and self.feed.partial)


class MountedStream(Stream):
    """A sensor whose decoder takes its mount, as tf has it for each message."""

    def __init__(self, feed: Feed, mounts: Mounts) -> None:
        super().__init__(feed)
        decoder: Any = feed.decoder
        self._read = lambda message: decoder(message, mounts.of(message))


class MotionStream(Stream):
    """Odometry. Of the samples up to the last step, only the newest is kept."""

    def __init__(self, feed: Feed) -> None:
        super().__init__(feed)
        self._gap_ns = longest_gap(feed.period_ns)

    def clear(self) -> None:
        super().clear()
        self._before: Sample | None = None

    def decode(self, message: Any) -> Array:
        values = super().decode(message)
        if not np.isfinite(values).all():
            raise KbrError("the odometry is not finite")
        return values

    def advance(self, stamp_ns: int) -> Array:
        """The motion of a step at this time; NaN where the odometry is silent."""
        taken = self.take(stamp_ns, stamp_ns)
        self._before = taken[0] if taken else self._before
        if self._before is None or stamp_ns - self._before.stamp_ns > self._gap_ns:
            return self.missing()
        return self._value(stamp_ns, self._before, taken)

    def _value(self, stamp_ns: int, before: Sample, taken: list[Sample]) -> Array:
        raise NotImplementedError


class TwistStream(MotionStream):
    """A step's twist is the mean of those since the step before."""

    def _value(self, stamp_ns: int, before: Sample, taken: list[Sample]) -> Array:
        return np.mean([each.values for each in taken], axis=0) if taken[1:] else before.values


class PoseStream(MotionStream):
    """A step's odometry pose is interpolated to its stamp, but not across a reset."""

    def __init__(self, feed: Feed) -> None:
        super().__init__(feed)
        self._space = pose_space(PLANAR if self.width == len(PLANAR) else SPATIAL)

    def clear(self) -> None:
        super().clear()
        self._detector = ResetDetector()
        self._resets_ns: deque[int] = deque(maxlen=16)

    def add(self, sample: Sample) -> None:
        if (last := self.last) is not None:
            seconds = (sample.stamp_ns - last.stamp_ns) / SECOND
            if self._detector.is_reset(last.values.tolist(), sample.values.tolist(), seconds):
                self._resets_ns.append(sample.stamp_ns)
        super().add(sample)

    def decode(self, message: Any) -> Array:
        values = super().decode(message)
        if self._space.quaternion and np.abs(values[self._space.quaternion]).max() < 1e-6:
            raise KbrError("the odometry's quaternion is zero")
        return values

    def is_complete(self, stamp_ns: int) -> bool:
        return self.last is not None and self.last.stamp_ns >= stamp_ns

    def _value(self, stamp_ns: int, before: Sample, taken: list[Sample]) -> Array:
        if before.stamp_ns == stamp_ns or not self.samples:
            return before.values
        after = self.samples[0]
        gap = after.stamp_ns - before.stamp_ns
        if gap > self._gap_ns or after.stamp_ns in self._resets_ns:
            return before.values
        share = (stamp_ns - before.stamp_ns) / gap
        return interpolate(self._space, before.values, after.values, share)

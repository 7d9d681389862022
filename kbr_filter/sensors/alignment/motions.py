"""Odometry's recent samples, and what they say about a step and the moments around it."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.measurements import Measurement
from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import compose
from kbr_filter.geometry.states import PLANAR, SPATIAL, interpolate, pose_space
from kbr_filter.messages.poses import PoseDecoder
from kbr_filter.motion.resets import ResetDetector
from kbr_filter.sensors.alignment.mounts import Mounts
from kbr_filter.sensors.alignment.streams import QUEUE_LENGTH, Stream, longest_gap
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.source import Feed, chain_frames, header_frame

# Odometry is kept this long, for a scan that was taken before its stamp.
PAST_NS = 2 * SECOND
# The robot's path through a sweep has so many pieces.
PIECES = 8


class MotionStream(Stream):
    """Odometry. `planar_axes` are those of x, y and yaw that it measures."""

    planar_axes: tuple[int, ...]
    # The frame that its values are of, if that is not the messages' child frame.
    body = ""

    def __init__(self, feed: Feed) -> None:
        super().__init__(feed)
        self._gap_ns = longest_gap(feed.period_ns)

    def clear(self) -> None:
        super().clear()
        self._before: Measurement | None = None
        self._past: deque[Measurement] = deque(maxlen=QUEUE_LENGTH)

    def measured(self, message: Any) -> Measurement:
        return Measurement(self.decode(message))

    def decode(self, message: Any) -> Array:
        values = super().decode(message)
        if not all(map(math.isfinite, values.tolist())):
            raise KbrError("the odometry is not finite, or its covariance marks it as absent")
        return values

    def frames_of(self, message: Any) -> tuple[str, str]:
        """The odom frame, and the one that moves in it."""
        own = header_frame(message), getattr(message, "child_frame_id", "")
        return chain_frames(self.feed) or own

    def advance(self, stamp_ns: int) -> Array:
        """The motion of a step at this time; NaN where the odometry is silent."""
        taken = self.take(stamp_ns, stamp_ns)
        self._before = taken[0] if taken else self._before
        self._past.extend(reversed(taken))
        if self._before is None or stamp_ns - self._before.stamp_ns > self._gap_ns:
            value = self.missing()
        else:
            value = self._value(stamp_ns, self._before, taken)
        while len(self._past) > 2 and self._past[1].stamp_ns < stamp_ns - PAST_NS:
            self._past.popleft()
        return value

    def _value(self, stamp_ns: int, before: Measurement, taken: list[Measurement]) -> Array:
        raise NotImplementedError

    def moves(self, stamp_ns: int, times: Array) -> Array:
        """Along the `planar_axes`, between those seconds after the last step; zero if unknown."""
        raise NotImplementedError

    def _around(self, stamp_ns: int, times: Array) -> tuple[Array, Array]:
        """The seconds and the values of the samples that span those times; none across a gap."""
        every = [*self._past, *self.samples]
        seconds = np.array([each.stamp_ns - stamp_ns for each in every]) / SECOND
        first, last = np.searchsorted(seconds, times[[0, -1]])
        rows = slice(max(first - 1 - (first == len(every)), 0), last + 1)
        ends = np.r_[times[0], np.clip(seconds[rows], times[0], times[-1]), times[-1]]
        misses = max(times[0] - seconds[-1], seconds[0] - times[-1]) if every else np.inf
        if max(np.diff(ends).max(), misses) > self._gap_ns / SECOND:
            rows = slice(0)
        return seconds[rows], np.array([each.value for each in every[rows]])


class TwistStream(MotionStream):
    """A step's twist is the mean of those since the step before. `axes` are its AXES."""

    def __init__(self, feed: Feed, axes: Sequence[int], mounts: Mounts) -> None:
        super().__init__(feed)
        self._mounts = mounts
        self._columns = [at for at, axis in enumerate(axes) if axis in (0, 1, 5)]
        self.planar_axes = tuple(min(axes[at], 2) for at in self._columns)
        self._rates = [axes.index(axis) for axis in (3, 4, 5) if axis in axes]
        self.is_gyro = len(self._rates) == 3
        forces = [axes.index(axis) for axis in (6, 7, 8) if axis in axes]
        self._triples = [np.array(each) for each in (self._rates, forces) if each]
        self._mount: tuple[float, ...] = se3.IDENTITY
        self._turn = np.eye(3)

    def moves(self, stamp_ns: int, times: Array) -> Array:
        return self._integrals(stamp_ns, times, self._columns)

    def decode(self, message: Any) -> Array:
        values = super().decode(message)
        if not self.feed.mount:
            return values
        mount = tuple(self.feed.mount if (found := self._mounts.of(message)) is None else found)
        if mount != self._mount:
            self._mount, self._turn = mount, se3.matrix(mount)
        if found is None and self.feed.mount == se3.IDENTITY and header_frame(message):
            self._mounts.warn_of_unlinked(header_frame(message))
        for columns in self._triples:
            values[columns] = self._turn @ values[columns]
        return values

    def turns(self, stamp_ns: int, times: Array) -> Array:
        """As `moves`, about the three axes of one that `is_gyro`."""
        return self._integrals(stamp_ns, times, self._rates)

    def _integrals(self, stamp_ns: int, times: Array, columns: list[int]) -> Array:
        seconds, values = self._around(stamp_ns, times)
        moves, middles = np.zeros((len(times) - 1, len(columns))), (times[1:] + times[:-1]) / 2
        for at, column in enumerate(columns if len(seconds) else ()):
            moves[:, at] = np.interp(middles, seconds, values[:, column]) * np.diff(times)
        return moves

    def _value(self, stamp_ns: int, before: Measurement, taken: list[Measurement]) -> Array:
        return np.mean([each.value for each in taken], axis=0) if taken[1:] else before.value


class PoseStream(MotionStream):
    """A step's odometry pose is interpolated to its stamp, but not across a reset."""

    planar_axes = (0, 1, 2)

    def __init__(self, feed: Feed, mounts: Mounts) -> None:
        super().__init__(feed)
        self._mounts = mounts
        self._space = pose_space(PLANAR if self.width == len(PLANAR) else SPATIAL)

    def clear(self) -> None:
        super().clear()
        self._detector = ResetDetector()
        self._resets_ns: deque[int] = deque(maxlen=16)

    def add(self, sample: Measurement) -> None:
        if (last := self.last) is not None:
            seconds = (sample.stamp_ns - last.stamp_ns) / SECOND
            if self._detector.is_reset(last.value.tolist(), sample.value.tolist(), seconds):
                self._resets_ns.append(sample.stamp_ns)
        super().add(sample)

    def decode(self, message: Any) -> Array:
        if self.feed.follows_tf and isinstance(decoder := self.feed.decoder, PoseDecoder):
            self.body, offset = self._mounts.base_from(self.frames_of(message)[1].strip("/"))
            if offset is not None:
                return replace(decoder, after=tuple(compose(decoder.after, offset)))(message)
        values = super().decode(message)
        if self._space.quaternion and np.abs(values[self._space.quaternion]).max() < 1e-6:
            raise KbrError("the odometry's quaternion is zero")
        return values

    def is_complete(self, stamp_ns: int) -> bool:
        return self.last is not None and self.last.stamp_ns >= stamp_ns

    def moves(self, stamp_ns: int, times: Array) -> Array:
        seconds, poses = self._around(stamp_ns, times)
        resets = ((each - stamp_ns) / SECOND for each in self._resets_ns)
        if len(seconds) < 2 or any(seconds[0] < each <= seconds[-1] for each in resets):
            return np.zeros((len(times) - 1, 3))
        yaws = (se3.to_planar(poses) if self._space.quaternion else poses)[:, 2]
        # Beyond the first and the last sample the robot is taken to go on as it did.
        after = np.clip(np.searchsorted(seconds, times), 1, len(seconds) - 1)
        shares = (times - seconds[after - 1]) / (seconds[after] - seconds[after - 1])
        places, yaws = (
            each[after - 1] + shares * (each[after] - each[after - 1])
            for each in (poses[:, 0] + 1j * poses[:, 1], np.unwrap(yaws))
        )
        ways = np.diff(places) * np.exp(-0.5j * (yaws[1:] + yaws[:-1]))
        return np.column_stack([ways.real, ways.imag, np.diff(yaws)])

    def _value(self, stamp_ns: int, before: Measurement, taken: list[Measurement]) -> Array:
        if before.stamp_ns == stamp_ns or not self.samples:
            return before.value
        after = self.samples[0]
        gap = after.stamp_ns - before.stamp_ns
        if gap > self._gap_ns or after.stamp_ns in self._resets_ns:
            return before.value
        share = (stamp_ns - before.stamp_ns) / gap
        return interpolate(self._space, before.value, after.value, share)


def poses_around(motions: Sequence[MotionStream], stamp_ns: int, times: Array) -> Array:
    """The robot's poses (n, 3) at those seconds after the last step, in its frame at that step."""
    knots = np.linspace(min(times.min(), 0.0), max(times.max(), 0.0), PIECES + 1)
    moves = np.zeros((PIECES, 3))
    for stream in motions:
        moves[:, list(stream.planar_axes)] = stream.moves(stamp_ns, knots)
    yaws = np.r_[0.0, np.cumsum(moves[:, 2])]
    yaws -= np.interp(0.0, knots, yaws)
    ways = (moves[:, 0] + 1j * moves[:, 1]) * np.exp(0.5j * (yaws[1:] + yaws[:-1]))
    places = np.r_[0.0, np.cumsum(ways)]
    places = np.interp(times, knots, places - np.interp(0.0, knots, places))
    return np.column_stack([places.real, places.imag, np.interp(times, knots, yaws)])

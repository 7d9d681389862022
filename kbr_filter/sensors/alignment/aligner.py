"""Messages in, steps out: the one path for training, replay and the live node."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.base.functions import Features
from kbr_filter.data.layout import Layout
from kbr_filter.data.measurements import Measurement
from kbr_filter.data.runs import Step
from kbr_filter.sensors.alignment.clock import Clock, OwnClocks
from kbr_filter.sensors.alignment.inertial import InertialStream
from kbr_filter.sensors.alignment.motions import MotionStream, PoseStream, TwistStream
from kbr_filter.sensors.alignment.mounts import MountedStream, Mounts
from kbr_filter.sensors.alignment.pairing import Pairing
from kbr_filter.sensors.alignment.strays import JUMP_AHEAD_NS, Strays
from kbr_filter.sensors.alignment.streams import Stream
from kbr_filter.sensors.alignment.sweeps import Placing, SweptStream
from kbr_filter.sensors.alignment.tf_tree import TfTree
from kbr_filter.sensors.alignment.ticks import JUMP_BACK_NS, SECOND, Tick
from kbr_filter.sensors.source import (
    Feed,
    delays_of,
    header_frame,
    header_stamp,
    model_topics,
    motion_feeds,
    pick,
    reading_source,
    state_frames,
    step_delay,
)
from kbr_filter.sensors.streams import stream_for

# A fast IMU gives an estimate no more often.
SHORTEST_RECKONING_NS = 9 * SECOND // 1000


class Odometry(NamedTuple):
    """The newest odometry reading, in the form of the layout's motion."""

    stamp_ns: int
    motion: Array
    frame: str
    child_frame: str


def _warn(text: str) -> None:
    warnings.warn(text, KbrWarning, stacklevel=2)


def _of_its_frame(streams: list[Stream], frame: str) -> list[Stream]:
    """Of scanners that share a topic, the one whose frame ends most like this one."""
    frames = [each.feed.frame for each in streams]
    names = frame.split("/")
    ends = ["/" + "/".join(names[at:]) for at in range(len(names))]
    shared = [sum(f"/{each}".endswith(end) for end in ends) for each in frames]
    if shared.count(max(shared)) > 1:
        known = " and ".join(map(repr, frames))
        raise KbrError(
            f"{streams[0].feed.topic}: the frame is {frame!r}, but the model was trained on {known}"
        )
    return [streams[shared.index(max(shared))]]


class Aligner:
    """Decodes a model's topics and pairs them by their stamps, in bounded memory.

    `dropped` counts messages with equal or stray stamps, `jumps` the clock's jumps, and
    `spans` holds each topic's earliest and latest stamp. If it `follows_tf`, its `mounts` need tf.
    `side_topics`, with their types, describe a sensor if they are there. Steps `for_training` have
    no placements.
    """

    def __init__(
        self,
        layout: Layout,
        features: Features | None = None,
        *,
        check_frames: bool = True,
        warn: Callable[[str], None] | None = None,
        tree: TfTree | None = None,
        for_training: bool = False,
    ) -> None:
        self._late = self.jumps = 0
        self._strays: Strays[tuple[Stream, Measurement]] = Strays()
        self.topics = model_topics(layout)
        self.spans: dict[str, tuple[int, int]] = {}
        self._warn = warn or _warn
        self.mounts = Mounts(tree or TfTree(), state_frames(layout)[1], self._warn)
        self.follows_tf = False
        self.side_topics: dict[str, str] = {}
        self._unstamped: set[str] = set()
        self._motions: list[MotionStream] = []
        self._motion_frames = ("", "")
        if self.topics:
            with reading_source():
                self._subscribe(layout, features, check_frames, for_training)
            self.reset()

    def _subscribe(
        self, layout: Layout, features: Features | None, check_frames: bool, for_training: bool
    ) -> None:
        axes = list(layout.motion_form.axes)
        for feed in map(Feed.from_json, motion_feeds(layout)):
            if layout.motion_form.pose and not self._motions:
                self._motions.append(PoseStream(feed, self.mounts))
            else:
                own, axes = axes[: len(feed.decoder.labels)], axes[len(feed.decoder.labels) :]
                kind = InertialStream if sorted(own) == [*range(3, 9)] and not axes else TwistStream
                self._motions.append(kind(feed, own, self.mounts))
        sensors: list[Stream] = []
        self._shifts_ns: dict[Stream, int] = {}
        for entry, sensor, delay in zip(
            layout.source["observations"], layout.sensors, delays_of(layout), strict=True
        ):
            feed, is_pace = Feed.from_json(entry), len(sensors) == layout.source["pace"]
            frame = feed.frame if check_frames else ""
            placing = Placing(frame, self.mounts, self._motions, delay, is_pace, for_training)
            sensors.append(stream_for(feed, sensor, features, placing))
            delay *= not isinstance(sensors[-1], SweptStream)
            # A step's readings are all of one instant, which the filter knows to be past.
            self._shifts_ns[sensors[-1]] = round((step_delay(layout) - delay) * SECOND)
        self.follows_tf = any(isinstance(each, MountedStream) for each in sensors)
        self.follows_tf |= any(each.feed.mount for each in self._motions)
        self._sensors = sensors
        self.side_topics = dict(pair for each in sensors for pair in each.side_topics.items())
        self._pace = sensors[layout.source["pace"]]
        self._pairing = Pairing(layout, sensors, self._pace, self._motions)
        self._by_topic = {
            topic: [each for each in self._pairing.streams if each.feed.topic == topic]
            for topic in self.topics
        }

    @property
    def dropped(self) -> int:
        return self._late + self._strays.dropped

    @property
    def motion_topics(self) -> list[str]:
        """The wheels' comes first."""
        return [stream.feed.topic for stream in self._motions]

    @property
    def odometry(self) -> Odometry | None:
        newest = [stream.last for stream in self._motions if stream.last]
        if not newest or len(newest) < len(self._motions):
            return None
        values = np.concatenate([sample.value for sample in newest])
        return Odometry(newest[0].stamp_ns, values, *self._motion_frames)

    def reckoning(self, since_ns: int) -> tuple[int, Array] | None:
        """A later stamp that the motion has reached, and its reading for a step up to there.

        An IMU leads on alone, since the wheels' last message is of another moment.
        """
        if not (self._motions and isinstance(imu := self._motions[-1], InertialStream)):
            return (
                self.odometry[:2] if self.odometry and self.odometry.stamp_ns > since_ns else None
            )
        if imu.last is None or imu.last.stamp_ns < since_ns + SHORTEST_RECKONING_NS:
            return None
        wheels = (each.missing() for each in self._motions[:-1])
        return imu.last.stamp_ns, np.concatenate([*wheels, imu.since(since_ns)])

    def reset(self) -> None:
        """Forget all samples and stamps, so that older stamps are accepted again."""
        if self.topics:
            self._pairing.clear()
            self._clock = Clock(self._pace.feed.clock != "none")
            self._own_clocks = OwnClocks([*self._motions, self._pace][0].feed.topic)
        self._strays.clear()
        self._origin_ns: int | None = None
        self._restart = False
        self._before_jump_ns: int | None = None

    def push(
        self, topic: str, message: Any, receive_ns: int, stamp_ns: int | None = None
    ) -> list[Tick]:
        """Take a message, and return the steps that it completes. A bad one changes nothing.

        A table's row has no header, and comes with its `stamp_ns`.
        """
        if topic not in self.topics:
            raise KbrError(f"the model does not use the topic {topic}")
        moves, decoded = self.mounts.moves, self._decode(topic, message)
        # The steps so far took that sensor to be elsewhere.
        ticks = self.flush() if self.mounts.moves > moves else []
        self._restart |= self.mounts.moves > moves
        for stream, part, measured in decoded:
            own_ns = self._stamp(stream, part, receive_ns) if stamp_ns is None else stamp_ns
            value, _, frame, covariance, extrinsic, _, age = measured
            own_ns += self._shifts_ns.get(stream, 0)
            sample = Measurement(value, own_ns, frame, covariance, extrinsic, receive_ns, age)
            ticks += self._take(stream, sample)
            if stream.last is sample and isinstance(stream, MotionStream):
                self._note_frames(stream, part)
        return ticks + self.poll(receive_ns)

    def describe(self, topic: str, message: Any) -> None:
        """Take a message of one of the `side_topics`."""
        for stream in self._sensors:
            if topic in stream.side_topics:
                stream.describe(message)

    @property
    def feeds(self) -> list[Feed]:
        """The sensors', with what their messages have shown of them."""
        return [each.feed for each in self._sensors]

    def poll(self, now_ns: int | None) -> list[Tick]:
        """The steps that have waited long enough by this receive time."""
        for each in self._strays.overdue(now_ns):
            self._add(*each)
        ticks = []
        for lead, observation, motion, is_reckoned in (
            self._pairing.release(now_ns) if self.topics else ()
        ):
            if self._origin_ns is None:
                self._origin_ns = lead.stamp_ns
            step = Step((lead.stamp_ns - self._origin_ns) / SECOND, observation, motion)
            stamped = self._clock.stamped
            ticks.append(
                Tick(step, lead.stamp_ns, self._restart, lead.receive_ns, stamped, "", is_reckoned)
            )
            self._restart = False
        return ticks

    def flush(self) -> list[Tick]:
        """All the steps that are still waiting, at the end of the input."""
        return self.poll(None)

    def _decode(self, topic: str, message: Any) -> list[tuple[Stream, Any, Measurement]]:
        decoded = []
        streams = self._by_topic[topic]
        if streams[0].feed.shares_topic:
            streams = _of_its_frame(streams, header_frame(message))
        for stream in streams:
            if (part := pick(message, stream.feed.edge)) is not None:
                try:
                    decoded.append((stream, part, stream.measured(part)))
                except KbrError as error:
                    raise KbrError(f"{topic}: {error}") from error
        return decoded

    def _stamp(self, stream: Stream, message: Any, receive_ns: int) -> int:
        header_ns = header_stamp(message)
        starts_simulation = stream.last is None and stream.feed.clock == "simulated"
        if header_ns == 0 and not starts_simulation:
            header_ns = None
        if header_ns is None and (topic := stream.feed.topic) not in self._unstamped:
            self._unstamped.add(topic)
            self._warn(f"{topic} has no header stamps, so the receive time is used")
        if header_ns:
            header_ns = self._on_one_clock(stream.feed.topic, header_ns, receive_ns)
        if stream is not self._pace:
            return self._clock.other_stamp(header_ns, receive_ns)
        stamp_ns = self._clock.pace_stamp(header_ns, receive_ns)
        if stream.last is None:
            self._forget_guesses(stamp_ns)
        return stamp_ns

    def _on_one_clock(self, topic: str, header_ns: int, receive_ns: int) -> int:
        for found in self._own_clocks.found_by(topic, header_ns, receive_ns):
            self._warn(f"{found} is stamped by a clock of its own, so it is timed by its arrival")
            if self.spans.pop(found, None):
                self._pairing.clear()
                self._restart, self._origin_ns = self._origin_ns is not None, None
        return self._own_clocks.stamp(topic, header_ns)

    def _forget_guesses(self, stamp_ns: int) -> None:
        """Until the pace's first message, unstamped topics may have been put on another clock."""
        for stream in self._pairing.streams:
            is_guess = stream.feed.topic in self._unstamped or not self._clock.stamped
            if is_guess and stream.last and abs(stream.last.stamp_ns - stamp_ns) > JUMP_AHEAD_NS:
                stream.clear()
                self.spans.pop(stream.feed.topic, None)

    def _take(self, stream: Stream, sample: Measurement) -> list[Tick]:
        """The steps that a jump of the clock ends, if this sample confirms one."""
        last, newest_ns = stream.last, self._pairing.newest_ns or 0
        if last and not last.stamp_ns and stream.feed.topic in self._unstamped:
            # The zero was no simulation's start after all, which needs no confirming.
            has_jumped, passed = True, [(stream, sample)]
        else:
            has_jumped, passed = self._strays.passed(
                stream, (stream, sample), sample, last, newest_ns
            )
        ticks = self._jump() if has_jumped else []
        for each in passed:
            self._add(*each)
        return ticks

    def _note_frames(self, stream: MotionStream, message: Any) -> None:
        if stream is self._motions[0]:
            frame, child = stream.frames_of(message)
            self._motion_frames = frame, stream.body or child
            self.mounts.odometry_child = child.strip("/")

    def _jump(self) -> list[Tick]:
        ticks = self.flush()
        self.jumps += 1
        self._before_jump_ns = self._pairing.newest_ns
        self._restart = self._restart or self._origin_ns is not None
        self._origin_ns = None
        self._pairing.clear()
        return ticks

    def _is_late(self, stream: Stream, stamp_ns: int) -> bool:
        if stream.last is not None:
            return not stream.is_after(stamp_ns, stream.last.stamp_ns)
        # Another topic saw the clock jump first, and this message was sent before the jump.
        old_ns, new_ns = self._before_jump_ns, self._pairing.newest_ns
        if old_ns is None or new_ns is None:
            return False
        return abs(stamp_ns - old_ns) < abs(stamp_ns - new_ns) > JUMP_BACK_NS // 2

    def _add(self, stream: Stream, sample: Measurement) -> None:
        if self._is_late(stream, sample.stamp_ns) or not self._pairing.add(stream, sample):
            self._late += 1
            return
        topic, at_ns = stream.feed.topic, sample.stamp_ns
        first, last = self.spans.get(topic) or (at_ns, at_ns)
        self.spans[topic] = at_ns if at_ns < first else first, at_ns if at_ns > last else last

"""Live input for a model that was trained on columns, and so names no topics."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import Layout
from kbr_filter.data.runs import Step
from kbr_filter.geometry.states import PLANAR, SPATIAL
from kbr_filter.messages.poses import PoseDecoder
from kbr_filter.sensors.alignment.aligner import Odometry
from kbr_filter.sensors.alignment.strays import JUMP_AHEAD_NS, Strays, Times
from kbr_filter.sensors.alignment.streams import longest_gap
from kbr_filter.sensors.alignment.ticks import JUMP_BACK_NS, SECOND, Tick
from kbr_filter.sensors.source import header_frame
from kbr_filter.sensors.wire import from_numbers

OBSERVATION, ROW, ODOM, CONTROL = "observation", "stamped_observation", "odom", "control"
ARRAY_TYPE, ODOMETRY_TYPE = "std_msgs/msg/Float64MultiArray", "nav_msgs/msg/Odometry"
# A ROS stamp counts seconds in 32 bits.
MAX_SECONDS = 2**31 - 1
# With its observation and its motion.
Row = tuple[Times, Array, Array | None]


class ColumnAligner:
    """Does for arrays what `Aligner` does for a bag's topics.

    A message on `observation` has no time. `is_regular(seconds)` says whether one that came this
    long after the last should count as one training period, whatever the network's jitter.
    """

    def __init__(
        self,
        layout: Layout,
        period: float,
        is_regular: Callable[[float], bool],
        warn: Callable[[str], None],
    ) -> None:
        self._repeated = self.jumps = 0
        self._strays: Strays[Row] = Strays()
        self.topics = {OBSERVATION: ARRAY_TYPE, ROW: ARRAY_TYPE}
        self.motion_topics = [ODOM] * (
            layout.motion != "none" and not layout.motion_form.is_inertial
        )
        self.side_topics: dict[str, str] = {}
        if self.motion_topics:
            self.topics[ODOM] = ODOMETRY_TYPE
        self._commands = layout.observation_width - layout.reading_width
        if self._commands:
            self.topics[CONTROL] = ARRAY_TYPE
        self._layout = layout
        self._period = period
        self._is_regular = is_regular
        self._warn = warn
        self._has_warned, self._control = False, np.full(self._commands, np.nan)
        self.reset()

    @property
    def dropped(self) -> int:
        return self._repeated + self._strays.dropped

    def reset(self) -> None:
        self._strays.clear()
        self.odometry: Odometry | None = None
        self._odometry_received_ns = 0
        self._forget_twists()
        self._last: Tick | None = None

    def push(self, topic: str, message: Any, receive_ns: int) -> list[Tick]:
        if topic == ODOM:
            self._take_odometry(message, receive_ns)
            return []
        values = np.array(message.data, dtype=np.float64)
        if topic == CONTROL:
            self._require_size(CONTROL, values, self._commands)
            self._control = values
            return [] if self._layout.reading_width else self._take_observation(values, receive_ns)
        if self._commands and len(values) == self._layout.reading_width + (topic == ROW):
            values = np.r_[values, self._control]
        if topic == ROW:
            return self._take_row(values, receive_ns)
        return self._take_observation(values, receive_ns)

    def reckoning(self, since_ns: int) -> tuple[int, Array] | None:
        return self.odometry[:2] if self.odometry and self.odometry.stamp_ns > since_ns else None

    def describe(self, topic: str, message: Any) -> None:
        """Arrays have no side topics."""

    def poll(self, now_ns: int) -> list[Tick]:
        """No step waits for another topic, but a row after a gap waits for the next."""
        return [self._tick(*row) for row in self._strays.overdue(now_ns)]

    def _take_observation(self, values: Array, receive_ns: int) -> list[Tick]:
        observation, rest = from_numbers(self._layout, values, receive_ns)
        size = self._layout.observation_width + len(values) - len(observation) - len(rest)
        self._require_size(OBSERVATION, values, size)
        if not self._has_warned:
            self._has_warned = True
            self._warn(f"{OBSERVATION} has no stamps, so the receive time is used; {ROW} has them")
        elapsed_ns = receive_ns - self._last.stamp_ns if self._last else 0
        restart = not -JUMP_BACK_NS <= elapsed_ns <= JUMP_AHEAD_NS
        times = Times(receive_ns, receive_ns)
        tick = self._tick(times, observation, self._motion(receive_ns), restart, stamped=False)
        if not np.isfinite(values).any() and not tick.restart:
            raise KbrError(f"{OBSERVATION}: every value is NaN or infinite")
        return [tick]

    def _take_row(self, values: Array, receive_ns: int) -> list[Tick]:
        if len(values) and not abs(values[0]) < MAX_SECONDS:
            raise KbrError(f"{ROW}: the first value must be the time in seconds, not {values[0]}")
        times, last = Times(round(values[:1].sum() * SECOND), receive_ns), self._last
        observation, motion = from_numbers(self._layout, values[1:], times.stamp_ns)
        end = self._layout.observation_width + max(len(values), 1) - len(observation) - len(motion)
        self._require_size(
            ROW, values, end, *(end + each for each in self._layout.motion_form.widths)
        )
        if last and last.stamp_ns == times.stamp_ns:
            self._repeated += 1
            return []
        row = times, observation, motion if len(motion) else self._motion(receive_ns)
        before = last and Times(last.stamp_ns, last.receive_ns)
        has_jumped, rows = self._strays.passed(ROW, row, times, before, (before or times).stamp_ns)
        return [self._tick(*each, has_jumped and not at) for at, each in enumerate(rows)]

    def _tick(
        self,
        times: Times,
        values: Array,
        motion: Array | None,
        restart: bool = False,
        stamped: bool = True,
    ) -> Tick:
        t, (stamp_ns, receive_ns) = 0.0, times
        if self._last is not None:
            elapsed_ns = stamp_ns - self._last.stamp_ns
            elapsed = max(elapsed_ns, 0) / SECOND
            if not stamped and self._is_regular(elapsed):
                elapsed = self._period
            t = 0.0 if restart else self._last.step.t + elapsed
        self.jumps += restart
        self._forget_twists()
        self._last = Tick(Step(t, values, motion), stamp_ns, restart, receive_ns, stamped)
        return self._last

    def _take_odometry(self, message: Any, receive_ns: int) -> None:
        form, twist = self._layout.motion_form, message.twist.twist
        every = [getattr(part, axis) for part in (twist.linear, twist.angular) for axis in "xyz"]
        motion = velocities = np.array([every[axis] for axis in form.axes])
        if not np.isfinite(velocities).all():
            raise KbrError(f"{ODOM}: the twist is not finite")
        if form.pose:
            pose = PoseDecoder(ODOMETRY_TYPE, PLANAR if form.pose == 3 else SPATIAL)(message)
            motion = np.concatenate([pose, velocities])
        self._twists += velocities
        self._twist_count += 1
        # Odometry is paired by arrival, so its time is put on the observations' clock.
        offset_ns = self._last.stamp_ns - self._last.receive_ns if self._last else 0
        frames = header_frame(message), message.child_frame_id
        self.odometry = Odometry(receive_ns + offset_ns, motion, *frames)
        self._odometry_received_ns = receive_ns

    def _motion(self, receive_ns: int) -> Array | None:
        age_ns = abs(receive_ns - self._odometry_received_ns)
        if self.odometry is None or age_ns > longest_gap(self._period * SECOND):
            return None
        motion = self.odometry.motion.copy()
        if self._twist_count:
            motion[self._layout.motion_form.pose :] = self._twists / self._twist_count
        return motion

    def _forget_twists(self) -> None:
        self._twists, self._twist_count = np.zeros(len(self._layout.motion_form.axes)), 0

    @staticmethod
    def _require_size(topic: str, values: Array, *sizes: int) -> None:
        if len(values) not in sizes:
            wanted = " or ".join(map(str, sorted(set(sizes))))
            raise KbrError(
                f"{topic}: the message has {len(values)} values; the model needs {wanted}"
            )

"""Which samples make a step, and when it is safe to let that step go.

One stream sets the pace: each of its samples is a step, and takes along the nearest unused sample
of every other stream. While it is silent the others make steps at about its rate. These choices
depend on stamps alone, and a step waits until no message that could change it is still to come,
so the order in which topics arrive does not matter. A topic that has gone silent is not waited for.
With an IMU or a direct sensor, the motion makes the steps while all sensors are silent.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import Layout
from kbr_filter.data.measurements import Measurement, Observation
from kbr_filter.sensors.alignment.commands import CommandStream
from kbr_filter.sensors.alignment.motions import MotionStream
from kbr_filter.sensors.alignment.streams import QUEUE_LENGTH, Stream
from kbr_filter.sensors.alignment.ticks import SECOND

# Both are on the receive clock. The first allows for transport, the second bounds any wait.
GRACE_NS = SECOND // 2
LONGEST_WAIT_NS = 2 * SECOND


class Pair(NamedTuple):
    lead: Measurement
    observation: Array
    motion: Array | None
    is_reckoned: bool


class Pairing:
    def __init__(
        self,
        layout: Layout,
        sensors: Sequence[Stream],
        pace: Stream,
        motions: Sequence[MotionStream],
    ) -> None:
        self._layout = layout
        self._sensors = sensors
        self._pace = pace
        self._motions = motions
        self._others = [stream for stream in sensors if stream is not pace]
        # A command that comes only now and then holds meanwhile, so no step waits for it.
        self._awaited = [
            each
            for each in self._others
            if not (
                isinstance(each, CommandStream) and each.feed.period_ns > 2 * pace.feed.period_ns
            )
        ]
        self.streams = [*sensors, *motions]
        self._period_ns = pace.feed.period_ns
        self._reckons = layout.navigates and bool(motions)
        # A sample older than this at a step is too stale for it.
        self._stale_ns = 5 * self._period_ns // 2
        self.clear()

    def clear(self) -> None:
        for stream in self.streams:
            stream.clear()
        self._last_step_ns: int | None = None
        self._first: Measurement | None = None
        self._is_in_outage = False

    @property
    def newest_ns(self) -> int | None:
        stamps = [each.last.stamp_ns for each in self.streams if each.last]
        return max(stamps) if stamps else None

    def add(self, stream: Stream, sample: Measurement) -> bool:
        """False if the sample's step has gone without it. Its stream is then waited for again."""
        self._first = self._first or sample
        stream.add(sample)
        done_ns = self._last_step_ns
        is_paced = stream is self._pace and done_ns is not None
        if is_paced and not stream.is_after(sample.stamp_ns, done_ns or 0):
            stream.samples.pop()
            return False
        return True

    def release(self, now_ns: int | None) -> list[Pair]:
        """The steps that are ready at this receive time; None is the end of the input."""
        pairs = []
        while (lead := self._next_lead(now_ns)) is not None:
            pairs.append(self._pair(lead))
            self._last_step_ns, self._is_in_outage = lead.stamp_ns, pairs[-1].is_reckoned
        return pairs

    def _next_lead(self, now_ns: int | None) -> Measurement | None:
        paced = self._pace.samples[0] if self._pace.samples else None
        if not (paced or self._others or self._reckons):
            return None
        oldest = self._oldest_other()
        if self._reckons and (reckoned := self._reckoned(paced, oldest, now_ns)):
            return reckoned
        if oldest is not None and (not paced or paced.stamp_ns - oldest.stamp_ns > self._stale_ns):
            return self._stand_in(oldest, now_ns)
        if paced is None:
            return None
        needs = [(stream, paced.stamp_ns + self._reach(stream)) for stream in self._awaited]
        return paced if self._are_in(needs, paced, now_ns) else None

    def _reckoned(
        self, paced: Measurement | None, oldest: Measurement | None, now_ns: int | None
    ) -> Measurement | None:
        """The motion's sample that leads a step through an outage of every sensor."""
        if self._last_step_ns is None:
            return None
        ends = [each.stamp_ns for each in (paced, oldest) if each]
        # Until a sensor is heard again, one of its messages may yet be on the way.
        may_come = now_ns is not None or not self._is_in_outage
        end_ns = min(ends, default=(self.newest_ns or 0) - LONGEST_WAIT_NS * may_come)
        due_ns = self._last_step_ns + self._period_ns
        if end_ns < due_ns + 3 * self._period_ns // 2:
            return None
        lead = next((each for each in self._motions[-1].samples if each.stamp_ns >= due_ns), None)
        return lead if lead and end_ns - lead.stamp_ns >= 3 * self._period_ns // 2 else None

    def _oldest_other(self) -> Measurement | None:
        """The earliest sample that could lead a step; one before the last step can only join."""
        if not self._others:
            return None
        done = self._last_step_ns
        firsts = (
            next((each for each in stream.samples if done is None or each.stamp_ns > done), None)
            for stream in self._others
        )
        return min(filter(None, firsts), key=lambda sample: sample.stamp_ns, default=None)

    def _stand_in(self, oldest: Measurement, now_ns: int | None) -> Measurement | None:
        """The sample that leads a step in place of the pace's, once none of those can come."""
        if not self._pace.samples and not self._is_pace_missed(oldest, now_ns):
            return None
        end_ns = oldest.stamp_ns + 3 * self._period_ns // 4
        window = [each for s in self._others for each in s.samples if each.stamp_ns <= end_ns]
        lead = max(window, key=lambda sample: sample.stamp_ns)
        needs = [(stream, end_ns + self._reach(stream)) for stream in self._awaited]
        return lead if self._are_in(needs, lead, now_ns) else None

    def _is_pace_missed(self, sample: Measurement, now_ns: int | None) -> bool:
        """Whether the time has passed in which a step of the pace could take this sample along."""
        heard = self._pace.last or self._first or sample
        if (self.newest_ns or 0) - heard.stamp_ns <= self._stale_ns:
            return False
        return now_ns is None or (
            now_ns - sample.receive_ns > self._stale_ns + GRACE_NS
            and self._is_silent(self._pace, now_ns)
        )

    def _are_in(
        self, needs: list[tuple[Stream, int]], lead: Measurement, now_ns: int | None
    ) -> bool:
        if now_ns is None or len(self._pace.samples) >= QUEUE_LENGTH:
            return True
        stamp_ns = until_ns = lead.stamp_ns
        for each in self._sensors if self._motions else ():
            until_ns = max(until_ns, each.odometry_needed(stamp_ns + self._reach(each)))
        for stream, end_ns in needs + [(stream, until_ns) for stream in self._motions]:
            if not (stream.is_complete(end_ns) or self._is_silent(stream, now_ns)):
                return abs(now_ns - lead.receive_ns) > LONGEST_WAIT_NS
        return True

    def _is_silent(self, stream: Stream, now_ns: int) -> bool:
        """Overdue by the receive clock and by stamps, so that a slow simulator does not count."""
        heard, newest_ns = stream.last or self._first, self.newest_ns
        if heard is None or newest_ns is None:
            return False
        overdue_ns = 3 * stream.feed.period_ns // 2
        return (
            now_ns - heard.receive_ns > overdue_ns + GRACE_NS
            and newest_ns - heard.stamp_ns > overdue_ns
        )

    def _reach(self, stream: Stream) -> int:
        """How long after a step a sample may be stamped, and still belong to it."""
        return 0 if stream is self._pace else min(self._period_ns, stream.feed.period_ns) // 2

    def _pair(self, lead: Measurement) -> Pair:
        motion, parts = [stream.advance(lead.stamp_ns) for stream in self._motions], []
        oldest_ns = lead.stamp_ns - self._stale_ns
        for stream in self._sensors:
            taken = stream.take(lead.stamp_ns, lead.stamp_ns + self._reach(stream))
            # A blank keeps the pace for a sensor without channels.
            fresh = [each for each in taken if each.stamp_ns >= oldest_ns and len(each.value)]
            parts.append(stream.observed(fresh, lead.stamp_ns) if fresh else None)
        observation = Observation.of(self._layout, parts)
        return Pair(
            lead,
            observation,
            np.concatenate(motion) if motion else None,
            self._reckons and not any(parts),
        )

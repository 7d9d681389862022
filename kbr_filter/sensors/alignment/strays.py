"""Telling a stray stamp from a clock that has moved. Only the messages after it can show which."""

from collections.abc import Hashable
from typing import Generic, NamedTuple, TypeVar

from kbr_filter.data.measurements import Measurement
from kbr_filter.sensors.alignment.ticks import JUMP_BACK_NS, SECOND

JUMP_AHEAD_NS = 600 * SECOND
# A clock has moved if so many messages of one topic in a row follow it.
CONFIRMING_MESSAGES = 5
Message = TypeVar("Message")


class Times(NamedTuple):
    stamp_ns: int
    receive_ns: int


class _Held(NamedTuple):
    source: Hashable
    times: Times | Measurement
    is_jump: bool


class Strays(Generic[Message]):
    """Holds each message whose stamp breaks with the clock, until its topic bears it out or not.

    A stamp that goes back, or very far ahead, is a jump. One that runs ahead of the receive time
    may follow a gap. A message counts as `dropped` while it is held.
    """

    def __init__(self) -> None:
        self.dropped = 0
        self._held: list[tuple[_Held, Message]] = []

    def clear(self) -> None:
        self._held = []

    def passed(
        self,
        source: Hashable,
        message: Message,
        times: Times | Measurement,
        last: Times | Measurement | None,
        newest_ns: int,
    ) -> tuple[bool, list[Message]]:
        """Whether the clock has jumped, and the messages to use after that.

        `last` is of the source's last message that was used, and `newest_ns` any source's stamp.
        """
        is_jump = is_gap = False
        if last is not None:
            ahead_ns = times.stamp_ns - newest_ns
            is_jump = times.stamp_ns < last.stamp_ns or ahead_ns > JUMP_AHEAD_NS
            is_gap = ahead_ns - max(times.receive_ns - last.receive_ns, 0) > JUMP_BACK_NS
        if not (is_jump or is_gap or self._held):
            return False, [message]
        own = [each.times.stamp_ns for each, _ in self._held if each.source == source]
        if not (is_jump or is_gap) or (own and times.stamp_ns <= own[-1]):
            self._held, own = [each for each in self._held if each[0].source != source], []
        if not (is_jump or is_gap):
            return False, [message]
        self._held.append((_Held(source, times, is_jump), message))
        self.dropped += 1
        if len(own) + 1 < CONFIRMING_MESSAGES:
            return False, []
        return is_jump, self._released(is_jump)

    def overdue(self, now_ns: int | None) -> list[Message]:
        """Those after a gap, once nothing has spoken against them for a while, or at the end."""
        if not self._held:
            return []
        waits = (now_ns - each.times.receive_ns for each, _ in self._held if now_ns is not None)
        return self._released(False) if min(waits, default=SECOND) >= SECOND // 2 else []

    def _released(self, is_jump: bool) -> list[Message]:
        messages = [message for each, message in self._held if each.is_jump == is_jump]
        self._held = [each for each in self._held if each[0].is_jump and not is_jump]
        self.dropped -= len(messages)
        return messages

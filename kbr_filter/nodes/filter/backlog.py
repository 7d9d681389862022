"""Messages that wait for the filter, and what to skip when it cannot keep up."""

import math
from collections import deque
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from kbr_filter.sensors.specs import TF_STATIC

# Once behind, the backlog keeps to the newest messages until it has skipped none for this long.
RECOVERY_SECONDS = 0.5
# A bound on memory, whatever `max_lag` is.
MAX_WAITING = 5_000


class Arrival(NamedTuple):
    """A message, with when it was taken: by the node's clock, and by a steady one in seconds."""

    topic: str
    message: Any
    receive_ns: int
    taken: float


class Backlog:
    """A queue that lets a burst through whole, but never falls more than `max_lag` behind.

    The `cheap` topics, odometry and tf, lose only the messages that are themselves too old.
    Static transforms are sent once, and are never skipped.
    """

    def __init__(self) -> None:
        self.skipped = 0
        self.cheap: Collection[str] = ()
        self._waiting: deque[Arrival] = deque()
        self._behind_until = -math.inf

    def __len__(self) -> int:
        return len(self._waiting)

    def extend(self, arrivals: Iterable[Arrival]) -> None:
        self._waiting.extend(arrivals)

    def clear(self) -> None:
        self._waiting.clear()
        self._behind_until = -math.inf

    def pop(self, now: float, max_lag: float) -> Arrival:
        """The next message to use."""
        if len(self) > MAX_WAITING:
            self._skip(now, expiry=math.inf)
        elif now < self._behind_until or now - self._waiting[0].taken > max_lag:
            self._skip(now, expiry=now - max_lag)
        return self._waiting.popleft()

    def _skip(self, now: float, expiry: float) -> None:
        newest = {arrival.topic: arrival for arrival in self._waiting}
        kept = deque(
            arrival
            for arrival in self._waiting
            if arrival is newest[arrival.topic]
            or arrival.topic == TF_STATIC
            or (arrival.topic in self.cheap and arrival.taken > expiry)
        )
        if len(kept) < len(self):
            self.skipped += len(self) - len(kept)
            self._behind_until = now + RECOVERY_SECONDS
            self._waiting = kept

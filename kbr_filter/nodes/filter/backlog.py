"""Messages that wait for the filter, and what to skip when it cannot keep up."""

import math
from collections import deque
from collections.abc import Collection, Iterable
from typing import NamedTuple

from kbr_filter.messages.specs import TF_STATIC

# Once behind, the backlog keeps to the newest messages until it has skipped none for this long.
RECOVERY_SECONDS = 0.5
# Bounds on memory, whatever `max_lag` is.
MAX_WAITING, MAX_BYTES = 5_000, 2**27
# However short `max_lag` is, the newest message may wait so long.
LEAST_LAG = 0.1


class Arrival(NamedTuple):
    """A serialised message, with when it came: by the node's clock, and by a steady one."""

    topic: str
    data: bytes
    receive_ns: int
    since: float


class Backlog:
    """A queue that lets a burst through whole, but never falls more than `max_lag` behind.

    The `cheap` topics, odometry and tf, lose only the messages that are themselves too old. Those
    of the `sensors` lose even the newest one if that is. Static transforms are sent once, and are
    never skipped.
    """

    def __init__(self) -> None:
        self.skipped = 0
        self.cheap: Collection[str] = ()
        self.sensors: Collection[str] = ()
        self.clear()

    def __len__(self) -> int:
        return len(self._waiting)

    def extend(self, arrivals: Iterable[Arrival]) -> None:
        for arrival in arrivals:
            self._waiting.append(arrival)
            self._bytes += len(arrival.data)

    def clear(self) -> None:
        self._waiting: deque[Arrival] = deque()
        self._bytes, self._behind_until = 0, -math.inf

    def pop(self, now: float, max_lag: float) -> Arrival | None:
        """The next message to use; None if that is too old."""
        if len(self) > MAX_WAITING:
            self._skip(now, expiry=math.inf)
        elif (
            now < self._behind_until
            or now - self._waiting[0].since > max_lag
            or self._bytes > MAX_BYTES
        ):
            self._skip(now, expiry=now - max_lag)
        arrival = self._waiting.popleft()
        self._bytes -= len(arrival.data)
        if arrival.topic in self.sensors and now - arrival.since > max(max_lag, LEAST_LAG):
            self.skipped += 1
            return None
        return arrival

    def _skip(self, now: float, expiry: float) -> None:
        newest = {arrival.topic: arrival for arrival in self._waiting}
        kept = [
            arrival
            for arrival in self._waiting
            if arrival is newest[arrival.topic]
            or arrival.topic == TF_STATIC
            or (arrival.topic in self.cheap and arrival.since > expiry)
        ]
        if len(kept) < len(self):
            self.skipped += len(self) - len(kept)
            self.clear()
            self.extend(kept)
            self._behind_until = now + RECOVERY_SECONDS

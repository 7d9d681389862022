"""One clock for all topics: the odometry's, or else that of the topic which sets the pace."""

from collections import defaultdict, deque

from kbr_filter.sensors.alignment.ticks import SECOND

# Header and receive times that differ by more than this are on different clocks.
SAME_CLOCK_NS = SECOND
# No message is so late. A clock's offset is a low one of so many, as transport only adds to it.
OWN_CLOCK_NS, OFFSETS = 30 * SECOND, 32


class OwnClocks:
    """Puts a sensor that stamps by its uptime on the `reference` topic's clock, by its arrivals."""

    def __init__(self, reference: str) -> None:
        self._reference = reference
        self._offsets: dict[str, deque[int]] = defaultdict(lambda: deque(maxlen=OFFSETS))
        self._has_own = {reference: False}

    def found_by(self, topic: str, header_ns: int, receive_ns: int) -> list[str]:
        """Note a message. Returns the topics that have now shown a clock of their own."""
        self._offsets[topic].append(receive_ns - header_ns)
        if self._reference not in self._offsets or len(self._has_own) == len(self._offsets):
            return []
        new = {each: bool(self._shift_ns(each)) for each in self._offsets.keys() - self._has_own}
        self._has_own |= new
        return sorted(each for each in new if new[each])

    def stamp(self, topic: str, header_ns: int) -> int:
        return header_ns + self._shift_ns(topic) if self._has_own.get(topic) else header_ns

    def _shift_ns(self, topic: str) -> int:
        own, other = (sorted(self._offsets[each]) for each in (topic, self._reference))
        shift_ns = own[len(own) // 8] - other[len(other) // 8]
        return shift_ns if abs(shift_ns) > OWN_CLOCK_NS else 0


class Clock:
    """Gives each message a stamp, also where headers are missing or in simulated time."""

    def __init__(self, stamped: bool) -> None:
        self.stamped = stamped
        self._offset_ns: int | None = None

    def pace_stamp(self, header_ns: int | None, receive_ns: int) -> int:
        if header_ns is None:
            self.stamped = self._offset_ns is not None
            return self._from_receive(receive_ns)
        self.stamped = True
        # A lone zero may yet turn out to mean "no stamp", so nothing is learnt from it.
        if header_ns:
            self._offset_ns = receive_ns - header_ns
        return header_ns

    def other_stamp(self, header_ns: int | None, receive_ns: int) -> int:
        if header_ns is not None and (self.stamped or abs(receive_ns - header_ns) < SAME_CLOCK_NS):
            return header_ns
        return self._from_receive(receive_ns)

    def _from_receive(self, receive_ns: int) -> int:
        offset = self._offset_ns or 0
        return receive_ns - offset if abs(offset) >= SAME_CLOCK_NS else receive_ns

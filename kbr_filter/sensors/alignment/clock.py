"""One clock for all topics: that of the topic which sets the pace."""

from kbr_filter.sensors.alignment.ticks import SECOND

# Header and receive times that differ by more than this are on different clocks.
SAME_CLOCK_NS = SECOND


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

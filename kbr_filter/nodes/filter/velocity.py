"""A body-frame velocity from a stream of poses."""

from collections import deque

from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import Floats


class Speedometer:
    """Differences poses over at least `span` seconds, since neighbours differ mostly by noise."""

    def __init__(self, span: float) -> None:
        self._span_ns = span * 1e9
        self._poses: deque[tuple[int, Floats]] = deque(maxlen=1000)

    def add(self, stamp_ns: int, pose: Floats) -> None:
        if self._poses and stamp_ns <= self._poses[-1][0]:
            return
        self._poses.append((stamp_ns, pose))
        while len(self._poses) > 2 and stamp_ns - self._poses[1][0] >= self._span_ns:
            self._poses.popleft()

    @property
    def seconds(self) -> float:
        """The time over which `twist` is measured; 0 before the second pose."""
        return (self._poses[-1][0] - self._poses[0][0]) / 1e9 if self._poses else 0.0

    @property
    def twist(self) -> list[float]:
        if not self.seconds:
            return [0.0] * 6
        return se3.twist_of(
            se3.between(self._poses[0][1], self._poses[-1][1]), self.seconds
        ).tolist()

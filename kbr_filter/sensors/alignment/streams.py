"""One feed's recent samples, and what they say about a given instant."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.geometry.se3 import Floats
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.camera.decoder import Features
from kbr_filter.sensors.source import Feed, header_frame

QUEUE_LENGTH = 4096


class Sample(NamedTuple):
    stamp_ns: int
    receive_ns: int
    values: Array


def longest_gap(period_ns: float) -> int:
    """The longest time between two messages that is still interpolated across."""
    return int(min(max(3 * period_ns, SECOND // 4), 10 * SECOND))


class Stream:
    """Samples in order of their stamps."""

    def __init__(self, feed: Feed, features: Features | None = None, frame: str = "") -> None:
        self.feed = feed
        self.width = len(feed.decoder.labels)
        self.samples: deque[Sample] = deque(maxlen=QUEUE_LENGTH)
        self._read = feed.reader(features)
        self._frame = frame.rpartition("/")[2]
        self.clear()

    def clear(self) -> None:
        self.samples.clear()
        self.last: Sample | None = None

    def decode(self, message: Any) -> Array:
        self._require_frame(message)
        return self._read(message)

    def _require_frame(self, message: Any) -> None:
        # Robots that share a model put their own prefix before the frame's name.
        frame = header_frame(message)
        if self._frame and frame and frame.rpartition("/")[2] != self._frame:
            raise KbrError(f"the frame is {frame!r}, but the model was trained on {self._frame!r}")

    def add(self, sample: Sample) -> None:
        self.samples.append(sample)
        self.last = sample

    def is_complete(self, stamp_ns: int) -> bool:
        """Whether the next message must be stamped later than this."""
        return self.last is not None and self.last.stamp_ns + self.feed.shortest_ns > stamp_ns

    def take(self, stamp_ns: int, until_ns: int) -> list[Sample]:
        """Remove the samples up to `until_ns`, and return them, the nearest to `stamp_ns` first."""
        taken = []
        while self.samples and self.samples[0].stamp_ns <= until_ns:
            taken.append(self.samples.popleft())
        return sorted(taken, key=lambda sample: abs(sample.stamp_ns - stamp_ns))

    def missing(self) -> Array:
        return np.full(self.width, np.nan)

    def odometry_needed(self, until_ns: int) -> int:
        """Up to which stamp, for `observed` to take any of the samples up to `until_ns`."""
        return 0

    def observed(self, samples: list[Sample], stamp_ns: int) -> tuple[Array, Floats | None]:
        """A step's values, and the sensor's PLACEMENT if that is not as in training.

        They are the first sample's. If the feed is partial, the others fill in what it lacks.
        """
        values = samples[0].values if samples else self.missing()
        for sample in samples[1:] if self.feed.partial else ():
            values = np.where(np.isnan(values), sample.values, values)
        return values, None

    def is_after(self, stamp_ns: int, earlier_ns: int) -> bool:
        return stamp_ns > earlier_ns or (stamp_ns == earlier_ns and self.feed.partial)

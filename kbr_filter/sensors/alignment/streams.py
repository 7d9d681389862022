"""One feed's recent measurements, and what they say about a given instant."""

from collections import deque
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.base.functions import Features
from kbr_filter.data.measurements import Measurement
from kbr_filter.messages.covariances import stated_covariance
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.source import Feed, header_frame

QUEUE_LENGTH = 4096


def longest_gap(period_ns: float) -> int:
    """The longest time between two messages that is still interpolated across."""
    return int(min(max(3 * period_ns, SECOND // 4), 10 * SECOND))


class Stream:
    """Samples in order of their stamps."""

    def __init__(self, feed: Feed, features: Features | None = None, frame: str = "") -> None:
        self.feed = feed
        self.width = len(feed.decoder.labels)
        self.samples: deque[Measurement] = deque(maxlen=QUEUE_LENGTH)
        self._read = feed.reader(features)
        self.side_topics: dict[str, str] = {}
        self._frame = frame.rpartition("/")[2]
        self.clear()

    def clear(self) -> None:
        self.samples.clear()
        self.last: Measurement | None = None

    def measured(self, message: Any) -> Measurement:
        """Its stamps are for the aligner to give."""
        covariance = stated_covariance(message, self.feed.type)
        return Measurement(self.decode(message), 0, header_frame(message), covariance)

    def describe(self, message: Any) -> None:
        """Take one of a side topic."""
        raise NotImplementedError

    def decode(self, message: Any) -> Any:
        self._require_frame(message)
        return self._read(message)

    def _require_frame(self, message: Any) -> None:
        # Robots that share a model put their own prefix before the frame's name.
        frame = header_frame(message)
        if self._frame and frame and frame.rpartition("/")[2] != self._frame:
            raise KbrError(f"the frame is {frame!r}, but the model was trained on {self._frame!r}")

    def add(self, sample: Measurement) -> None:
        self.samples.append(sample)
        self.last = sample

    def is_complete(self, stamp_ns: int) -> bool:
        """Whether the next message must be stamped later than this."""
        return self.last is not None and self.last.stamp_ns + self.feed.shortest_ns > stamp_ns

    def take(self, stamp_ns: int, until_ns: int) -> list[Measurement]:
        """Remove the samples up to `until_ns`, and return them, the nearest to `stamp_ns` first."""
        taken = []
        while self.samples and self.samples[0].stamp_ns <= until_ns:
            taken.append(self.samples.popleft())
        if taken[1:]:
            taken.sort(key=lambda sample: abs(sample.stamp_ns - stamp_ns))
        return taken

    def missing(self) -> Array:
        return np.full(self.width, np.nan)

    def odometry_needed(self, until_ns: int) -> int:
        """Up to which stamp, for `observed` to take any of the samples up to `until_ns`."""
        return 0

    def observed(self, samples: list[Measurement], stamp_ns: int) -> Measurement:
        """For the step at that stamp: the first. If the feed is partial, the others fill it in."""
        values = samples[0].value
        for sample in samples[1:] if self.feed.partial else ():
            values = np.where(np.isnan(values), sample.value, values)
        return samples[0]._replace(value=values) if self.feed.partial else samples[0]

    def is_after(self, stamp_ns: int, earlier_ns: int) -> bool:
        return stamp_ns > earlier_ns or (stamp_ns == earlier_ns and self.feed.partial)

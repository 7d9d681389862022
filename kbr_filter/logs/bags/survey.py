"""A look through a bag's topics before training: their rates, clocks and typical messages."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from kbr_filter.errors import KbrError
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.logs.bags.channels import Record
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.source import header_frame, header_stamp
from kbr_filter.sensors.specs import absolute

TIMED_MESSAGES = 1000
KEPT_MESSAGES, KEPT_BYTES = 64, 2**24
# A wall clock passed this in 1973; a simulator would have to run for three years.
SIMULATED_BELOW_NS = 10**8 * SECOND


def timing(stamps: Iterable[int], stamped: bool) -> dict[str, Any]:
    """A feed's period, shortest interval and clock."""
    times = np.array(list(stamps), dtype=np.int64)
    gaps = np.diff(times)
    gaps = gaps[gaps > 0] if (gaps > 0).any() else np.array([SECOND])
    clock = "simulated" if np.median(times) < SIMULATED_BELOW_NS else "wall"
    return {
        "period_ns": int(np.median(gaps)),
        "shortest_ns": max(int(0.9 * gaps.min()), 1),
        "clock": clock if stamped else "none",
    }


class TopicSurvey:
    """Times a topic's first messages, and keeps a few from all along the bag."""

    def __init__(self, message_type: str) -> None:
        self.type = message_type
        self._count, self._stride = 0, 1
        self._kept: list[Record] = []
        self._headers: list[int] = []
        self._receives: list[int] = []
        self._frames: Counter[str] = Counter()
        self.failure = "it has no messages"

    def add(self, record: Record) -> None:
        is_kept = self._count % self._stride == 0
        if is_kept or len(self._receives) < TIMED_MESSAGES:
            try:
                message = Bag.decode(record)
            except KbrError as error:
                self.failure = str(error)
                return
            if len(self._receives) < TIMED_MESSAGES:
                self._headers.append(header_stamp(message) or 0)
                self._receives.append(record.receive_ns)
                self._frames[header_frame(message)] += 1
        self._count += 1
        if is_kept:
            self._kept.append(record)
            if len(self._kept) > max(4, min(KEPT_MESSAGES, KEPT_BYTES // len(record.data))):
                self._kept, self._stride = self._kept[::2], 2 * self._stride

    @property
    def samples(self) -> list[Any]:
        """Those of the commonest size come first."""
        sizes = Counter(len(record.data) for record in self._kept)
        ranked = sorted(self._kept, key=lambda record: -sizes[len(record.data)])
        return [Bag.decode(record) for record in ranked]

    @property
    def timing(self) -> dict[str, Any]:
        stamped = 2 * sum(map(bool, self._headers)) > len(self._headers)
        return timing(filter(None, self._headers) if stamped else self._receives, stamped)

    @property
    def frame(self) -> str:
        """The frame of nearly all messages; empty if they use several."""
        frame, count = self._frames.most_common(1)[0]
        return frame if count > 0.9 * len(self._receives) else ""


def survey(bag: Bag, topics: Iterable[str]) -> dict[str, TopicSurvey]:
    names = [bag.find(topic) for topic in topics]
    surveys = {name: TopicSurvey(bag.types[name]) for name in names}
    for record in bag.records(names):
        surveys[record.topic].add(record)
    for name, found in surveys.items():
        if not found.samples:
            raise KbrError(f"{bag.path}: {name} cannot be used: {found.failure}")
    return {absolute(name): found for name, found in surveys.items()}

"""A look through a bag's topics before training: their rates, clocks and typical messages."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from kbr_filter.base.errors import KbrError
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.logs.bags.channels import Record
from kbr_filter.logs.pace import TIMED_MESSAGES, timing
from kbr_filter.messages.specs import absolute
from kbr_filter.sensors.source import header_frame, header_stamp

KEPT_MESSAGES, KEPT_BYTES = 64, 2**24
# A frame with fewer of the timed messages is a stray one.
SHARING_MESSAGES = 20


class TopicSurvey:
    """Times a topic's first messages, and keeps a few from all along the bag."""

    def __init__(self, message_type: str) -> None:
        self.type = message_type
        self.count, self._stride = 0, 1
        self._kept: list[Record] = []
        self._largest: Record | None = None
        self._headers: list[int] = []
        self._receives: list[int] = []
        self._frames: Counter[str] = Counter()
        self.failure = "it has no messages"

    def add(self, record: Record) -> None:
        is_kept = self.count % self._stride == 0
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
        self.count += 1
        if self._largest is None or len(record.data) > len(self._largest.data):
            self._largest = record
        if is_kept:
            self._kept.append(record)
            if len(self._kept) > max(4, min(KEPT_MESSAGES, KEPT_BYTES // len(record.data))):
                self._kept, self._stride = self._kept[::2], 2 * self._stride

    @property
    def samples(self) -> list[Any]:
        """Those of the commonest size come first, and the largest last: its lists are not empty."""
        sizes = Counter(len(record.data) for record in self._kept)
        ranked = sorted(self._kept, key=lambda record: -sizes[len(record.data)])
        samples = [Bag.decode(record) for record in ranked]
        if self._largest and len(self._largest.data) not in sizes:
            with suppress(KbrError):
                samples.append(Bag.decode(self._largest))
        return samples

    @property
    def timing(self) -> dict[str, Any]:
        stamped = 2 * sum(map(bool, self._headers)) > len(self._headers)
        return timing(filter(None, self._headers) if stamped else self._receives, stamped)

    @property
    def frame(self) -> str:
        """The frame of nearly all messages; empty if they use several."""
        frame, count = self._frames.most_common(1)[0]
        return frame if count > 0.9 * len(self._receives) else ""

    @property
    def shared_by(self) -> list[str]:
        """The frames that take turns on it, if there are several."""
        frames = [frame for frame, count in self._frames.items() if count >= SHARING_MESSAGES]
        return sorted(frames) if len(frames) > 1 else []


def survey_frames(bag: Bag, topic: str, frames: Iterable[str]) -> list[TopicSurvey]:
    """Of each of those frames' messages alone."""
    surveys = {frame: TopicSurvey(bag.types[bag.find(topic)]) for frame in frames}
    for record in bag.records([bag.find(topic)]):
        with suppress(KbrError, KeyError):
            surveys[header_frame(Bag.decode(record))].add(record)
    return list(surveys.values())


def survey(bag: Bag, topics: Iterable[str]) -> dict[str, TopicSurvey]:
    names = [bag.find(topic) for topic in topics]
    surveys = {name: TopicSurvey(bag.types[name]) for name in names}
    for record in bag.records(names):
        surveys[record.topic].add(record)
    for name, found in surveys.items():
        if not found.samples:
            raise KbrError(f"{bag.path}: {name} cannot be used: {found.failure}")
    return {absolute(name): found for name, found in surveys.items()}

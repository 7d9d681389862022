"""A log as the messages that a node expects."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from std_msgs.msg import Float64MultiArray

from kbr_filter.base.functions import Features
from kbr_filter.data.layout import Layout
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.logs.reader import read_ticks
from kbr_filter.messages.specs import absolute
from kbr_filter.nodes.filter.columns import ARRAY_TYPE, ROW
from kbr_filter.sensors.alignment.aligner import Aligner
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.wire import as_numbers


class Item(NamedTuple):
    """A message, or its serialised bytes, and the time at which it was recorded."""

    topic: str
    message: Any
    receive_ns: int


def playlist(
    log: Path, layout: Layout, features: Features | None
) -> tuple[dict[str, str], Iterator[Item]]:
    """The topics with their types, and a stream of their messages."""
    if not (aligner := Aligner(layout, features)).topics:
        return {ROW: ARRAY_TYPE}, _rows(log, layout, features)
    with Bag(log) as bag:
        recorded = {(absolute(name), kind) for name, kind in bag.types.items()}
    topics = aligner.topics | dict(recorded & aligner.side_topics.items())
    return topics, _bag_items(log, list(topics))


def _bag_items(log: Path, topics: list[str]) -> Iterator[Item]:
    with Bag(log) as bag:
        for record, _ in bag.messages([bag.find(topic) for topic in topics]):
            yield Item(absolute(record.topic), bytes(bag.cdr(record)), record.receive_ns)


def _rows(log: Path, layout: Layout, features: Features | None) -> Iterator[Item]:
    for tick in read_ticks(log, layout, features):
        motion = [] if tick.step.motion is None else tick.step.motion.tolist()
        row = [tick.stamp_ns / SECOND, *as_numbers(layout, tick.step.observation), *motion]
        yield Item(ROW, Float64MultiArray(data=row), tick.receive_ns)

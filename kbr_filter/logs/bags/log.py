"""A bag's steps, through the aligner that the live node uses."""

import warnings
from collections.abc import Iterator
from pathlib import Path

from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.base.functions import Features
from kbr_filter.data.layout import Layout
from kbr_filter.logs.alignment import report_alignment
from kbr_filter.logs.bags.bag import Bag, Skipped
from kbr_filter.logs.bags.transforms import first_transforms, tf_topics
from kbr_filter.logs.bags.truth import read_truth
from kbr_filter.logs.recordings import Recording, StepTable
from kbr_filter.messages.specs import TF, absolute
from kbr_filter.sensors.alignment.aligner import Aligner
from kbr_filter.sensors.alignment.ticks import Tick
from kbr_filter.sensors.source import IN_TRAINING


def _require_topics(bag: Bag, aligner: Aligner) -> list[str]:
    names = [bag.find(topic) for topic in aligner.topics]
    for name, (topic, wanted) in zip(names, aligner.topics.items(), strict=True):
        # ROS 1 has an older name for tf's type.
        if bag.types[name] != wanted and topic != TF:
            raise KbrError(
                f"{bag.path}: {topic} is a {bag.types[name]}, "
                f"but the model was trained on a {wanted}"
            )
    return names


def _ticks(bag: Bag, layout: Layout, features: Features | None) -> Iterator[Tick]:
    def warn(text: str) -> None:
        warnings.warn(f"{bag.path}: {text}", KbrWarning, stacklevel=2)

    for_training = bool(layout.source.get(IN_TRAINING))
    aligner = Aligner(layout, features, warn=warn, for_training=for_training)
    skipped = Skipped(bag.path)
    topics, followed = _require_topics(bag, aligner), tf_topics(bag) * aligner.follows_tf
    if followed:
        aligner.mounts.tree = first_transforms(bag)
    for record in bag.records({*topics, *followed}):
        is_static = record.topic.endswith("static")
        if not (record.topic in topics or is_static or aligner.mounts.needs_tf):
            continue
        try:
            message = bag.decode(record)
            if record.topic in followed:
                aligner.mounts.tree.add(message.transforms, is_static, "")
            if record.topic in topics:
                yield from aligner.push(absolute(record.topic), message, record.receive_ns)
        except KbrError as error:
            skipped.add(record, error)
    yield from aligner.flush()
    report_alignment(bag.path, aligner, skipped.reasons)
    skipped.report()


def bag_ticks(path: Path, layout: Layout, features: Features | None) -> Iterator[Tick]:
    with Bag(path) as bag:
        yield from _ticks(bag, layout, features)


def bag_recordings(
    path: Path, layout: Layout, features: Features | None, offset: float | None
) -> list[Recording]:
    with Bag(path) as bag:
        steps = StepTable(path, _ticks(bag, layout, features), layout)
        return steps.recordings(read_truth(bag, layout), layout, offset)

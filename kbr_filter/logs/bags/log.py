"""A bag's steps, through the aligner that the live node uses."""

import warnings
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.base.functions import Features
from kbr_filter.data.layout import Layout
from kbr_filter.logs.alignment import report_alignment
from kbr_filter.logs.bags.bag import Bag, Skipped
from kbr_filter.logs.bags.cameras import first_message
from kbr_filter.logs.bags.transforms import first_transforms, tf_topics
from kbr_filter.logs.bags.truth import read_truth
from kbr_filter.logs.recordings import Recording, StepTable
from kbr_filter.messages.specs import TF, absolute
from kbr_filter.sensors.alignment.aligner import Aligner
from kbr_filter.sensors.alignment.ticks import Tick
from kbr_filter.sensors.source import IN_TRAINING, is_unsettled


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


def _aligner(bag: Bag, layout: Layout, features: Features | None) -> Aligner:
    def warn(text: str) -> None:
        warnings.warn(f"{bag.path}: {text}", KbrWarning, stacklevel=2)

    for_training = bool(layout.source.get(IN_TRAINING))
    return Aligner(layout, features, warn=warn, for_training=for_training)


def _ticks(bag: Bag, aligner: Aligner) -> Generator[Tick, None, None]:
    skipped = Skipped(bag.path)
    topics, followed = _require_topics(bag, aligner), tf_topics(bag) * aligner.follows_tf
    if followed:
        aligner.mounts.tree = first_transforms(bag)
    sides = [
        name for name, kind in bag.types.items() if aligner.side_topics.get(absolute(name)) == kind
    ]
    for name in sides:
        # A camera's first frame may come before its lens.
        if (first := first_message(bag, absolute(name), bag.types[name])) is not None:
            aligner.describe(absolute(name), first)
    names = {each: absolute(each) for each in (*topics, *followed, *sides)}
    for record in bag.records(names):
        is_moving_tf = (topic := record.topic) in followed and not topic.endswith("static")
        if is_moving_tf and not (topic in topics or aligner.mounts.needs_tf):
            continue
        try:
            message = bag.decode(record)
            if topic in followed:
                aligner.mounts.tree.add(message.transforms, not is_moving_tf, "")
            if topic in sides:
                aligner.describe(names[topic], message)
            if topic in topics:
                yield from aligner.push(names[topic], message, record.receive_ns)
        except KbrError as error:
            skipped.add(record, error)
    yield from aligner.flush()
    report_alignment(bag.path, aligner, skipped.reasons)
    skipped.report()


def bag_ticks(path: Path, layout: Layout, features: Features | None) -> Iterator[Tick]:
    with Bag(path) as bag:
        yield from _ticks(bag, _aligner(bag, layout, features))


def settled_layout(path: Path, layout: Layout, features: Features | None) -> Layout:
    """With what only some driving shows of the sensors. The bag is read until that is known."""
    with Bag(path) as bag, warnings.catch_warnings():
        warnings.simplefilter("ignore", KbrWarning)
        aligner = _aligner(bag, layout, features)
        with closing(_ticks(bag, aligner)) as ticks:
            while any(map(is_unsettled, aligner.feeds)) and next(ticks, None):
                pass
    entries = [each.to_json() for each in aligner.feeds]
    return replace(layout, source=layout.source | {"observations": entries})


def bag_recordings(
    path: Path, layout: Layout, features: Features | None, offset: float | None
) -> list[Recording]:
    with Bag(path) as bag:
        steps = StepTable(path, _ticks(bag, _aligner(bag, layout, features)), layout)
        return steps.recordings(read_truth(bag, layout), layout, offset)

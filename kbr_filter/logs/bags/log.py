"""A bag's steps, through the aligner that the live node uses."""

import warnings
from collections.abc import Iterator
from pathlib import Path

from kbr_filter.data import Layout
from kbr_filter.errors import KbrError, KbrWarning
from kbr_filter.logs.bags.bag import Bag, Skipped
from kbr_filter.logs.bags.series import Times
from kbr_filter.logs.bags.truth import read_truth
from kbr_filter.logs.recordings import Recording, StepTable
from kbr_filter.sensors.alignment.aligner import Aligner
from kbr_filter.sensors.alignment.ticks import SECOND, Tick, span_text
from kbr_filter.sensors.camera.decoder import Features
from kbr_filter.sensors.specs import TF, absolute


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


def _require_overlap(path: Path, aligner: Aligner, skipped: Skipped) -> None:
    for topic in aligner.topics:
        if topic not in aligner.spans:
            reason = skipped.reasons.get(topic, "none that the model uses was recorded")
            raise KbrError(f"{path}: {topic} has no usable message: {reason}")
    early = min(aligner.spans, key=lambda topic: aligner.spans[topic][1])
    late = max(aligner.spans, key=lambda topic: aligner.spans[topic][0])
    if aligner.spans[late][0] - aligner.spans[early][1] > SECOND // 2:
        raise KbrError(
            f"{path}: {early} and {late} never overlap in time: {early} spans "
            f"{span_text(*aligner.spans[early])}, and {late} {span_text(*aligner.spans[late])}; "
            "record them together, stamped by one clock"
        )


def _ticks(bag: Bag, layout: Layout, features: Features | None) -> Iterator[Tick]:
    def warn(text: str) -> None:
        warnings.warn(f"{bag.path}: {text}", KbrWarning, stacklevel=2)

    aligner, skipped = Aligner(layout, features, warn=warn), Skipped(bag.path)
    for record in bag.records(_require_topics(bag, aligner)):
        try:
            ticks = aligner.push(absolute(record.topic), bag.decode(record), record.receive_ns)
        except KbrError as error:
            skipped.add(record, error)
        else:
            yield from ticks
    yield from aligner.flush()
    _require_overlap(bag.path, aligner, skipped)
    skipped.report()
    if aligner.dropped:
        warn(f"dropped {aligner.dropped} message(s) with equal or out-of-order stamps")
    if aligner.jumps:
        warn(f"the clock jumps {aligner.jumps} time(s), and each jump starts a new run")


def bag_ticks(path: Path, layout: Layout, features: Features | None) -> Iterator[Tick]:
    with Bag(path) as bag:
        yield from _ticks(bag, layout, features)


def bag_recordings(path: Path, layout: Layout, features: Features | None) -> list[Recording]:
    with Bag(path) as bag:
        table = StepTable(path, _ticks(bag, layout, features))
        times = Times(table.stamps_ns, table.receives_ns, table.stamped)
        return table.recordings(read_truth(bag, layout, times))

"""The true state in a bag, as it was recorded."""

from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import Layout
from kbr_filter.geometry.states import coordinates
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.logs.bags.bag import Bag, Skipped
from kbr_filter.logs.bags.poses import read_poses
from kbr_filter.logs.bags.transforms import chain_poses
from kbr_filter.logs.truth.series import Series, Times
from kbr_filter.logs.truth.states import Truth
from kbr_filter.messages.specs import TopicSpec, parse_topic_spec
from kbr_filter.sensors.decoders import restore
from kbr_filter.sensors.source import header_stamp, reading_source


def _field_truth(bag: Bag, spec: TopicSpec, names: tuple[str, ...], read: Any) -> Truth:
    # Angles are left as they are, since they may be in degrees.
    series, skipped = Series(StateSpace(names)), Skipped(bag.path)
    for record, message in bag.messages([bag.find(spec.topic)]):
        try:
            series.add(header_stamp(message), record.receive_ns, read(message))
        except KbrError as error:
            skipped.add(record, KbrError(f"{spec.topic}: {error}"))
    skipped.report()
    return Truth(spec.text, *series.rows(), tuple(read.labels))


def read_truth(bag: Bag, layout: Layout) -> Truth:
    names = layout.space.names
    with reading_source():
        if not (source := layout.source["state"]):
            raise KbrError(
                f"{bag.path}: the model was made without ground truth, so name this log's, "
                "as in --state /truth"
            )
        spec = parse_topic_spec(source["spec"])
        decoder = restore(source["decoder"]) if source["decoder"] else None
    if decoder is not None:
        return _field_truth(bag, spec, names, decoder)
    poses = read_poses(bag, spec, source.get("origin"))

    def states_at(times: Times) -> Array:
        return coordinates(chain_poses(poses.links, times), names)

    states = coordinates(poses.samples, names)
    known = np.isfinite(states).all(axis=1)
    return Truth(spec.text, poses.times.at(known), states[known], names, states_at)

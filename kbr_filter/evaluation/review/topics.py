"""What a bag holds beside the model's inputs: each topic's pace, and another localiser's poses."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import Layout
from kbr_filter.geometry.states import POSE_NAMES, coordinates
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.logs.bags.poses import PoseTruth, read_poses
from kbr_filter.logs.bags.transforms import chain_poses, tf_edges, tf_topics
from kbr_filter.logs.inspection import arrivals, rate_of
from kbr_filter.logs.truth.series import Times
from kbr_filter.messages.specs import BASE_FRAMES, absolute, parse_topic_spec
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.source import state_frames

# A gap is over so many of a topic's usual periods, and over so long. A topic with fewer messages
# has no pace.
GAP_PERIODS, SHORTEST_GAP_NS, FEWEST_MESSAGES = 3, SECOND // 4, 10
# amcl's topic is silent between its updates, so only a step that is this near one compares.
SAME_SCAN_NS = SECOND // 20


def pace_of(times_ns: Array, first_ns: int, last_ns: int) -> dict[str, Any]:
    """A topic that starts late or ends early, in a log of that span, has a gap there too."""
    edges = np.r_[first_ns, times_ns, last_ns]
    waits, limit = np.diff(edges), np.inf
    if len(times_ns) >= FEWEST_MESSAGES:
        limit = max(GAP_PERIODS * np.median(waits[1:-1]), SHORTEST_GAP_NS)
    gaps = [
        {"start": int(edges[at] - first_ns) / SECOND, "seconds": int(waits[at]) / SECOND}
        for at in np.flatnonzero(waits > limit)
    ]
    return {"count": len(times_ns), "rate": rate_of(times_ns), "gaps": gaps}


def paces_in(bag: Bag) -> dict[str, dict[str, Any]]:
    times = arrivals(bag)
    ends = [own[at] for own in times.values() if len(own) for at in (0, -1)] or [0]
    return {topic: pace_of(own, min(ends), max(ends)) for topic, own in times.items()}


class Localiser(NamedTuple):
    spec: str
    poses: PoseTruth
    names: tuple[str, ...]
    # Of its own updates, if its poses hold only there.
    stamps: Array | None

    def at(self, times: Times) -> Array:
        """States (n, dim); NaN where it says nothing."""
        poses = chain_poses(self.poses.links, times)
        if self.stamps is not None:
            near = (times.stamps + each * SAME_SCAN_NS for each in (-1, 1))
            poses[np.equal(*(np.searchsorted(self.stamps, each) for each in near))] = np.nan
        return coordinates(poses, self.names)


def _localiser(bag: Bag, layout: Layout, text: str) -> Localiser:
    poses = read_poses(bag, parse_topic_spec(text), layout.source.get("datum"))
    stamps = np.sort(poses.times.stamps) if text.endswith("amcl_pose") else None
    return Localiser(text, poses, layout.space.names, stamps)


def localiser_in(bag: Bag, layout: Layout, given: str | None) -> Localiser | None:
    """The `given` one; or else map → odom, which is what nav2 drove by; or else amcl's topic."""
    if not (layout.space.has_position and set(layout.space.names) <= set(POSE_NAMES)):
        if given:
            raise KbrError("--compare takes poses, but the model's state is no place")
        return None
    if given:
        return _localiser(bag, layout, given)
    fixed, body = state_frames(layout)
    edges = tf_edges(bag) if tf_topics(bag) else []
    frames, fixed = [child for _, child in edges], fixed or "map"
    bases = [body] * bool(body) + [
        own for end in BASE_FRAMES for own in frames if own.endswith(end)
    ]
    chains = [f"tf:{fixed}:{base}" for base in bases if any(fixed == own for own, _ in edges)]
    for text in chains + [absolute(name) for name in bag.types if name.endswith("amcl_pose")]:
        with suppress(KbrError):
            return _localiser(bag, layout, text)
    return None

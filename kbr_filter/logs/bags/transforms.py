"""The chain of tf transforms between two frames of a bag."""

from collections import deque
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.geometry.se3 import IDENTITY, compose, inverse
from kbr_filter.geometry.states import SPATIAL, pose_space
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.logs.truth.series import Series, Times
from kbr_filter.messages.poses import TRANSFORM, raw_pose
from kbr_filter.messages.specs import TF, TF_STATIC, absolute, listing
from kbr_filter.sensors.alignment.tf_tree import TfTree
from kbr_filter.sensors.source import edge_of, header_stamp

Edge = tuple[str, str]
# A fixed mount that is sent on /tf shows within this many of its messages.
MOUNT_MESSAGES = 2000


class Link(NamedTuple):
    """An edge's poses, child in parent. `inverted` says that the chain walks it upwards."""

    edge: Edge
    poses: Series
    static: bool = False
    inverted: bool = False

    def at(self, times: Times, is_correction: bool) -> Array:
        """A localiser sends its correction again, stamp and all, until it has a new one."""
        if self.static:
            return np.tile(self.poses.rows()[1][-1], (len(times.stamps), 1))
        return self.poses.at(times, repeats=is_correction)


def chain_poses(links: list[Link], times: Times) -> Array:
    """Poses (n, 7) of the chain's end in its start; NaN where any link has a gap."""
    moving = [link for link in links if not link.static]
    parts = [link.at(times, len(moving) > 1 and link is moving[0]) for link in links]
    known = np.ones(len(times.stamps), bool)
    for part in parts:
        known &= np.isfinite(part).all(axis=1)
    result = np.full((len(known), len(SPATIAL)), np.nan)
    if known.any():
        poses = np.tile(IDENTITY, (known.sum(), 1))
        for link, part in zip(links, parts, strict=True):
            poses = compose(poses, inverse(part[known]) if link.inverted else part[known])
        result[known] = poses
    return result


def tf_topics(bag: Bag) -> list[str]:
    topics = [name for name in bag.types if absolute(name) in (TF, TF_STATIC)]
    # A bag recorded in a namespace has /robot/tf.
    return topics or [name for name in bag.types if name.endswith((TF, TF_STATIC))]


def _every_tf_topic(bag: Bag) -> list[str]:
    """With those of a tracker or a simulator that keeps its transforms off /tf."""
    own = [name for name, kind in bag.types.items() if kind.lower().endswith("/tfmessage")]
    return [*tf_topics(bag), *(name for name in own if not name.endswith((TF, TF_STATIC)))]


def _transforms(bag: Bag, topics: list[str]) -> Iterator[tuple[bool, int, Any]]:
    """Each transform, with whether it is static and when it was received."""
    if not topics or len(tf_topics(bag)) > 2:
        bag.find(TF)
    for record, message in bag.messages(topics):
        for transform in getattr(message, "transforms", ()):
            yield record.topic.endswith("static"), record.receive_ns, transform


def _route(edges: Mapping[Edge, Any], start: str, end: str) -> list[tuple[Edge, bool]] | None:
    routes: dict[str, list[tuple[Edge, bool]]] = {start: []}
    frontier = deque([start])
    while frontier:
        frame = frontier.popleft()
        for edge in edges:
            if frame in edge and (other := edge[edge[0] == frame]) not in routes:
                routes[other] = [*routes[frame], (edge, edge[1] == frame)]
                frontier.append(other)
    return routes.get(end)


def tf_edges(bag: Bag) -> list[Edge]:
    transforms = _transforms(bag, _every_tf_topic(bag))
    return list(dict.fromkeys(edge_of(transform) for _, _, transform in transforms))


def _find_route(
    bag: Bag, parent: str, child: str, choices: list[list[str]]
) -> tuple[list[tuple[Edge, bool]], list[str]]:
    """The route, and the first of the `choices` of topics that has one."""
    for topics in choices:
        edges: dict[Edge, None] = {}
        for _, _, transform in _transforms(bag, topics):
            if (edge := edge_of(transform)) not in edges:
                edges[edge] = None
                if route := _route(edges, parent, child):
                    return route, topics
    raise KbrError(
        f"{bag.path}: no tf chain leads from {parent} to {child}; "
        f"its transforms are: {listing([' -> '.join(edge) for edge in edges])}"
    )


def read_chain(bag: Bag, parent: str, child: str, any_topic: bool = False) -> list[Link]:
    usual, every = tf_topics(bag), _every_tf_topic(bag)
    choices = [*filter(None, [usual]), every] if any_topic and every != usual else [usual]
    route, topics = _find_route(bag, parent, child, choices)
    series = {edge: Series(pose_space(SPATIAL)) for edge, _ in route}
    moving = set()
    for static, receive_ns, transform in _transforms(bag, topics):
        if (edge := edge_of(transform)) in series:
            series[edge].add(header_stamp(transform), receive_ns, raw_pose(transform, TRANSFORM))
            if not static and len(series[edge]) > 1:
                moving.add(edge)
    for edge, poses in series.items():
        if not len(poses.rows()[1]):
            raise KbrError(f"{bag.path}: the transform {' -> '.join(edge)} is never a valid pose")
    if not moving:
        raise KbrError(f"{bag.path}: {parent} -> {child} is static; name a frame that moves")
    return [Link(edge, series[edge], edge not in moving, inverted) for edge, inverted in route]


def first_transforms(bag: Bag) -> TfTree:
    """The tree at the bag's start, with the mounts, which may be sent after the first scan."""
    tree, known = TfTree(), set[Edge]()
    for topic in sorted(tf_topics(bag), reverse=True):
        for _, message in islice(bag.messages([topic]), MOUNT_MESSAGES):
            new = [
                each for each in getattr(message, "transforms", ()) if edge_of(each) not in known
            ]
            known.update(map(edge_of, new))
            tree.add(new, topic.endswith("static"), "")
    return tree

"""A bag's true poses: a pose topic, a tf chain, a Path, a body in a list, or satellite fixes."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.geometry.geodesy import east_north_up, origin_of
from kbr_filter.geometry.se3 import IDENTITY
from kbr_filter.geometry.states import POSE_NAMES, SPATIAL, pose_space
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.logs.bags.survey import survey
from kbr_filter.logs.bags.transforms import Link, chain_poses, read_chain
from kbr_filter.logs.truth.series import Series, Times
from kbr_filter.messages.keys import fields_of, find_keys, lists_in
from kbr_filter.messages.paths import Lookup, entries_of, is_void
from kbr_filter.messages.poses import POSE_FIELDS, raw_pose
from kbr_filter.messages.specs import TopicSpec, listing, split_spec
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.decoders import FIX, PATH
from kbr_filter.sensors.source import header_frame, header_stamp

BODY = re.compile(r"([^=,]*\[[\w.]+=[^\]]*\][\w.]*)(?::(.*))?")
ROBOT_NAMES = re.compile(r"(.*/)?(robot|base_link|base_footprint)")
POSE_SHAPES = "geometry_msgs/msg/Pose", "geometry_msgs/msg/Transform"
# Header and receive times that differ by more than this are on different clocks.
OTHER_CLOCK_NS = 24 * 3600 * SECOND

# A stamp, a receive time, and seven numbers as `raw_pose` gives them.
Sample = tuple[int | None, int, Sequence[float]]


class PoseTruth(NamedTuple):
    """`origin` is the latitude, longitude and altitude from which fixes are measured."""

    links: list[Link]
    frames: tuple[str, str]
    has_rotation: bool = True
    origin: list[float] | None = None

    @property
    def times(self) -> Times:
        if len(self.links) == 1 and not self.links[0].inverted:
            return self.links[0].poses.rows()[0]
        moving = (link.poses.rows()[0] for link in self.links if not link.static)
        return max((each.without_repeats() for each in moving), key=lambda each: len(each.stamps))

    @property
    def samples(self) -> Array:
        """The poses (n, 7) at `times`."""
        link, *more = self.links
        return (
            chain_poses(self.links, self.times) if more or link.inverted else link.poses.rows()[1]
        )


def _pose_in(body: Any) -> tuple[float, ...] | None:
    """That of a pose message, of one that is built like it, or of a field that is either."""
    for part in (body, *(getattr(body, name) for name in fields_of(body))):
        own = getattr(part, "__msgtype__", "")
        for kind in (own,) if own in POSE_FIELDS else POSE_SHAPES:
            with suppress(AttributeError):
                return raw_pose(part, kind)
    point = getattr(body, "position", body)
    is_point = getattr(point, "__msgtype__", "") == "geometry_msgs/msg/Point"
    return (point.x, point.y, point.z, 0.0, 0.0, 0.0, 0.0) if is_point else None


def split_body(spec: TopicSpec) -> tuple[str, tuple[str, ...]]:
    """The path of a body in a list, if the SPEC has one, and the coordinates that follow it."""
    match = BODY.fullmatch(",".join(spec.fields))
    return (match[1], tuple(split_spec(match[2]))) if match else ("", spec.fields)


def bodies_in(bag: Bag, topic: str) -> list[str]:
    """The paths of the named poses in a topic's lists that move, the likeliest robot first."""
    (found,) = survey(bag, [topic]).values()
    keys, places = find_keys(found.samples), dict[str, set[Any]]()
    for path, parent, items in (each for message in found.samples for each in lists_in(message)):
        for name, body in entries_of(parent, items, keys[path]).items() if path in keys else ():
            if pose := _pose_in(body):
                places.setdefault(f"{path}[{keys[path]}={name}]", set()).add(
                    tuple(np.round(pose, 2))
                )

    def rank(body: str) -> tuple[bool, int]:
        return not is_robot(body), -len(places[body])

    return sorted([body for body in places if len(places[body]) > 2] or places, key=rank)


def is_robot(body: str) -> bool:
    return ROBOT_NAMES.fullmatch(body.partition("=")[2].removesuffix("]")) is not None


def with_body(bag: Bag, spec: TopicSpec) -> TopicSpec | None:
    """The SPEC of a pose, naming its body if the topic is a list; None if it is of plain fields."""
    kind = "" if spec.frames else bag.types[bag.find(spec.topic)]
    path, names = split_body(spec)
    if spec.frames or (kind in (*POSE_FIELDS, PATH, FIX) and set(spec.fields) <= set(POSE_NAMES)):
        return spec
    if path:
        return spec if _pose_in(next(_bodies(bag, spec.topic, path))[2]) else None
    if not set(names) <= set(POSE_NAMES) or not (bodies := bodies_in(bag, spec.topic)):
        return None
    if len(bodies) > 1 and list(map(is_robot, bodies)).count(True) != 1:
        raise KbrError(
            f"{bag.path}: {spec.topic} lists several bodies that move; name one, as in "
            f"'{spec.topic}:{bodies[0]}'; they are: {listing(bodies)}"
        )
    fields = f"{bodies[0]}:{','.join(names)}".rstrip(":")
    return TopicSpec(f"{spec.topic}:{fields}", spec.topic, (fields,))


def _collected(samples: Iterator[Sample], frames: tuple[str, str]) -> PoseTruth:
    poses, points = Series(pose_space(SPATIAL)), Series(pose_space(SPATIAL))
    for stamp_ns, receive_ns, pose in samples:
        if any(pose[3:]):
            poses.add(stamp_ns, receive_ns, pose)
        else:
            points.add(stamp_ns, receive_ns, (*pose[:3], *IDENTITY[3:]))
    # Among real poses a zero quaternion marks lost tracking; alone, it marks a mere position.
    return PoseTruth([Link(frames, poses or points)], frames, has_rotation=bool(poses))


def _bodies(bag: Bag, topic: str, path: str) -> Iterator[tuple[int, Any, Any]]:
    """Each receive time and message that holds the body at `path`, with that body."""
    is_found = False
    for record, message in bag.messages([bag.find(topic)]):
        try:
            body = Lookup(message)(path)
        except (AttributeError, IndexError, TypeError):
            break
        if body is not None:
            is_found = True
            yield record.receive_ns, message, body
    if not is_found:
        there = f"; its bodies are: {listing(bodies_in(bag, topic))}" if path else ""
        raise KbrError(f"{bag.path}: {topic} never holds {path or 'a valid pose'}{there}")


def _topic_poses(bag: Bag, topic: str, path: str) -> PoseTruth:
    frames: Counter[tuple[str, str]] = Counter()

    def samples() -> Iterator[Sample]:
        for receive_ns, message, body in _bodies(bag, topic, path):
            if (pose := _pose_in(body)) is None:
                raise KbrError(
                    f"{bag.path}: {topic} is a {message.__msgtype__}, which is not a pose"
                )
            child = getattr(body, "child_frame_id", "").strip("/")
            frames[header_frame(body) or header_frame(message), child] += 1
            yield header_stamp(body) or header_stamp(message), receive_ns, pose

    return _collected(samples(), ("", ""))._replace(frames=frames.most_common(1)[0][0])


def _path_poses(bag: Bag, topic: str) -> PoseTruth:
    """A later message revises the poses of an earlier one, as after a loop closure."""
    samples: dict[int, Sample] = {}
    frame = ""
    for receive_ns, _, path in _bodies(bag, topic, ""):
        stamps = [header_stamp(each) or 0 for each in path.poses]
        frame, timed = header_frame(path), list(zip(stamps, path.poses, strict=True))
        if timed and (not stamps[-1] or stamps[0] == stamps[-1]):
            # Poses without stamps of their own: only the newest has a known time.
            timed = [(stamps[-1] or header_stamp(path) or receive_ns, path.poses[-1])]
        lag_ns = receive_ns - timed[-1][0] if timed else 0
        for stamp_ns, pose in timed:
            heard_ns = stamp_ns + lag_ns * (abs(lag_ns) > OTHER_CLOCK_NS)
            heard_ns = samples[stamp_ns][1] if stamp_ns in samples else heard_ns
            samples[stamp_ns] = stamp_ns, heard_ns, raw_pose(pose, pose.__msgtype__)
    return _collected((samples[stamp_ns] for stamp_ns in sorted(samples)), (frame, ""))


def _fix_poses(bag: Bag, topic: str, origin: list[float] | None) -> PoseTruth:
    times, values = [], []
    for record, fix in bag.messages([bag.find(topic)]):
        if not is_void(fix):
            times.append((header_stamp(fix), record.receive_ns))
            values.append((fix.latitude, fix.longitude, fix.altitude))
    fixes = np.reshape(values, (-1, 3))
    if (origin := origin or origin_of(fixes)) is None:
        raise KbrError(f"{bag.path}: {topic} never has a fix")
    places = east_north_up(fixes, origin).tolist()
    samples = ((*time, [*place, 0, 0, 0, 0]) for time, place in zip(times, places, strict=True))
    return _collected(samples, ("", ""))._replace(origin=origin)


def read_poses(bag: Bag, spec: TopicSpec, origin: list[float] | None = None) -> PoseTruth:
    if spec.frames:
        return PoseTruth(read_chain(bag, *spec.frames, any_topic=True), spec.frames)
    kind = bag.types[bag.find(spec.topic)]
    if kind == FIX:
        return _fix_poses(bag, spec.topic, origin)
    if kind == PATH:
        return _path_poses(bag, spec.topic)
    return _topic_poses(bag, spec.topic, split_body(spec)[0])

"""The scanner and the odometry of a bag, for a map that comes without a model."""

from pathlib import Path

from kbr_filter.base.errors import KbrError
from kbr_filter.data.maps import AnyMap, SavedCloud
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.logs.bags.transforms import tf_edges, tf_topics
from kbr_filter.logs.roles import TRUTH_WORDS
from kbr_filter.messages.clouds import CLOUD
from kbr_filter.messages.specs import BASE_FRAMES, Selection, absolute, listing
from kbr_filter.sensors.decoders import ODOMETRY, SCAN
from kbr_filter.sensors.source import header_frame

NO_MOTION = "none"
FIXED_FRAMES = "map", "world"


def _frames(bag: Bag, kind: str) -> dict[str, str]:
    """Each topic of that type that has a message, with its frame, less a robot's prefix."""
    firsts = (next(bag.messages([name]), None) for name in bag.types if bag.types[name] == kind)
    return {
        absolute(record.topic): header_frame(message).rpartition("/")[2]
        for record, message in filter(None, firsts)
    }


def _only(bag: Bag, frames: dict[str, str], what: str, option: str) -> list[str]:
    """What comes in the map's frame is a localiser's work, and no sensor's."""
    topics = sorted(
        topic
        for topic, frame in frames.items()
        if frame not in FIXED_FRAMES and not TRUTH_WORDS.search(topic)
    )
    if topics[1:]:
        options = " or ".join(f"{option} {topic}" for topic in topics)
        raise KbrError(f"{bag.path}: has {len(topics)} {what}; choose with {options}")
    return topics


def _scanner(bag: Bag, is_cloud: bool) -> list[str]:
    kind, other = (CLOUD, SCAN) if is_cloud else (SCAN, CLOUD)
    if topics := _only(bag, _frames(bag, kind), "scanners", "--observation"):
        return topics
    remedy = f"its topics are: {listing(sorted(bag.types), 200)}"
    if others := _frames(bag, other):
        remedy = f"{min(others)} needs a nav2 map"
        remedy = remedy if is_cloud else f"for {min(others)}, make a model with `train --map`"
    raise KbrError(f"{bag.path}: has no {kind.rpartition('/')[2]} for this map; {remedy}")


def _odometry(bag: Bag) -> str:
    if topics := _only(bag, _frames(bag, ODOMETRY), "kinds of odometry", "--motion"):
        return topics[0]
    edges = tf_edges(bag) if tf_topics(bag) else []
    chains = {
        f"tf:{parent}:{child}": ""
        for parent, child in edges
        if parent.endswith("odom") and child.endswith(BASE_FRAMES)
    }
    return "".join(_only(bag, chains, "kinds of odometry", "--motion"))


def lidar_topics(log: Path, given: Selection, saved: AnyMap) -> Selection:
    """Those that are `given`, and the bag's own for the rest."""
    with Bag(log) as bag:
        scanners = given.observations or _scanner(bag, isinstance(saved, SavedCloud))
        motion = "" if given.motion == NO_MOTION else given.motion or _odometry(bag)
    return Selection("", scanners, motion)

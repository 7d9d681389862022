"""The true state in a bag: a pose topic, a tf chain, or numeric fields."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter.arrays import Array
from kbr_filter.data import Layout
from kbr_filter.errors import KbrError
from kbr_filter.logs.bags.bag import Bag, Skipped
from kbr_filter.logs.bags.series import Series, Times
from kbr_filter.logs.bags.transforms import Link, chain_poses, read_chain
from kbr_filter.sensors.alignment.ticks import span_text
from kbr_filter.sensors.decoders import restore
from kbr_filter.sensors.poses import (
    IDENTITY,
    PLANAR,
    POSE_FIELDS,
    SPATIAL,
    coordinates,
    pose_space,
    raw_pose,
)
from kbr_filter.sensors.source import header_frame, header_stamp, reading_source
from kbr_filter.sensors.specs import TopicSpec, parse_topic_spec

# Motion is planar while its height varies by less than this share of its extent (within these
# bounds in metres), and the body tilts by less than this angle.
PLANAR_SHARE, PLANAR_HEIGHTS, PLANAR_TILT = 0.05, (0.01, 0.5), 0.2


class PoseTruth(NamedTuple):
    links: list[Link]
    frames: tuple[str, str]
    has_rotation: bool = True

    @property
    def times(self) -> Times:
        moving = (link.poses for link in self.links if not link.static)
        return max(moving, key=len).rows()[0]


def _topic_poses(bag: Bag, topic: str) -> PoseTruth:
    name = bag.find(topic)
    if bag.types[name] not in POSE_FIELDS:
        raise KbrError(f"{bag.path}: {topic} is a {bag.types[name]}, which is not a pose")
    poses, points = Series(pose_space(SPATIAL)), Series(pose_space(SPATIAL))
    frames = ("", "")
    for record, message in bag.messages([name]):
        pose = raw_pose(message, bag.types[name])
        if any(pose[3:]):
            poses.add(header_stamp(message), record.receive_ns, pose)
        else:
            points.add(header_stamp(message), record.receive_ns, pose[:3] + IDENTITY[3:])
        frames = header_frame(message), getattr(message, "child_frame_id", "").strip("/")
    # Among real poses a zero quaternion marks lost tracking; alone, it marks a mere position.
    return PoseTruth([Link(frames, poses or points)], frames, has_rotation=bool(poses))


def read_poses(bag: Bag, spec: TopicSpec) -> PoseTruth:
    if spec.frames:
        return PoseTruth(read_chain(bag, *spec.frames), spec.frames)
    return _topic_poses(bag, spec.topic)


def _is_level(poses: Array) -> bool:
    low, high = np.percentile(poses[:, :3], [1, 99], axis=0)
    allowed = np.clip(PLANAR_SHARE * np.hypot(*(high - low)[:2]), *PLANAR_HEIGHTS)
    upright = Rotation.from_quat(poses[:, 3:]).apply([0.0, 0.0, 1.0])[:, 2]
    return bool(high[2] - low[2] <= allowed and np.percentile(upright, 2) > np.cos(PLANAR_TILT))


def default_coordinates(truths: Sequence[PoseTruth]) -> tuple[str, ...]:
    """The smallest state that describes this motion."""
    poses = np.vstack([chain_poses(truth.links, truth.times) for truth in truths])
    poses = poses[np.isfinite(poses).all(axis=1)]
    is_level = not len(poses) or _is_level(poses)
    if all(truth.has_rotation for truth in truths):
        return PLANAR if is_level else SPATIAL
    return SPATIAL[:2] if is_level else SPATIAL[:3]


def _field_series(bag: Bag, topic: str, layout: Layout, read: Any) -> Series:
    series, skipped = Series(layout.space), Skipped(bag.path)
    for record, message in bag.messages([bag.find(topic)]):
        try:
            series.add(header_stamp(message), record.receive_ns, read(message))
        except KbrError as error:
            skipped.add(record, KbrError(f"{topic}: {error}"))
    skipped.report()
    return series


def read_truth(bag: Bag, layout: Layout, times: Times) -> Array:
    """The states (n, dim) at the steps' times; NaN where the truth has a gap."""
    with reading_source():
        source = layout.source["state"]
        spec = parse_topic_spec(source["spec"])
        decoder = restore(source["decoder"]) if source["decoder"] else None
    if decoder is None:
        truth = read_poses(bag, spec)
        own = truth.times
        states = coordinates(chain_poses(truth.links, times), layout.space.names)
    else:
        series = _field_series(bag, spec.topic, layout, decoder)
        own, states = series.rows()[0], series.at(times)
    if not len(own.stamps):
        raise KbrError(f"{bag.path}: the state {spec.text} has no valid message")
    if not np.isfinite(states).all(axis=1).any():
        observed = ", ".join(sensor.name for sensor in layout.sensors)
        raise KbrError(
            f"{bag.path}: the state and the observations never overlap in time: "
            f"{spec.text} spans {span_text(own.stamps.min(), own.stamps.max())}, "
            f"and {observed} {span_text(times.stamps.min(), times.stamps.max())}; "
            "record them together, stamped by one clock"
        )
    return states

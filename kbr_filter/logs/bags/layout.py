"""From the SPECs that a user typed to the layout of a model trained on bags."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter.arrays import Array
from kbr_filter.data import Layout, Sensor
from kbr_filter.errors import KbrError
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.logs.bags.names import find_angles, state_names
from kbr_filter.logs.bags.series import Times
from kbr_filter.logs.bags.survey import TopicSurvey, survey, timing
from kbr_filter.logs.bags.transforms import chain_poses, read_chain, read_mount
from kbr_filter.logs.bags.truth import default_coordinates, read_poses
from kbr_filter.sensors import decoders
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.camera.decoder import (
    IMAGE_TYPES,
    Camera,
    Features,
    find_function,
    require_used,
)
from kbr_filter.sensors.lidar.clouds import CloudDecoder
from kbr_filter.sensors.lidar.scans import ScanDecoder
from kbr_filter.sensors.poses import (
    PLANAR,
    POSE_NAMES,
    SPATIAL,
    TRANSFORM,
    PoseDecoder,
    coordinates,
)
from kbr_filter.sensors.source import BAG, Feed
from kbr_filter.sensors.specs import TF, Selection, TopicSpec, motion_kind, parse_topic_spec

# A faster sensor, such as an IMU, sets the pace only if there is no other.
SHORTEST_PERIOD_NS = SECOND // 40
BASE_FRAMES = ("base_link", "base_footprint")


class State(NamedTuple):
    """`feed` reads a state that is made of fields; a pose needs none."""

    names: tuple[str, ...]
    frames: tuple[str, str]
    feed: Feed | None = None


def _feed(
    bag: Bag, spec: TopicSpec, found: TopicSurvey, fit: Callable[[list[Any]], decoders.Decoder]
) -> Feed:
    """Fit to the samples, passing over bad ones at their head."""
    samples, errors = found.samples, []
    for start in range(len(samples)):
        try:
            decoder = fit(samples[start:])
        except KbrError as error:
            errors.append(error)
        else:
            return Feed(
                spec.text, spec.topic, found.type, decoder, frame=found.frame, **found.timing
            )
    raise KbrError(f"{bag.path}: {spec.topic}: {errors[0]}")


def _pose_names(spec: TopicSpec) -> tuple[str, ...]:
    if unknown := [name for name in spec.fields if name not in POSE_NAMES]:
        raise KbrError(f"{spec.text}: a pose has {', '.join(POSE_NAMES)}, and no {unknown[0]!r}")
    return spec.fields


def _tf_feed(bag: Bag, spec: TopicSpec, default: tuple[str, ...]) -> Feed:
    """A live node follows one transform; the static rest of the chain is kept in the model."""
    assert spec.frames is not None
    links = read_chain(bag, *spec.frames)
    moving = [index for index, link in enumerate(links) if not link.static]
    if len(moving) > 1:
        raise KbrError(
            f"{bag.path}: {spec.text} has {len(moving)} transforms that move, but only the state "
            "may have several; name a shorter chain, such as tf:odom:base_link"
        )
    link, once = links[moving[0]], Times(np.zeros(1), np.zeros(1), False)
    before, after = (
        tuple(chain_poses(part, once)[0].tolist())
        for part in (links[: moving[0]], links[moving[0] + 1 :])
    )
    decoder = PoseDecoder(TRANSFORM, _pose_names(spec) or default, link.inverted, before, after)
    times = link.poses.rows()[0]
    rate = timing(times.stamps, times.stamped)
    return Feed(spec.text, TF, "tf2_msgs/msg/TFMessage", decoder, edge=link.edge, **rate)


def _field_state(bag: Bag, spec: TopicSpec) -> State:
    """A field may be given a name, as in x=data[0]."""
    found = survey(bag, [spec.topic])[spec.topic]
    aliases, _, paths = zip(*(field.rpartition("=") for field in spec.fields or [""]), strict=True)
    fields = [path for path in paths if path] or ["position"] * (found.type == decoders.JOINTS)
    feed = _feed(bag, spec, found, lambda each: decoders.field_decoder(found.type, each, fields))
    names = state_names(feed.decoder.labels)
    if any(aliases):
        if len(aliases) != len(names):
            raise KbrError(f"{spec.text}: to name the state's values, list them one by one")
        names = tuple(alias or name for alias, name in zip(aliases, names, strict=True))
    return State(names, (feed.frame, ""), feed)


def _state(bag: Bag, others: Sequence[Path], spec: TopicSpec) -> State:
    if not spec.frames and not decoders.names_pose(bag.types[bag.find(spec.topic)], spec.fields):
        return _field_state(bag, spec)
    truths = [read_poses(bag, spec)]
    if spec.fields:
        return State(_pose_names(spec), truths[0].frames)
    for path in others:
        with Bag(path) as other:
            truths.append(read_poses(other, spec))
    return State(default_coordinates(truths), truths[0].frames)


def _mounts(bag: Bag, surveys: dict[str, TopicSurvey], state: State) -> dict[str, Array | None]:
    """Each lidar's pose on the robot, by topic."""
    bases = [*filter(None, state.frames[1:]), *BASE_FRAMES]
    return {
        topic: read_mount(bag, bases, found.frame)
        for topic, found in surveys.items()
        if found.type in (decoders.SCAN, decoders.CLOUD)
    }


def _observation(
    bag: Bag,
    spec: TopicSpec,
    surveys: dict[str, TopicSurvey],
    features: Features | None,
    mount: Array | None,
) -> Feed:
    if spec.frames:
        return _tf_feed(bag, spec, ("x", "y", "z", "yaw"))
    found = surveys[spec.topic]
    if found.type == decoders.CLOUD and not spec.fields:
        turn = None if mount is None else Rotation.from_quat(mount[3:])
        return _feed(bag, spec, found, lambda samples: CloudDecoder.fit(samples, turn))
    custom = find_function(features, spec.text, spec.topic) if found.type in IMAGE_TYPES else None
    return _feed(
        bag,
        spec,
        found,
        lambda samples: decoders.observation_decoder(found.type, samples, spec.fields, custom),
    )


def _motion(bag: Bag, spec: TopicSpec, surveys: dict[str, TopicSurvey], spatial: bool) -> Feed:
    if spec.frames:
        return _tf_feed(bag, spec, SPATIAL if spatial else PLANAR)
    found = surveys[spec.topic]
    return _feed(
        bag,
        spec,
        found,
        lambda samples: decoders.motion_decoder(found.type, samples, spec.fields, spatial),
    )


def _is_uniform(feed: Feed) -> bool:
    decoder = feed.decoder
    return isinstance(decoder, ScanDecoder | CloudDecoder) or (
        isinstance(decoder, Camera) and not decoder.custom
    )


def _pace(feeds: Sequence[Feed]) -> int:
    """The fastest camera or scanner, or else the fastest sensor that is not too fast."""
    wide = [feed for feed in feeds if isinstance(feed.decoder, Camera | ScanDecoder | CloudDecoder)]
    moderate = [feed for feed in feeds if feed.period_ns >= SHORTEST_PERIOD_NS]
    choices = wide or moderate or [max(feeds, key=lambda feed: feed.period_ns)]
    fastest = min(feed.period_ns for feed in choices)
    return feeds.index(next(feed for feed in choices if feed.period_ns <= 1.2 * fastest))


def _geometry(feed: Feed, mount: Array | None, space: StateSpace) -> dict[str, Any]:
    decoder = feed.decoder
    if not isinstance(decoder, ScanDecoder | CloudDecoder):
        return decoder.geometry if isinstance(decoder, Camera) else {}
    if isinstance(decoder, CloudDecoder) and not space.is_planar_pose:
        raise KbrError(
            f"{feed.topic} is a PointCloud2, which needs a planar pose as the state, and that is "
            f"{','.join(space.names)}; on level ground, end the state's SPEC in :x,y,yaw"
        )
    if mount is None:
        return decoder.geometry
    x, y, yaw = coordinates(mount, PLANAR).tolist()
    if isinstance(decoder, CloudDecoder):
        # Its decoder has turned the points already.
        return decoder.geometry | {"mount": [x, y, 0.0]}
    is_upside_down = Rotation.from_quat(mount[3:]).apply([0, 0, 1])[2] < 0
    return decoder.geometry | {"mount": [x, y, yaw], "upside_down": bool(is_upside_down)}


def _sensor(feed: Feed, angles: set[int], geometry: dict[str, Any]) -> Sensor:
    labels = feed.decoder.labels
    if isinstance(feed.decoder, PoseDecoder) and "yaw" in labels:
        angles = angles | {labels.index("yaw")}
    return Sensor(feed.spec, len(labels), tuple(sorted(angles)), _is_uniform(feed), geometry)


def _frames(state: State, selection: Selection) -> tuple[str, str]:
    """A route taught with odometry as the state is a map: the next drive has another odom frame."""
    truth, motion = (parse_topic_spec(each) for each in (selection.state, selection.motion or "/"))
    is_taught = (truth.topic, truth.frames) == (motion.topic, motion.frames)
    return ("map", state.frames[1]) if is_taught else state.frames


def bag_layout(paths: Sequence[Path], selection: Selection, features: Features | None) -> Layout:
    """The first bag shows the sensors; all of them decide whether the state is planar."""
    observed = [parse_topic_spec(text) for text in selection.observations]
    moved = [parse_topic_spec(selection.motion)] if selection.motion else []
    with Bag(paths[0]) as bag:
        surveys = survey(bag, [spec.topic for spec in observed + moved if not spec.frames])
        state = _state(bag, paths[1:], parse_topic_spec(selection.state))
        mounts = _mounts(bag, surveys, state)
        feeds = [
            _observation(bag, spec, surveys, features, mounts.get(spec.topic)) for spec in observed
        ]
        spatial = StateSpace(state.names).is_spatial_pose
        motion = _motion(bag, moved[0], surveys, spatial) if moved else None
    require_used(features, [feed.topic for feed in feeds if isinstance(feed.decoder, Camera)])
    angles, channels = find_angles(selection.angles, state.feed, state.names, feeds)
    source = {
        "kind": BAG,
        "state": {
            "spec": selection.state,
            "decoder": decoders.describe(state.feed.decoder) if state.feed else None,
        },
        "frames": list(_frames(state, selection)),
        "observations": [feed.to_json() for feed in feeds],
        "pace": _pace(feeds),
        "motion": motion.to_json() if motion else None,
    }
    space = StateSpace(state.names, tuple(name for name in state.names if name in {*angles, "yaw"}))
    geometries = [_geometry(feed, mounts.get(feed.topic), space) for feed in feeds]
    return Layout(
        space,
        tuple(map(_sensor, feeds, channels, geometries)),
        motion_kind(len(motion.decoder.labels), motion.spec) if motion else "none",
        source,
    )

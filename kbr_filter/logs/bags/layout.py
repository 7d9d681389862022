"""From the SPECs that a user typed to the layout of a model trained on bags."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.base.functions import Features, find_function, require_used
from kbr_filter.base.limits import require_few_frames
from kbr_filter.data.layout import Layout, Sensor
from kbr_filter.geometry.states import PLANAR, SPATIAL
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.logs.bags.cameras import recorded_lens
from kbr_filter.logs.bags.feeds import pose_names, tf_feed, topic_feed
from kbr_filter.logs.bags.motion import motion_feeds, motion_specs
from kbr_filter.logs.bags.names import find_angles, state_names
from kbr_filter.logs.bags.poses import read_poses, split_body, with_body
from kbr_filter.logs.bags.survey import TopicSurvey, survey, survey_frames
from kbr_filter.logs.bags.transforms import first_transforms
from kbr_filter.logs.pace import choose_pace
from kbr_filter.logs.truth.shapes import smallest_state
from kbr_filter.messages.clouds import CLOUD, LIVOX_TYPES, is_cloud
from kbr_filter.messages.keys import Keys, find_keys, with_every_name
from kbr_filter.messages.poses import PoseDecoder
from kbr_filter.messages.specs import (
    FRAME_MARK,
    Selection,
    TopicSpec,
    is_same_source,
    parse_topic_spec,
    split_alias,
)
from kbr_filter.sensors import decoders
from kbr_filter.sensors.alignment.mounts import Mounts
from kbr_filter.sensors.alignment.tf_tree import TfTree
from kbr_filter.sensors.decoders import GYRO_PATHS, IMAGE_TYPES, IMU_PATHS, Camera
from kbr_filter.sensors.planning import (
    cloud_fitter,
    direct_geometry,
    for_state,
    geometry_of,
    is_uniform,
)
from kbr_filter.sensors.source import BAG, Feed

# So many messages in a row show whether ids take turns.
KEYED_MESSAGES = 200
LIDARS = decoders.SCAN, CLOUD, *LIVOX_TYPES


class State(NamedTuple):
    """`feed` reads a state that is made of fields; a pose needs none. `origin` is a fix's."""

    spec: str
    names: tuple[str, ...]
    frames: tuple[str, str]
    feed: Feed | None = None
    origin: list[float] | None = None

    def to_json(self) -> dict[str, Any]:
        decoder = decoders.describe(self.feed.decoder) if self.feed else None
        return {"spec": self.spec, "origin": self.origin, "decoder": decoder} if self.spec else {}


def _field_state(bag: Bag, spec: TopicSpec) -> State:
    """A field may be given a name, as in x=data[0]."""
    found = survey(bag, [spec.topic])[spec.topic]
    aliases, paths = zip(*map(split_alias, spec.fields or [""]), strict=True)
    fields = [path for path in paths if path] or ["position"] * (found.type == decoders.JOINTS)
    feed = topic_feed(
        bag, spec, found, lambda each: decoders.field_decoder(found.type, each, fields)
    )
    names = state_names(feed.decoder.labels)
    if any(aliases):
        if len(aliases) != len(names):
            raise KbrError(f"{spec.text}: to name the state's values, list them one by one")
        names = tuple(alias or name for alias, name in zip(aliases, names, strict=True))
    return State(spec.text, names, (feed.frame, ""), feed)


def plan_state(bag: Bag, others: Sequence[Path], text: str) -> State:
    """With no `text` it is a planar pose in a map."""
    if not text:
        return State("", PLANAR, ("map", ""))
    if (spec := with_body(bag, given := parse_topic_spec(text))) is None:
        return _field_state(bag, given)
    first = read_poses(bag, spec)
    names = pose_names(spec, split_body(spec)[1])
    if not first.has_rotation and first.origin and not set(names) <= set(SPATIAL[:3]):
        raise KbrError(f"{spec.text}: a satellite fix has x, y and z, and no heading")
    if not names:
        truths = [first]
        for path in others:
            with Bag(path) as other:
                truths.append(read_poses(other, spec, first.origin))
        poses = np.vstack([truth.samples for truth in truths])
        names = smallest_state(poses, all(truth.has_rotation for truth in truths))
        # A fix's altitude is too noisy to tell a slope from level ground.
        names = names[:2] if first.origin else names
    return State(spec.text, names, first.frames, origin=first.origin)


def _every_message(paths: Sequence[Path], topic: str) -> Generator[Any, None, None]:
    for path in paths:
        with Bag(path) as bag:
            yield from (message for _, message in bag.messages([bag.find(topic)]))


def _keyed(
    paths: Sequence[Path], spec: TopicSpec, found: TopicSurvey, key: str | None
) -> tuple[Keys, list[Any]]:
    """The keys of a topic's lists, and messages that show every entry in the training logs."""
    is_standard = found.type in (*IMAGE_TYPES, decoders.SCAN, decoders.JOINTS)
    if is_standard or (found.type in decoders.OBSERVED_FIELDS and not key):
        return {}, []
    with closing(_every_message(paths, spec.topic)) as messages:
        first = list(islice(messages, KEYED_MESSAGES))
    try:
        own_key = key if key and attrgetter(key)(first[0]) is not None else None
    except AttributeError:
        own_key = None
    keys = find_keys(first + found.samples, own_key)
    return keys, with_every_name(_every_message(paths, spec.topic), keys) if keys else []


def _sources(
    bag: Bag, specs: Sequence[TopicSpec], surveys: dict[str, TopicSurvey]
) -> Iterator[tuple[TopicSpec, TopicSurvey | None]]:
    """Each observation with its topic's survey. Scanners that share a topic are one each."""
    for spec in specs:
        found = None if spec.frames else surveys[spec.topic]
        if found and found.type in LIDARS and found.shared_by and spec.fields in ((), ("ranges",)):
            for own in survey_frames(bag, spec.topic, found.shared_by):
                yield spec._replace(text=f"{spec.text}{FRAME_MARK}{own.frame}"), own
        else:
            yield spec, found


def _own_frame(found: TopicSurvey) -> str:
    is_in_it = found.type in (*LIDARS, *IMAGE_TYPES, decoders.FIX, *decoders.TWIST_FIELDS)
    return getattr(found.samples[0], "child_frame_id", found.frame * is_in_it).strip("/")


def _mounts(bag: Bag, surveys: Sequence[TopicSurvey | None], state: State) -> list[Array | None]:
    """The pose on the robot of each lidar, camera, antenna and the like."""
    frames = [_own_frame(each) if each else "" for each in surveys]
    mounts = Mounts(first_transforms(bag) if any(frames) else TfTree(), state.frames[1])
    poses = (mounts.of_frame(frame) if frame else None for frame in frames)
    return [None if pose is None else np.array(pose) for pose in poses]


def _with_mount(bag: Bag, feed: Feed, state: State) -> Feed:
    """A whole gyro or IMU, which may lie on its side."""
    whole = [{*paths.values()} for paths in (GYRO_PATHS, IMU_PATHS)]
    if {*feed.decoder.labels} not in whole or not feed.frame:
        return feed
    mount = Mounts(first_transforms(bag), state.frames[1]).of_frame(feed.frame)
    return feed if mount is None else replace(feed, mount=tuple(map(float, mount)))


def _observation(
    bag: Bag,
    spec: TopicSpec,
    found: TopicSurvey | None,
    features: Features | None,
    mount: Array | None,
    keyed: Callable[[TopicSpec, TopicSurvey], tuple[Keys, list[Any]]],
    flat: Sequence[str],
) -> Feed:
    if found is None:
        return tf_feed(bag, spec, ("x", "y", "z", "yaw"))
    if is_cloud(found.type) and not spec.fields:
        names = {each.strip("/").lower() for each in (spec.text, spec.topic)}
        is_flat = bool(names & {each.strip("/").lower() for each in flat})
        return topic_feed(bag, spec, found, cloud_fitter(found.samples, mount, is_flat))
    custom = find_function(features, spec.text, spec.topic) if found.type in IMAGE_TYPES else None
    keys, more = keyed(spec, found)

    def fit(samples: list[Any]) -> decoders.Decoder:
        return decoders.observation_decoder(found.type, samples + more, spec.fields, custom, keys)

    feed = topic_feed(bag, spec, found, fit)
    if isinstance(feed.decoder, Camera) and feed.decoder.geometry:
        require_few_frames(f"{bag.path}: {spec.topic}", found.count)
    return replace(feed, partial=True, frame="") if "" in keys else feed


def _pace(feeds: Sequence[Feed], commands: int) -> int:
    is_wide = [isinstance(feed.decoder, Camera) or is_uniform(feed) for feed in feeds]
    return choose_pace([feed.period_ns for feed in feeds], is_wide, commands)


def _sensor(feed: Feed, angles: set[int], geometry: dict[str, Any]) -> Sensor:
    labels = feed.decoder.labels
    if isinstance(feed.decoder, PoseDecoder) and "yaw" in labels:
        angles = angles | {labels.index("yaw")}
    return Sensor(feed.spec, len(labels), tuple(sorted(angles)), is_uniform(feed), geometry)


def _frames(state: State, selection: Selection) -> tuple[str, str]:
    """A route taught with odometry as the state is a map: the next drive has another odom frame."""
    is_taught = any(
        is_same_source(state.spec, each.text) for each in motion_specs(selection.motion)
    )
    return ("map", state.frames[1]) if is_taught else state.frames


def bag_layout(paths: Sequence[Path], selection: Selection, features: Features | None) -> Layout:
    """The first bag shows the sensors; all of them decide whether the state is planar."""
    observed = [parse_topic_spec(text) for text in (*selection.observations, *selection.controls)]
    moved = motion_specs(selection.motion)
    keyed = partial(_keyed, paths, key=selection.key)
    with Bag(paths[0]) as bag:
        surveys = survey(bag, [spec.topic for spec in observed + moved if not spec.frames])
        state = plan_state(bag, paths[1:], selection.state)
        state = state._replace(names=selection.space.names) if selection.space else state
        sources = list(_sources(bag, observed, surveys))
        mounts = _mounts(bag, [found for _, found in sources], state)
        feeds = [
            replace(
                _observation(bag, spec, found, features, mount, keyed, selection.flat),
                shares_topic=spec not in observed,
            )
            for (spec, found), mount in zip(sources, mounts, strict=True)
        ]
        kind, motion = motion_feeds(bag, moved, surveys, StateSpace(state.names))
        motion = [_with_mount(bag, each, state) for each in motion]
        lenses = [
            recorded_lens(bag, own.topic) if own.type in IMAGE_TYPES else None for own in feeds
        ]
    if selection.key and not any(feed.partial for feed in feeds):
        raise KbrError(f"{paths[0]}: --key: no observed message has a field {selection.key!r}")
    require_used(features, [feed.topic for feed in feeds if isinstance(feed.decoder, Camera)])
    angles, channels = find_angles(selection.angles, state.feed, state.names, feeds)
    space = StateSpace(state.names, tuple(name for name in state.names if name in {*angles, "yaw"}))
    space = selection.space or space
    feeds = [for_state(feed, space) for feed in feeds]
    # A lidar that tf places needs the base's own motion, for its sweep and to be found in a map.
    placed = [feed for feed, mount in zip(feeds, mounts, strict=True) if mount is not None]
    is_on_tf = any(feed.type in LIDARS for feed in placed)
    source = {
        "kind": BAG,
        "state": state.to_json(),
        "frames": list(_frames(state, selection)),
        "observations": [feed.to_json() for feed in feeds],
        "pace": _pace(feeds, len(selection.controls)),
        "motion": replace(motion[0], follows_tf=is_on_tf).to_json() if motion else None,
        "more_motion": [feed.to_json() for feed in motion[1:]],
    }
    geometries = [geometry_of(*each, space) for each in zip(feeds, mounts, lenses, strict=True)]
    for at, (feed, mount) in enumerate(zip(feeds, mounts, strict=True)):
        if not (geometries[at] or selection.controls):
            geometries[at] = direct_geometry(feed, mount, space)
    sensors = [*map(_sensor, feeds, channels, geometries)]
    first = len(sensors) - len(selection.controls)
    return Layout(space, (*sensors[:first], *map(Sensor.as_command, sensors[first:])), kind, source)

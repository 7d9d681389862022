"""From `--motion` to a bag model's odometry feeds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import AXES, VELOCITIES
from kbr_filter.geometry.states import PLANAR, POSE_NAMES, SPATIAL
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.logs.bags.feeds import tf_feed, topic_feed
from kbr_filter.logs.bags.survey import TopicSurvey
from kbr_filter.logs.motion_plan import Value, plan_motion
from kbr_filter.messages.paths import Lookup
from kbr_filter.messages.poses import POSE_FIELDS, PoseDecoder, raw_pose
from kbr_filter.messages.specs import TopicSpec, parse_topic_spec, split_alias, split_spec
from kbr_filter.motion.inertial import suits_an_imu
from kbr_filter.sensors import decoders
from kbr_filter.sensors.alignment.inertial import force_unit
from kbr_filter.sensors.decoders import GYRO_PATHS, IMU_PATHS
from kbr_filter.sensors.source import Feed

TWIST_PATHS = [f"{part}.{axis}" for part in ("linear", "angular") for axis in "xyz"]


def motion_specs(text: str | None) -> list[TopicSpec]:
    """One for each topic. `wz=/imu:field` is another way to write `/imu:wz=field`."""
    specs: list[str] = []
    for item in split_spec(text):
        alias, rest = split_alias(item)
        if alias in AXES and rest.startswith("/") and ":" in rest:
            topic, _, field = rest.partition(":")
            is_same = bool(specs) and specs[-1].startswith(f"{topic}:")
            item = f"{alias}={field}" if is_same else f"{topic}:{alias}={field}"
        if specs and ":" in specs[-1] and not item.startswith(("/", "tf:")):
            specs[-1] += f",{item}"
        else:
            specs.append(item)
    return list(map(parse_topic_spec, specs))


def _velocity_paths(message_type: str) -> dict[str, str]:
    if message_type not in decoders.TWIST_FIELDS:
        return IMU_PATHS if message_type == decoders.IMU else {}
    paths = [decoders.TWIST_FIELDS[message_type] + path for path in TWIST_PATHS]
    return dict(zip(VELOCITIES, paths, strict=True))


def _shows_gravity(samples: Sequence[Any]) -> bool:
    """Some drivers take it out, and some IMUs have a gyro alone."""
    forces = [[Lookup(each)(IMU_PATHS[name]) or 0.0 for name in AXES[6:]] for each in samples]
    return any(map(force_unit, np.array(forces)))


def _default_roles(bag: Bag, topic: str, found: TopicSurvey, space: StateSpace) -> Sequence[str]:
    """None for a message that is a mere array of values."""
    is_pose, spatial = found.type in POSE_FIELDS, space.is_spatial_pose
    if found.type == decoders.ODOMETRY:
        # Some drivers fill in the twist alone.
        is_pose = len({raw_pose(sample, found.type) for sample in found.samples}) > 1
    if is_pose:
        return SPATIAL if spatial else PLANAR
    if found.type == decoders.IMU:
        return list(
            IMU_PATHS if suits_an_imu(space) and _shows_gravity(found.samples) else GYRO_PATHS
        )
    if paths := _velocity_paths(found.type):
        used, others = {"vx", "wz"}, {"vy", "vz", "wx", "wy"} if spatial else {"vy"}
        for _, message in bag.messages([bag.find(topic)]):
            used |= {role for role in others - used if Lookup(message)(paths[role])}
        return [role for role in VELOCITIES if role in used]
    if found.type.endswith("MultiArray") or found.type == "geometry_msgs/msg/Pose2D":
        return ()
    raise KbrError(
        f"{bag.path}: {topic}: {found.type} is neither odometry nor a twist nor an Imu; "
        "name its velocities, as in /topic:vx=speed,wz=turn_rate"
    )


def _values(bag: Bag, spec: TopicSpec, found: TopicSurvey | None, space: StateSpace) -> list[Value]:
    if found is None:
        spatial = space.is_spatial_pose
        return [
            Value(spec.text, name, name) for name in spec.fields or (SPATIAL if spatial else PLANAR)
        ]
    paths, values = _velocity_paths(found.type), []
    for item in spec.fields or _default_roles(bag, spec.topic, found, space) or [""]:
        alias, field = split_alias(item)
        if field in paths or (field in POSE_NAMES and found.type in POSE_FIELDS):
            values.append(Value(spec.text, paths.get(field, field), alias or field))
            continue
        labels = _feed(bag, spec, found, [field] * bool(field)).decoder.labels
        if alias and len(labels) > 1:
            raise KbrError(f"{spec.text}: {item} must name one number, and not {len(labels)}")
        values += [Value(spec.text, label, alias) for label in labels]
    return values


def _feed(bag: Bag, spec: TopicSpec, found: TopicSurvey | None, labels: list[str]) -> Feed:
    if found is None:
        return tf_feed(bag, spec._replace(fields=()), tuple(labels))

    def fit(samples: list[Any]) -> decoders.Decoder:
        if labels and decoders.names_pose(found.type, labels):
            return PoseDecoder(found.type, tuple(labels))
        return decoders.field_decoder(found.type, samples, labels)

    return topic_feed(bag, spec, found, fit)


def motion_feeds(
    bag: Bag, specs: Sequence[TopicSpec], surveys: dict[str, TopicSurvey], space: StateSpace
) -> tuple[str, list[Feed]]:
    """The layout's kind of motion, and the feeds whose values make it up, in order."""
    sources = {spec.text: (spec, None if spec.frames else surveys[spec.topic]) for spec in specs}
    values = [value for each in sources.values() for value in _values(bag, *each, space)]
    kind, parts = plan_motion(values)
    return kind, [
        _feed(bag, *sources[part[0].source], [each.label for each in part]) for part in parts
    ]

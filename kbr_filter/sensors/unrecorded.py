"""The layout of a robot that was never recorded: its topics have the usual types."""

import re
from collections.abc import Sequence

from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import CLOUD_KIND, Layout, Sensor
from kbr_filter.geometry.geodesy import GEODETIC
from kbr_filter.geometry.se3 import IDENTITY
from kbr_filter.geometry.states import PLANAR, SPATIAL, pose_space
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.messages.clouds import CLOUD
from kbr_filter.messages.fields import SCALAR, FieldDecoder
from kbr_filter.messages.poses import TRANSFORM, PoseDecoder
from kbr_filter.messages.specs import TF_MESSAGE, Selection, parse_topic_spec, split_spec
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.cloud.decoder import PointDecoder
from kbr_filter.sensors.decoders import FIX, IMU, IMU_PATHS, ODOMETRY, SCAN
from kbr_filter.sensors.lidar.scans import AnyScanDecoder
from kbr_filter.sensors.source import BAG, Feed

# A scanner's usual rate, and the slowest odometry that is still interpolated.
SCAN_PERIOD_NS, ODOMETRY_PERIOD_NS = SECOND // 10, SECOND // 4
# The slowest usual receiver and IMU.
FIX_PERIOD_NS, IMU_PERIOD_NS = SECOND, SECOND // 20
# Only its name can tell a topic's type. These words do so by ROS's custom.
TYPE_WORDS = {
    SCAN: r"scan\w*|laser\w*",
    CLOUD: r"points\w*|\w*cloud\w*|scan\w*|laser\w*",
    ODOMETRY: r"\w*odom\w*",
    IMU: r"imu\d*|gyro\w*",
    FIX: r"fix|gps\d*|gnss\d*|navsat\w*",
    "sensor_msgs/msg/Image": r"image\w*",
    "geometry_msgs/msg/Twist": r"twist|vel",
}


def _require_custom(topic: str, wanted: str) -> None:
    words = re.split(r"[/_]", topic.lower())
    kinds = [
        kind.rpartition("/")[2]
        for kind, pattern in TYPE_WORDS.items()
        if any(re.fullmatch(pattern, word) for word in words)
    ]
    if kinds and (name := wanted.rpartition("/")[2]) not in kinds:
        raise KbrError(
            f"with no log, {topic} would be read as the type {name}, but it is named "
            f"as {kinds[0]}; train with a recorded drive as well, which shows each topic's type"
        )


def _scan_feed(text: str, is_cloud: bool) -> Feed:
    kind = CLOUD if is_cloud else SCAN
    if (spec := parse_topic_spec(text)).fields or spec.frames or {*"*,"} & {*text}:
        name = kind.rpartition("/")[2]
        raise KbrError(f"without a log an observation is a {name}'s topic, not {text!r}")
    decoder = PointDecoder() if is_cloud else AnyScanDecoder()
    return Feed(text, spec.topic, kind, decoder, SCAN_PERIOD_NS, 1)


def _odometry_feed(text: str, names: tuple[str, ...]) -> Feed:
    if (spec := parse_topic_spec(text)).fields not in ((), names) or "," in spec.topic:
        raise KbrError(
            f"without a log the motion is an Odometry's topic or tf:odom:base_link, not {text!r}"
        )
    kind, decoder = ODOMETRY, PoseDecoder(ODOMETRY, names)
    if spec.frames:
        kind, decoder = TF_MESSAGE, PoseDecoder(TRANSFORM, names)
    edge = spec.frames or ()
    return Feed(text, spec.topic, kind, decoder, ODOMETRY_PERIOD_NS, 1, edge=edge, follows_tf=True)


def state_in_cloud(spec: str) -> StateSpace:
    """In a saved cloud the state is a full pose, unless the truth's SPEC asks for a planar one."""
    return pose_space(PLANAR if spec.replace(" ", "").endswith(",".join(PLANAR)) else SPATIAL)


def unrecorded_layout(selection: Selection, is_cloud: bool, is_typed: bool) -> Layout:
    """Scanners and odometry, whose names must suit them unless a bag has shown each `is_typed`.

    The `state`, if there is one, is only for scoring later logs.
    """
    if not selection.observations:
        raise KbrError("name the scanner's topic as the observation, such as /scan")
    feeds = [_scan_feed(text, is_cloud) for text in selection.observations]
    space = state_in_cloud(selection.state) if is_cloud else pose_space(PLANAR)
    odometry = _odometry_feed(selection.motion, space.names) if selection.motion else None
    for feed in () if is_typed else filter(None, [*feeds, odometry]):
        _require_custom(feed.topic, feed.type)
    source = {
        "kind": BAG,
        "state": {"spec": selection.state, "decoder": None} if selection.state else {},
        "frames": ["map", ""],
        "observations": [feed.to_json() for feed in feeds],
        "pace": 0,
        "motion": odometry and odometry.to_json(),
    }
    geometry = {"kind": CLOUD_KIND, "is_linked": True} if is_cloud else AnyScanDecoder().geometry
    sensors = (Sensor(each.spec, len(each.decoder.labels), (), True, geometry) for each in feeds)
    motion = "planar" if space.is_planar_pose else "spatial"
    return Layout(space, (*sensors,), motion if odometry else "none", source)


def _plain_feed(text: str, kind: str, paths: Sequence[str], period_ns: int) -> Feed:
    if (spec := parse_topic_spec(text)).fields or spec.frames or {*"*,"} & {*text}:
        raise KbrError(f"without a log, name a {kind.rpartition('/')[2]}'s topic, and not {text!r}")
    decoder = FieldDecoder(tuple((path, SCALAR) for path in paths))
    return Feed(text, spec.topic, kind, decoder, period_ns, 1, mount=IDENTITY * (kind == IMU))


def outdoor_layout(selection: Selection, datum: Sequence[float]) -> Layout:
    """Fixes, and an IMU or wheels or both. An IMU's topic is known by its name, or by `imu=`."""
    if not selection.observations:
        raise KbrError("name the NavSatFix topic as the observation, such as /fix")
    feeds = [_plain_feed(text, FIX, GEODETIC, FIX_PERIOD_NS) for text in selection.observations]
    named = split_spec(selection.motion)
    imus = [each for each in named if re.search(TYPE_WORDS[IMU], each.lower())]
    wheels = [each for each in named if each not in imus]
    if imus[1:] or wheels[1:]:
        raise KbrError(
            "without a log the motion is one Odometry, one Imu or both, and not "
            f"{selection.motion}; "
            "write imu=/TOPIC for an Imu whose name does not say so"
        )
    names = SPATIAL if imus else PLANAR if wheels else SPATIAL[:3]
    motions = [_odometry_feed(each, names) for each in wheels]
    for each in imus:
        motions.append(
            _plain_feed(each.removeprefix("imu="), IMU, [*IMU_PATHS.values()], IMU_PERIOD_NS)
        )
    for feed in (*feeds, *motions):
        _require_custom(feed.topic, feed.type)
    source = {
        "kind": BAG,
        "state": {"spec": selection.state, "decoder": None, "origin": [*datum]}
        if selection.state
        else {},
        "frames": ["map", ""],
        "observations": [feed.to_json() for feed in feeds],
        "pace": 0,
        "motion": motions[0].to_json() if motions else None,
        "more_motion": [feed.to_json() for feed in motions[1:]],
        "datum": [*datum],
    }
    geometry = {"roles": [*GEODETIC], "mount": [*IDENTITY]}
    kinds = ["spatial" if imus else "planar"] * len(wheels) + [*IMU_PATHS] * len(imus)
    sensors = tuple(Sensor(each.spec, len(GEODETIC), geometry=geometry) for each in feeds)
    return Layout(pose_space(names), sensors, ",".join(kinds) or "none", source)

"""The layout of a robot that was never recorded: its topics have the usual types."""

import re

from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import CLOUD_KIND, Layout, Sensor
from kbr_filter.geometry.states import PLANAR, SPATIAL, pose_space
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.messages.clouds import CLOUD
from kbr_filter.messages.poses import TRANSFORM, PoseDecoder
from kbr_filter.messages.specs import TF_MESSAGE, Selection, parse_topic_spec
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.cloud.decoder import PointDecoder
from kbr_filter.sensors.decoders import FIX, IMU, ODOMETRY, SCAN
from kbr_filter.sensors.lidar.scans import AnyScanDecoder
from kbr_filter.sensors.source import BAG, Feed

# A scanner's usual rate, and the slowest odometry that is still interpolated.
SCAN_PERIOD_NS, ODOMETRY_PERIOD_NS = SECOND // 10, SECOND // 4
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
            f"with this map and no log, {topic} would be read as the type {name}, but it is named "
            f"as {kinds[0]}; train with a recorded drive as well, which shows each topic's type"
        )


def _scan_feed(text: str, is_cloud: bool) -> Feed:
    kind = CLOUD if is_cloud else SCAN
    if (spec := parse_topic_spec(text)).fields or spec.frames or {*"*,"} & {*text}:
        name = kind.rpartition("/")[2]
        raise KbrError(f"without a log an observation is a {name}'s topic, not {text!r}")
    _require_custom(spec.topic, kind)
    decoder = PointDecoder() if is_cloud else AnyScanDecoder()
    return Feed(text, spec.topic, kind, decoder, SCAN_PERIOD_NS, 1)


def _odometry_feed(text: str, names: tuple[str, ...]) -> Feed:
    if (spec := parse_topic_spec(text)).fields not in ((), names) or "," in spec.topic:
        raise KbrError(
            f"without a log the motion is an Odometry's topic or tf:odom:base_link, not {text!r}"
        )
    _require_custom(spec.topic, ODOMETRY)
    kind, decoder = ODOMETRY, PoseDecoder(ODOMETRY, names)
    if spec.frames:
        kind, decoder = TF_MESSAGE, PoseDecoder(TRANSFORM, names)
    edge = spec.frames or ()
    return Feed(text, spec.topic, kind, decoder, ODOMETRY_PERIOD_NS, 1, edge=edge, follows_tf=True)


def state_in_cloud(spec: str) -> StateSpace:
    """In a saved cloud the state is a full pose, unless the truth's SPEC asks for a planar one."""
    return pose_space(PLANAR if spec.replace(" ", "").endswith(",".join(PLANAR)) else SPATIAL)


def unrecorded_layout(selection: Selection, is_cloud: bool = False) -> Layout:
    """Scanners and odometry. The `state`, if there is one, is only for scoring later logs."""
    if not selection.observations:
        raise KbrError("name the scanner's topic as the observation, such as /scan")
    feeds = [_scan_feed(text, is_cloud) for text in selection.observations]
    space = state_in_cloud(selection.state) if is_cloud else pose_space(PLANAR)
    odometry = _odometry_feed(selection.motion, space.names) if selection.motion else None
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

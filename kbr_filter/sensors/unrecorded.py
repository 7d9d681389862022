"""The layout of a robot that was never recorded: its topics have the usual types."""

from kbr_filter.data import Layout, Sensor
from kbr_filter.errors import KbrError
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.decoders import ODOMETRY, SCAN
from kbr_filter.sensors.lidar.scans import AnyScanDecoder
from kbr_filter.sensors.poses import PLANAR, TRANSFORM, PoseDecoder, pose_space
from kbr_filter.sensors.source import BAG, Feed
from kbr_filter.sensors.specs import TF_MESSAGE, Selection, parse_topic_spec

# A scanner's usual rate, and the slowest odometry that is still interpolated.
SCAN_PERIOD_NS, ODOMETRY_PERIOD_NS = SECOND // 10, SECOND // 4


def _scan_feed(text: str) -> Feed:
    if (spec := parse_topic_spec(text)).fields or spec.frames or {*"*,"} & {*text}:
        raise KbrError(f"without a log an observation is a LaserScan's topic, not {text!r}")
    return Feed(text, spec.topic, SCAN, AnyScanDecoder(), SCAN_PERIOD_NS, 1)


def _odometry_feed(text: str) -> Feed:
    if (spec := parse_topic_spec(text)).fields not in ((), PLANAR) or "," in spec.topic:
        raise KbrError(
            f"without a log the motion is an Odometry's topic or tf:odom:base_link, not {text!r}"
        )
    kind, decoder = ODOMETRY, PoseDecoder(ODOMETRY, PLANAR)
    if spec.frames:
        kind, decoder = TF_MESSAGE, PoseDecoder(TRANSFORM, PLANAR)
    return Feed(text, spec.topic, kind, decoder, ODOMETRY_PERIOD_NS, 1, edge=spec.frames or ())


def unrecorded_layout(selection: Selection) -> Layout:
    """Scanners and odometry. The `state`, if there is one, is only for scoring later logs."""
    if not selection.observations:
        raise KbrError("name the scanner's topic as the observation, such as /scan")
    feeds = [_scan_feed(text) for text in selection.observations]
    source = {
        "kind": BAG,
        "state": {"spec": selection.state, "decoder": None} if selection.state else {},
        "frames": ["map", ""],
        "observations": [feed.to_json() for feed in feeds],
        "pace": 0,
        "motion": _odometry_feed(selection.motion).to_json() if selection.motion else None,
    }
    decoder = AnyScanDecoder()
    sensors = (Sensor(each.spec, len(decoder.labels), (), True, decoder.geometry) for each in feeds)
    return Layout(pose_space(PLANAR), (*sensors,), "planar" if selection.motion else "none", source)

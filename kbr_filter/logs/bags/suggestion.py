"""The `train` arguments that would suit a bag, judged by its types and names."""

from collections.abc import Sequence
from contextlib import suppress

from kbr_filter.base.errors import KbrError
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.logs.bags.poses import bodies_in, read_poses
from kbr_filter.logs.bags.survey import survey
from kbr_filter.logs.roles import TRUTH_WORDS
from kbr_filter.messages.clouds import CLOUD, LIVOX_TYPES, is_cloud
from kbr_filter.messages.fields import numeric_paths
from kbr_filter.messages.poses import POSE_FIELDS
from kbr_filter.messages.specs import BASE_FRAMES, TF, TF_STATIC, parse_topic_spec
from kbr_filter.sensors.decoders import (
    FIX,
    IMAGE_TYPES,
    IMU,
    JOINTS,
    ODOMETRY,
    PATH,
    RANGE,
    SCAN,
    TWIST_FIELDS,
)

SENSOR_TYPES = (*IMAGE_TYPES, SCAN, CLOUD, *LIVOX_TYPES, "MagneticField", RANGE, "MultiArray")
LAST_SENSOR_TYPES = (FIX, IMU, JOINTS)
# Their messages are about the robot's software, or have been considered by type.
KNOWN_PACKAGES = (
    *("action_msgs", "diagnostic_msgs", "geometry_msgs", "lifecycle_msgs", "nav_msgs", "nav2_msgs"),
    *("rcl_interfaces", "rosbag2_interfaces", "rosgraph_msgs", "sensor_msgs", "visualization_msgs"),
)


def _tf_state(edges: Sequence[tuple[str, str]]) -> str | None:
    frames = {frame for edge in edges for frame in edge}
    fixed = next((name for name in ("world", "map") if name in frames), None)
    moving = next((name for name in BASE_FRAMES if name in frames), None)
    return f"tf:{fixed}:{moving}" if fixed and moving else None


def _unknown_topics(bag: Bag, types: dict[str, str]) -> tuple[list[str], list[str]]:
    """The SPECs of the robots in lists of bodies, and the other topics that hold numbers."""
    bodies, numeric = [], []
    for topic, kind in types.items():
        is_known = kind.partition("/")[0] in KNOWN_PACKAGES or is_cloud(kind)
        if not is_known and not topic.endswith((TF, TF_STATIC)):
            with suppress(KbrError):
                if found := bodies_in(bag, topic):
                    bodies.append(f"{topic}:{found[0]}")
                elif any(map(numeric_paths, next(iter(survey(bag, [topic]).values())).samples)):
                    numeric.append(topic)
    return bodies, numeric


def _has_heading(bag: Bag, state: str) -> bool:
    try:
        return state.startswith("tf:") or read_poses(bag, parse_topic_spec(state)).has_rotation
    except KbrError:
        return False


def _datum(bag: Bag, topic: str) -> str:
    try:
        return ",".join(map(str, read_poses(bag, parse_topic_spec(topic)).origin or ()))
    except KbrError:
        return "LAT,LON,ALT"


def suggest_topics(bag: Bag, types: dict[str, str], edges: Sequence[tuple[str, str]]) -> list[str]:
    """`types` are of the topics that have messages."""

    def ending(ends: Sequence[str]) -> list[str]:
        return [topic for end in ends for topic, kind in types.items() if kind.endswith(end)]

    bodies, unknown = _unknown_topics(bag, types)
    odometries = ending([ODOMETRY])
    poses = [topic for topic, kind in types.items() if kind in POSE_FIELDS and kind != ODOMETRY]
    # A path that is not called the truth is more likely a plan.
    every = [*poses, *bodies, *ending([FIX]), *odometries]
    named = [each for each in every + ending([PATH]) if TRUTH_WORDS.search(each.partition(":")[0])]
    state = next(filter(None, [*named, _tf_state(edges), *every]), None)
    sensors, imus = [*ending(SENSOR_TYPES), *unknown, *ending(LAST_SENSOR_TYPES)], ending([IMU])[:1]
    if state and imus and state not in named and sensors[:1] == [state]:
        # Fixes are all that places this robot, so they are no truth.
        motions = (word for topic in odometries[:1] + imus for word in ("--motion", topic))
        return ["--datum", _datum(bag, state), "--observation", state, *motions]
    sensor = next((topic for topic in sensors if topic != state), "SENSOR_TOPIC")
    arguments = ["--state", state or "STATE_TOPIC", "--observation", sensor]
    moving = [topic for topic in odometries + ending(list(TWIST_FIELDS)) if topic != state]
    moving = moving[:1] + imus * (sensor in ending([FIX]) or not moving)
    if moving and (state is None or _has_heading(bag, state)):
        arguments += [word for topic in moving if topic != sensor for word in ("--motion", topic)]
    return arguments

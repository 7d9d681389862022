"""What a log holds, and the `train` arguments that would suit it."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kbr_filter.errors import KbrError
from kbr_filter.logs.tables.cells import MISSING, is_numeric
from kbr_filter.logs.tables.layout import first_image
from kbr_filter.logs.tables.log import timed_rows
from kbr_filter.logs.tables.table import Table
from kbr_filter.logs.tables.times import find_time
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.camera.decoder import IMAGE_TYPES
from kbr_filter.sensors.decoders import CLOUD, IMU, JOINTS, ODOMETRY, RANGE, SCAN, TWIST_FIELDS
from kbr_filter.sensors.poses import POSE_FIELDS, SPATIAL

TRUTH_WORDS = re.compile("truth|gt|mocap|vicon|optitrack|qualisys", re.IGNORECASE)
SENSOR_TYPES = (*IMAGE_TYPES, SCAN, CLOUD, "MagneticField", RANGE, "MultiArray", IMU, JOINTS)
HEADINGS = ("yaw", "theta", "heading")
MOTIONS = (("v", "omega"), ("odom_x", "odom_y", "odom_yaw"))


def _rate(count: int, first_ns: int, last_ns: int) -> float | None:
    return (count - 1) * SECOND / (last_ns - first_ns) if last_ns > first_ns else None


def _tf_state(edges: Sequence[tuple[str, str]]) -> str | None:
    frames = {frame for edge in edges for frame in edge}
    fixed = next((name for name in ("world", "map") if name in frames), None)
    moving = next((name for name in ("base_link", "base_footprint") if name in frames), None)
    return f"tf:{fixed}:{moving}" if fixed and moving else None


def _suggest_topics(types: dict[str, str], edges: Sequence[tuple[str, str]]) -> list[str]:
    poses = [topic for topic, kind in types.items() if kind in POSE_FIELDS]
    named = [topic for topic in poses if TRUTH_WORDS.search(topic)]
    plain = sorted(poses, key=lambda topic: types[topic] == ODOMETRY)
    state = next(filter(None, [*named, _tf_state(edges), *plain]), None)
    rest = {topic: kind for topic, kind in types.items() if topic != state}
    sensors = (topic for end in SENSOR_TYPES for topic, kind in rest.items() if kind.endswith(end))
    arguments = ["--state", state or "STATE_TOPIC", "--observation", next(sensors, "SENSOR_TOPIC")]
    moving = [topic for topic, kind in rest.items() if kind in TWIST_FIELDS]
    if moving:
        arguments += ["--motion", min(moving, key=lambda topic: types[topic] != ODOMETRY)]
    return arguments


def inspect_bag(path: Path) -> dict[str, Any]:
    from kbr_filter.logs.bags.bag import Bag
    from kbr_filter.logs.bags.transforms import tf_edges

    counts: Counter[str] = Counter()
    spans: dict[str, tuple[int, int]] = {}
    with Bag(path) as bag:
        for record in bag.records():
            counts[record.topic] += 1
            first, last = spans.get(record.topic, (record.receive_ns, record.receive_ns))
            spans[record.topic] = min(first, record.receive_ns), max(last, record.receive_ns)
        try:
            edges = tf_edges(bag)
        except KbrError:
            edges = []
    topics = {
        topic: {
            "type": kind,
            "count": counts[topic],
            "rate": _rate(counts[topic], *spans.get(topic, (0, 0))),
        }
        for topic, kind in sorted(bag.types.items())
    }
    times = [time for span in spans.values() for time in span] or [0]
    return {
        "kind": "bag",
        "duration": (max(times) - min(times)) / SECOND,
        "messages": sum(counts.values()),
        "topics": topics,
        "transforms": [list(edge) for edge in edges],
        "train": _suggest_topics({topic: bag.types[topic] for topic in sorted(counts)}, edges),
    }


def _suggest_columns(names: list[str]) -> list[str]:
    lowered = {name.lower(): name for name in names}
    state = [lowered[name] for name in (*SPATIAL, *HEADINGS) if name in lowered]
    angles = [name for name in state if name.lower() in HEADINGS]
    motion = next(([lowered[n] for n in each] for each in MOTIONS if set(each) <= set(lowered)), [])
    rest = [name for name in names if name not in state + motion]
    globs = Counter(re.sub(r"(?<=\D)\d+$", "*", name) for name in rest)
    arguments = ["--state", ",".join(state) or "STATE_COLUMNS"]
    arguments += ["--observation", ",".join(globs) or "SENSOR_COLUMNS"]
    if angles:
        arguments += ["--angles", ",".join(angles)]
    if motion and angles:
        arguments += ["--motion", ",".join(motion)]
    return arguments


def _column_kind(table: Table, index: int) -> str:
    cells = [row[index] for row in table.sample if row[index].strip().lower() not in MISSING]
    if all(map(is_numeric, cells)):
        return "number"
    return "image" if first_image(table, table.names[index]) else "text"


def inspect_table(path: Path) -> dict[str, Any]:
    table = Table(path)
    time = find_time(table.names)
    filled: Counter[int] = Counter()
    rows, first_ns, last_ns = 0, 2**63, -(2**63)
    for _, row, stamp_ns, _ in timed_rows(table, time):
        rows, first_ns, last_ns = rows + 1, min(first_ns, stamp_ns), max(last_ns, stamp_ns)
        filled.update(n for n, cell in enumerate(row) if cell.strip().lower() not in MISSING)
    columns = {
        name: {
            "type": "time" if index == time else _column_kind(table, index),
            "count": filled[index],
        }
        for index, name in enumerate(table.names)
        if name
    }
    usable = [name for name, column in columns.items() if column["type"] in ("number", "image")]
    return {
        "kind": "csv",
        "duration": None if time is None else (last_ns - first_ns) / SECOND,
        "rows": rows,
        "columns": columns,
        "train": _suggest_columns(usable),
    }

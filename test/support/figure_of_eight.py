"""A robot on a figure of eight among four range beacons, as a table or as a bag of any types."""

import dataclasses
from types import SimpleNamespace

import numpy as np
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from kbr_filter.logs.bags.writer import build_header, build_message, pose_fields

START = 1_700_000_000
BEACONS = np.array([[-3.0, -2.5], [3.0, -2.5], [3.0, 2.5], [-3.0, 2.5]])


def pose_at(t, both_ways=False):
    """x, y, yaw. With `both_ways` the robot swings to and fro, and never turns round."""
    phase = 4 * np.sin(0.15 * t) if both_ways else 0.3 * t + 0.4 * np.sin(0.23 * t)
    yaw = np.arctan2(2 * np.cos(2 * phase), 2 * np.cos(phase))
    return np.stack([0.5 + 2 * np.sin(phase), 0.2 + np.sin(2 * phase), yaw], axis=-1)


def drive(count=600, period=0.1, seed=0, both_ways=False):
    generator, t = np.random.default_rng(seed), period * np.arange(count)
    poses = pose_at(t, both_ways)
    steps = poses - pose_at(t - period, both_ways)
    turns = np.angle(np.exp(1j * steps[:, 2]))
    ahead = (steps[:, 0] + 1j * steps[:, 1]) * np.exp(-1j * (poses[:, 2] - turns / 2))
    twists = np.column_stack([ahead.real, ahead.imag, turns]) / period
    ranges = np.linalg.norm(poses[:, None, :2] - BEACONS, axis=2)
    return SimpleNamespace(
        t=t,
        poses=poses,
        twists=twists + generator.normal(0, 0.01, twists.shape),
        ranges=ranges + generator.normal(0, 0.03, ranges.shape),
    )


def seven(pose):
    return [pose[0], pose[1], 0.0, 0.0, 0.0, np.sin(pose[2] / 2), np.cos(pose[2] / 2)]


def write_table(path, header, *columns, delimiter=","):
    rows = np.column_stack(columns)
    cells = (delimiter.join("" if x != x else f"{x:.9g}" for x in row) for row in rows.tolist())
    path.parent.mkdir(exist_ok=True, parents=True)
    path.write_text("\n".join([*filter(None, [header]), *cells, ""]))
    return path


def header(t, frame="map"):
    return build_header(START * 10**9 + round(t * 1e9), frame)


def stamped_pose(t, pose):
    fields = pose_fields(seven(pose))
    return build_message("geometry_msgs/msg/PoseStamped", header=header(t), pose=fields)


def truth_messages(run):
    return [(t, "/truth", stamped_pose(t, pose)) for t, pose in zip(run.t, run.poses, strict=True)]


def range_messages(run):
    kind = "sensor_msgs/msg/MagneticField"
    fields = (dict(zip("xyz", ranges, strict=False)) for ranges in run.ranges)
    return [
        (t, "/ranges", build_message(kind, header=header(t, "tag"), magnetic_field=own))
        for t, own in zip(run.t, fields, strict=True)
    ]


class Lab:
    """Message types of a package `lab`, given as .msg text, and bags that hold them."""

    def __init__(self, **definitions):
        self._store = get_typestore(Stores.ROS2_HUMBLE)
        for name, text in definitions.items():
            self._store.register(get_types_from_msg(text.replace(";", "\n"), f"lab/msg/{name}"))

    def __call__(self, kind, *values):
        made = self._store.types[f"lab/msg/{kind}"]
        return made(**dict(zip((f.name for f in dataclasses.fields(made)), values, strict=False)))

    def write(self, path, messages):
        with Writer(path, version=8, storage_plugin=StoragePlugin.MCAP) as writer:
            connections = {}
            for t, topic, message in sorted(messages, key=lambda each: each[0]):
                kind = message.__msgtype__
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, kind, typestore=self._store)
                data = self._store.serialize_cdr(message, kind)
                writer.write(connections[topic], START * 10**9 + round(t * 1e9), data)
        return path

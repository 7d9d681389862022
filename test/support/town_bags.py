"""Drives through the made-up town as bags, with a 3-D lidar that sweeps."""

import numpy as np
from scan_bags import cloud_message, transform_message
from scipy.spatial.transform import Rotation

from benchmarks import town
from kbr_filter.geometry.se3 import IDENTITY, compose
from kbr_filter.logs.bags.writer import build_header, pose_fields, write_bag

SPINNING, START = town.spinning(16, 200), 1_700_000_000
# A solid-state lidar's narrow view.
AHEAD = town.spinning(40, 400)[(np.arange(16_000) // 40 + 40) % 400 < 80]


def weaving(t, seed=0, speed=4.0, swing=0.0):
    """Up the street and its hill, or down it if the speed is negative."""
    x = speed * t + (45 if speed < 0 else 0)
    yaw = np.arctan2(0.3 * np.cos(x / 5 + seed), 1) + np.pi * (speed < 0)
    return town.on_the_ground(x, 1.5 * np.sin(x / 5 + seed), yaw + swing * np.sin(2 * t))


def lined(place):
    """The town, with posts along the street, so that a narrow view has something in it."""
    generator, x = np.random.default_rng(0), np.arange(0.0, 70, 2.5)
    y = generator.uniform(3, 6, len(x)) * (-1) ** np.arange(len(x))
    low = np.column_stack([x + generator.uniform(0, 2, len(x)), y, 0 * x])
    high = low + generator.uniform([0.4, 0.4, 2], [1.2, 1.2, 4], low.shape)
    high[:, 2] += town.ground(x)
    return np.vstack([town.boxes_near(place), np.stack([low, high], axis=1)])


def cloud_at(poses, beams, stamp_ns, times=None, boxes=None):
    """With Ouster's `t` if there are `times`."""
    points = np.zeros((1, len(beams)), [*((name, "<f4") for name in "xyz"), ("t", "<u4")])
    points["x"], points["y"], points["z"] = town.seen(poses, beams, boxes, stamp_ns).T
    points["t"] = 0 if times is None else 1e9 * times
    return cloud_message(points, build_header(stamp_ns, "lidar"))


def write_drive(
    path, seconds=11.0, period=0.25, beams=SPINNING, mount=IDENTITY, on_tf=False, sweep=0.0,
    spoil=None, boxes=None, covered=(), late=0.0, deskewed=False, uptime=False, gyro=None,
    rear=None, **way,
):  # fmt: skip
    """/points, /truth, /odom and /imu. `spoil` changes the true poses (n, 7).

    The clouds are stamped `late` by so many seconds, or by the lidar's `uptime`. The `gyro` may be
    turned, as tf says. A `rear` lidar has that mount, though tf puts it at the base.
    """
    t, times = np.arange(0, seconds, period), np.linspace(0, sweep, len(beams))
    truth, ticks = (spoil or np.copy)(weaving(t, **way)), np.arange(0, seconds + 0.2, 0.05)
    turns = Rotation.from_quat(weaving(ticks - 0.01, **way)[:, 3:])
    rates = (
        turns.inv() * Rotation.from_quat(weaving(ticks + 0.01, **way)[:, 3:])
    ).as_rotvec() / 0.02
    events, gyro = [], gyro or Rotation.identity()
    rates = gyro.inv().apply(rates)
    with write_bag(path) as bag:
        if on_tf:
            events.append((0, "/tf_static", transform_message(0, "base_link", "lidar", mount)))
        imu = transform_message(0, "base_link", "imu", [0, 0, 0, *gyro.as_quat()])
        events.append((0, "/tf_static", imu))

        def add(at, topic, kind, frame, **fields):
            header = bag.header(START * 10**9 + round(at * 1e9), frame)
            events.append((at, topic, bag.message(kind, header=header, **fields)))

        for at, pose, rate in zip(
            ticks, weaving(ticks, **way).tolist(), rates.tolist(), strict=True
        ):
            wheels = {"child_frame_id": "base_link", "pose": {"pose": pose_fields(pose)}}
            add(at, "/odom", "nav_msgs/msg/Odometry", "odom", **wheels)
            add(
                at,
                "/imu",
                "sensor_msgs/msg/Imu",
                "imu",
                angular_velocity=dict(zip("xyz", rate, strict=True)),
            )
        for row, (at, pose) in enumerate(zip(t, truth.tolist(), strict=True)):
            add(at, "/truth", "geometry_msgs/msg/PoseStamped", "map", pose=pose_fields(pose))
            poses = weaving(at - late + (times if sweep and not deskewed else times[:1]), **way)
            poses = compose(poses, np.tile(mount, (len(poses), 1)))
            own = (boxes or town.boxes_near)(poses[0])
            own = town.boxes_near(poses[0] + 200) - [200, 200, 20] if row in covered else own
            stamp_ns = (813 if uptime else START) * 10**9 + round(at * 1e9)
            if rear is not None:
                events.append((at, "/rear", cloud_at(compose(poses, rear), beams, stamp_ns)))
            events.append((at + sweep, "/points", cloud_at(poses, beams, stamp_ns, times, own)))
        for at, topic, message in sorted(events, key=lambda each: each[0]):
            bag.write(topic, message, START * 10**9 + round(at * 1e9))
    return path

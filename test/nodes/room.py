"""Simple sensors in the simulated room, as ROS messages and as columns."""

import cv2
import numpy as np
from rclpy.serialization import serialize_message
from ros_harness import SECOND, odometry, stamped
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore
from sensor_msgs.msg import CompressedImage, Image, Imu, LaserScan

from kbr_filter.simulation.camera import ROOM_HALF_SIZE

START = 1000.0


def beacons(poses):
    """Four columns that fix a pose, with a little noise."""
    x, y, yaw = np.transpose(poses)
    clean = np.column_stack(
        [np.hypot(x + 5, y + 4), np.hypot(x - 5, y + 4), np.cos(yaw), np.sin(yaw)]
    )
    return clean + np.random.default_rng(0).normal(0, 0.01, clean.shape)


def ranges(pose, beams):
    """Distances to a wall that is nowhere symmetric and has no corners."""
    angles = pose[2] + np.linspace(-2, 2, beams)
    wall = ROOM_HALF_SIZE[0] + 1.5 + np.cos(angles) + 0.5 * np.sin(2 * angles)
    return wall - pose[0] * np.cos(angles) - pose[1] * np.sin(angles)


def scan(seconds, pose, beams=25, frame="laser"):
    message = LaserScan(
        angle_min=-2.0,
        angle_max=2.0,
        angle_increment=4 / (beams - 1),
        range_min=0.1,
        range_max=20.0,
        ranges=ranges(pose, beams).tolist(),
    )
    return stamped(message, seconds, frame)


def gyro(seconds, before, pose, dt):
    message = Imu()
    message.angular_velocity.z = float(np.angle(np.exp(1j * (pose[2] - before[2]))) / dt)
    return stamped(message, seconds, "imu")


def depth_pixels(pose):
    return np.outer(np.linspace(900, 1100, 12), ranges(pose, 16)).astype("<u2")


def depth_image(seconds, pose, padding=0, big_endian=False):
    pixels = np.pad(depth_pixels(pose), [(0, 0), (0, padding)], constant_values=60000)
    message = Image(
        height=12,
        width=16,
        encoding="16UC1",
        is_bigendian=int(big_endian),
        step=2 * (16 + padding),
        data=pixels.astype(">u2" if big_endian else "<u2").tobytes(),
    )
    return stamped(message, seconds, "camera")


def compressed_depth(seconds, pose, with_header=False):
    png = cv2.imencode(".png", depth_pixels(pose))[1].tobytes()
    message = CompressedImage(
        format="16UC1; compressedDepth png" if with_header else "16UC1; png compressed ",
        data=bytes(12 * with_header) + png,
    )
    return stamped(message, seconds, "camera")


def write_room_bag(path, drive):
    store = get_typestore(Stores.ROS2_HUMBLE)
    with Writer(path, version=8) as bag:
        connections, before = {}, drive.poses[0]
        for t, pose, wheels in zip(START + drive.t, drive.poses, drive.odometry, strict=True):
            truth = stamped(odometry(t, pose), t, "map")
            messages = {"/truth": truth, "/odom": odometry(t, wheels)}
            messages["/imu"], before = gyro(t, before, pose, 0.05), pose
            if round(20 * t) % 2 == 0:
                messages["/scan"] = scan(t, pose)
                messages["/depth"] = depth_image(t, pose)
                messages["/depth/compressed"] = compressed_depth(t, pose)
            for topic, message in messages.items():
                if topic not in connections:
                    kind = f"{type(message).__module__.split('.')[0]}/msg/{type(message).__name__}"
                    connections[topic] = bag.add_connection(topic, kind, typestore=store)
                bag.write(connections[topic], round(t * SECOND), serialize_message(message))
    return path

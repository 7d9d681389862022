"""Small made-up files under the names that the docs' commands use."""

import numpy as np
from heaters import write_heater_table
from outdoors import Rig, write_trip
from scan_bags import SENSOR_HEIGHT, cloud_scanner, room_points, transform_message
from scipy.spatial.transform import Rotation
from warehouse import box

from kbr_filter.geometry.se3 import from_planar
from kbr_filter.inference.spaces import wrap
from kbr_filter.logs.bags.writer import build_header, build_message, pose_fields
from kbr_filter.logs.maps.nav2 import write_map
from kbr_filter.simulation import laser
from kbr_filter.simulation.plants import heater
from kbr_filter.simulation.recording import START_NS, record
from kbr_filter.simulation.robot import drive
from kbr_filter.simulation.vehicles import car

ROOM = np.array(
    [
        line
        for left, bottom, right, top in (laser.ROOM, *laser.FURNITURE)
        for line in box(left, bottom, right - left, top - bottom)
    ]
)
ANCHORS = np.array([-4 - 3j, 4 - 3j, 4 + 3j, -4 + 3j])


def _turn_rates(driven):
    return np.gradient(np.unwrap(driven.poses[:, 2]), driven.t)


def _write_bag(path, driven):
    rates = _turn_rates(driven)

    def truth(stamp_ns, pose):
        fields = pose_fields(from_planar(pose))
        kind = "geometry_msgs/msg/PoseStamped"
        return build_message(kind, header=build_header(stamp_ns, "map"), pose=fields)

    def gyro(stamp_ns, _):
        rate = {"z": np.interp((stamp_ns - START_NS) / 1e9, driven.t, rates)}
        header = build_header(stamp_ns, "base_link")
        return build_message("sensor_msgs/msg/Imu", header=header, angular_velocity=rate)

    sensors = {
        "/tf": lambda ns, pose: transform_message(ns, "map", "base_link", from_planar(pose)),
        "/truth": truth,
        "/imu": gyro,
        "/scan": laser.scanner(0),
        "/points": cloud_scanner("base_link", walls=ROOM),
    }
    record(driven, path, sensors=sensors)


def _write_site(path, poses):
    """As another program saves it, with the floor at z = 0."""
    parts = [
        Rotation.from_euler("z", pose[2]).apply(room_points(pose, ROOM).reshape(-1, 3))
        + np.array([*pose[:2], SENSOR_HEIGHT])
        for pose in poses
    ]
    count = sum(map(len, parts))
    header = (
        "VERSION .7\nFIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nCOUNT 1 1 1\n"
        f"WIDTH {count}\nHEIGHT 1\nPOINTS {count}\nDATA binary\n"
    )
    path.write_bytes(header.encode() + np.vstack(parts).astype("<f4").tobytes())


def _write_table(path, header, *columns, delimiter=","):
    path.parent.mkdir(exist_ok=True)
    np.savetxt(path, np.column_stack(columns), "%.5f", delimiter, header=header, comments="")
    path.write_text(path.read_text().replace("nan", ""))


def _signals(driven):
    """The anchors' ranges and bearings, and the speed and the turn rate."""
    place, noise = driven.poses[:, :2] @ [1, 1j], np.random.default_rng(0).normal
    ways, speeds = ANCHORS - place[:, None], np.abs(np.gradient(place, driven.t))
    bearings = wrap(noise(np.angle(ways) - driven.poses[:, 2:], 0.01))
    return noise(np.abs(ways), 0.03), bearings, noise(np.c_[speeds, _turn_rates(driven)], 0.01)


def _write_day(folder, driven):
    t, (ranges, bearings, twists) = driven.t, _signals(driven)
    poses = [from_planar(pose) for pose in driven.poses]
    _write_table(
        folder / "groundtruth.txt", "# timestamp tx ty tz qx qy qz qw", t, poses, delimiter=" "
    )
    _write_table(folder / "truth.tum", "", t, poses, delimiter=" ")
    _write_table(folder / "uwb.csv", "t,range_1,range_2,range_3,range_4", t[::4], ranges[::4])
    header = "# Time [s]    forward velocity [m/s]    angular velocity [rad/s]"
    _write_table(folder / "Robot1_odometry.dat", header, t, twists, delimiter="\t")
    seen = t[::4].repeat(4), np.resize([63, 81, 7, 12], ranges[::4].size)
    seen += ranges[::4].ravel(), bearings[::4].ravel()
    _write_table(folder / "seen.csv", "t,landmark,range,bearing", *seen)


def _write_tables(folder, driven):
    t, poses, (ranges, _, twists) = driven.t, driven.poses, _signals(driven)
    header = "t,x,y,yaw,v,omega,range_1,range_2,range_3,range_4"
    _write_table(folder / "log.csv", header, np.column_stack([t, poses, twists, ranges])[::4])
    rows = np.column_stack([t, poses[:, :2], ranges])[::2]
    rows[::2, 3:] = rows[1::2, 1:3] = np.nan
    names = [
        "__time",
        "/truth/position/x",
        "/truth/position/y",
        *(f"/ranges/{n}" for n in range(4)),
    ]
    _write_table(folder / "export.csv", ",".join(names), rows)
    turns = Rotation.from_euler("ZYX", np.c_[poses[:, 2], 0.3 * np.sin(t), 0.3 * np.cos(0.7 * t)])
    rates = (turns[:-1].inv() * turns[1:]).as_rotvec() / np.diff(t)[:, None]
    fields = np.hstack([turns[1:].inv().apply(each) for each in ([0, 0, 9.81], [20, 0, -40])])
    readings = np.random.default_rng(0).normal(np.hstack([fields, rates]), 0.02)
    names = [f"{part}_{axis}" for part in ("acc", "mag", "gyro") for axis in "xyz"]
    header = ",".join(["t,qx,qy,qz,qw", *names])
    _write_table(folder / "imu.csv", header, np.c_[t[1:], turns[1:].as_quat(), readings][::2])


def write_files(folder):
    """Returns the drive of `run2`."""
    lap, short = drive(36, 0), drive(9, 1)
    _write_bag(folder / "run1", drive(12, 0))
    _write_bag(folder / "run2", short)
    for name, bag in (("drive", "run1"), ("LOG", "run1"), ("monday", "run2"), ("tuesday", "run1")):
        (folder / name).symlink_to(folder / bag)
    write_trip(folder / "field", car(40, 0), Rig())
    write_map(folder / "map.yaml", laser.room_map())
    _write_site(folder / "site.pcd", lap.poses[::20])
    _write_tables(folder, lap)
    write_heater_table(folder / "heater.csv", heater(500, 0))
    write_heater_table(folder / "heater2.csv", heater(200, 1))
    _write_day(folder / "day1", lap)
    _write_day(folder / "day2", short)
    return short

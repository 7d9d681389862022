"""The simulated building as bags, with LaserScans or PointCloud2s."""

import numpy as np
from building import WALLS, cast, composed, scans, tour
from scipy.spatial.transform import Rotation

from kbr_filter.geometry.states import PLANAR, pose_space, to_pose
from kbr_filter.logs.bags.writer import build_header, build_message, pose_fields, write_bag

SENSOR_HEIGHT, ROOM_HEIGHT = 0.6, 2.5
RINGS, AZIMUTHS = np.radians(np.linspace(-25, 25, 12)), np.radians(np.arange(-180, 180, 1.5))
DATATYPES = {"<f4": 7, "<f8": 8, ">f4": 7, ">f8": 8, "<i2": 3, ">i2": 3, "<u2": 4, ">u2": 4}
DATATYPES["<u4"] = 6


def scanner(frame, angles, mount=(0, 0, 0), upside_down=False):
    def message(stamp_ns, pose):
        return build_message(
            "sensor_msgs/msg/LaserScan",
            header=build_header(stamp_ns, frame),
            angle_min=angles[0],
            angle_max=angles[-1],
            angle_increment=angles[1] - angles[0],
            range_min=0.05,
            range_max=30.0,
            ranges=scans([pose], -angles if upside_down else angles, mount)[0],
        )

    return message


def cloud_message(points, header, padding=0):
    """Of a structured array (rows, columns), with `padding` bytes after each row."""
    fields = [
        {"name": name, "offset": offset, "datatype": DATATYPES[kind.str], "count": 1}
        for name, (kind, offset) in points.dtype.fields.items()
    ]
    rows = np.pad(points.view(np.uint8).reshape(len(points), -1), [(0, 0), (0, padding)])
    return build_message(
        "sensor_msgs/msg/PointCloud2",
        header=header,
        height=len(points),
        width=points.shape[1],
        fields=fields,
        is_bigendian=points.dtype[0].str[0] == ">",
        point_step=points.itemsize,
        row_step=rows.shape[1],
        data=rows,
    )


def room_points(pose, walls=WALLS, rings=RINGS):
    """What a level 3-D scanner sees of the walls, the floor and the ceiling."""
    slopes = np.tan(rings)[:, None]
    with np.errstate(divide="ignore"):
        to_plane = np.where(slopes >= 0, ROOM_HEIGHT - SENSOR_HEIGHT, -SENSOR_HEIGHT) / slopes
    flat = np.minimum(cast(pose, AZIMUTHS, walls), to_plane)
    points = np.stack([flat * np.cos(AZIMUTHS), flat * np.sin(AZIMUTHS), flat * slopes], axis=-1)
    return points + np.random.default_rng(0).normal(0, 0.01, points.shape)


def cloud_scanner(frame, mount=(0, 0, 0), turn=None, **view):
    """`turn` is the orientation of the frame in which the points are given."""

    def message(stamp_ns, pose):
        seen = (
            room_points(composed(pose, mount), **view)
            @ (Rotation.identity() if turn is None else turn).as_matrix()
        )
        seen[::5, ::7] = np.nan
        points = np.zeros(seen.shape[:2], [(name, "<f4") for name in ("intensity", *"xyz")])
        points["x"], points["y"], points["z"] = np.moveaxis(seen, -1, 0)
        return cloud_message(points, build_header(stamp_ns, frame))

    return message


def transform_message(stamp_ns, parent, child, pose):
    parts = dict(zip(("translation", "rotation"), pose_fields(pose).values(), strict=True))
    link = {"header": build_header(stamp_ns, parent), "child_frame_id": child, "transform": parts}
    return build_message("tf2_msgs/msg/TFMessage", transforms=[link])


def write_tour(path, seed, sensors, mounts=None, drive=tour, **options):
    """`sensors` make each topic's messages; `mounts` are frames' poses (7,) for /tf_static.

    Spaces after a topic let two sensors share it.
    """
    with write_bag(path) as bag:
        for frame, pose in (mounts or {}).items():
            bag.write("/tf_static", transform_message(0, "base_link", frame, pose), 10**12)
        for t, pose, wheels in zip(*drive(seed, **options), strict=True):
            stamp_ns = round((1000 + t) * 1e9)
            for topic, frame, values in (("/truth", "map", pose), ("/odom", "odom", wheels)):
                odometry = bag.message(
                    "nav_msgs/msg/Odometry",
                    header=bag.header(stamp_ns, frame),
                    child_frame_id="base_link",
                    pose={"pose": pose_fields(to_pose(pose_space(PLANAR), values).tolist())},
                )
                bag.write(topic, odometry, stamp_ns)
            for topic, message in sensors.items():
                bag.write(topic.strip(), message(stamp_ns, pose), stamp_ns)
    return path

"""A simulated drive as a ROS 2 bag."""

from collections.abc import Callable, Mapping
from typing import Any

from kbr_filter.base.arrays import Array
from kbr_filter.base.files import PathLike
from kbr_filter.geometry.states import PLANAR, pose_space, to_pose
from kbr_filter.logs.bags.writer import pose_fields, write_bag
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.simulation.robot import Drive

IMAGE_TOPIC, ODOMETRY_TOPIC, TRUTH_TOPIC = "/camera/image_raw", "/odom", "/ground_truth"
START_NS = 1000 * SECOND


def record(
    drive: Drive,
    path: PathLike,
    brightness: float = 1.0,
    dusk: bool = False,
    sensors: Mapping[str, Callable[[int, Array], Any]] | None = None,
) -> None:
    """Write the truth and the odometry at every tick, and the camera's frames after them.

    Further `sensors` fire with the camera. Each makes its topic's message from a stamp and a pose.
    """
    space, frames = pose_space(PLANAR), drive.frames(brightness, dusk)
    frame_tick, pixels = next(frames)
    with write_bag(path) as bag:
        for tick, t in enumerate(drive.t.tolist()):
            stamp_ns = START_NS + round(t * SECOND)
            truth = bag.message(
                "geometry_msgs/msg/PoseStamped",
                header=bag.header(stamp_ns, "map"),
                pose=pose_fields(to_pose(space, drive.poses[tick]).tolist()),
            )
            odometry = bag.message(
                "nav_msgs/msg/Odometry",
                header=bag.header(stamp_ns, "odom"),
                child_frame_id="base_link",
                pose={"pose": pose_fields(to_pose(space, drive.odometry[tick]).tolist())},
            )
            bag.write(TRUTH_TOPIC, truth, stamp_ns)
            bag.write(ODOMETRY_TOPIC, odometry, stamp_ns)
            if tick == frame_tick:
                height, width, channels = pixels.shape
                image = bag.message(
                    "sensor_msgs/msg/Image",
                    header=bag.header(stamp_ns, "camera"),
                    height=height,
                    width=width,
                    encoding="rgb8",
                    step=width * channels,
                    data=pixels,
                )
                bag.write(IMAGE_TOPIC, image, stamp_ns + 1)
                for topic, message in (sensors or {}).items():
                    bag.write(topic, message(stamp_ns, drive.poses[tick]), stamp_ns + 1)
                frame_tick, pixels = next(frames, (-1, pixels))

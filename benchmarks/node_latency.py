"""640 x 480 image in to pose out over DDS: kbr_node against a node that only answers.

All get the same frames, in a shuffled order. Frames are serialised beforehand, so that the
sender's own work pads neither time.
"""

import argparse
import os
import random
import sys
import time
from pathlib import Path

import numpy as np
import rclpy
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from node_rig import Rig, open_rig, train_camera_model
from sensor_msgs.msg import Image

from kbr_filter.logs.bags.bag import Bag
from kbr_filter.nodes.replay.processes import node_command
from kbr_filter.simulation.recording import IMAGE_TOPIC, ODOMETRY_TOPIC, record
from kbr_filter.simulation.robot import drive

SIZE = (640, 480)
WARM_UP_FRAMES = 20
PAUSE_SECONDS = 0.01


def answer_only() -> None:
    rclpy.init(args=[])
    node = rclpy.create_node("kbr_node", namespace="answer")
    poses = node.create_publisher(PoseWithCovarianceStamped, "~/pose", 10)

    def answer(image: Image) -> None:
        poses.publish(PoseWithCovarianceStamped(header=image.header))

    node.create_subscription(Image, IMAGE_TOPIC.lstrip("/"), answer, 10)
    rclpy.spin(node)


class Contestant:
    def __init__(self, rig: Rig, name: str) -> None:
        self.seconds: list[float] = []
        self._rig = rig
        self._answered: list[float] = []
        topic = f"/{name}/kbr_node/pose"
        rig.node.create_subscription(PoseWithCovarianceStamped, topic, self._note, 10, raw=True)
        self._images = rig.connect(f"/{name}{IMAGE_TOPIC}", Image)

    def _note(self, _pose: bytes) -> None:
        self._answered.append(time.perf_counter())

    def time(self, image: bytes) -> None:
        self._rig.idle(PAUSE_SECONDS)
        self._answered.clear()
        sent = time.perf_counter()
        self._images.publish(image)
        if not self._rig.wait(lambda: self._answered, 30):
            raise SystemExit(f"no answer to {self._images.topic_name}")
        self.seconds.append(self._answered[0] - sent)


def measure(rig: Rig, arguments: argparse.Namespace) -> dict[str, list[float]]:
    record(drive(arguments.training_seconds, 1, SIZE), training := rig.folder / "train")
    record(drive((arguments.frames + WARM_UP_FRAMES) / 10, 2, SIZE), test := rig.folder / "test")
    for name in ("camera", "camera_odometry"):
        path = rig.folder / f"{name}.npz"
        train_camera_model(training, path, arguments.effort, with_odometry=name != "camera")
        command = node_command("kbr_node", {"model": path, "sensor_timeout": 600})
        rig.start([*command, "-r", f"__ns:=/kbr_{name}"])
    rig.start([sys.executable, __file__, "--answer-only"])
    nodes = {
        name: Contestant(rig, name) for name in ("answer", "kbr_camera", "kbr_camera_odometry")
    }
    odometry = rig.connect(f"/kbr_camera_odometry{ODOMETRY_TOPIC}", Odometry)
    order = random.Random(0)
    with Bag(test) as bag:
        for message in bag.records([IMAGE_TOPIC, ODOMETRY_TOPIC]):
            if message.topic == ODOMETRY_TOPIC:
                odometry.publish(bytes(message.data))
            else:
                for node in order.sample(list(nodes.values()), len(nodes)):
                    node.time(bytes(message.data))
    return {name: node.seconds[WARM_UP_FRAMES:] for name, node in nodes.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=400)
    parser.add_argument("--training-seconds", type=float, default=120, help="9 MB of bag each")
    parser.add_argument("--effort", type=float, default=1.0)
    parser.add_argument("--answer-only", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.answer_only:
        answer_only()
        return
    # Resent frames would add the same long wait to every node, and flatter the ratio.
    for name in ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE"):
        os.environ[name] = str(Path(__file__).resolve().with_suffix(".xml"))
    with open_rig() as rig:
        times = measure(rig, arguments)
    print(f"{'node':20} {'10th ms':>10} {'median ms':>10} {'99th ms':>10} {'median ratio':>13}")
    for name, seconds in times.items():
        best, median, worst = 1e3 * np.percentile(seconds, [10, 50, 99])
        ratio = np.median(seconds) / np.median(times["answer"])
        print(f"{name:20} {best:10.2f} {median:10.2f} {worst:10.2f} {ratio:13.2f}")


if __name__ == "__main__":
    main()

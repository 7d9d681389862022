"""A long run of kbr_node on a looping camera bag, with dropouts and 1% bad messages.

It fails if the node dies or resets on an error, an output is not finite, or memory grows by 5%.
"""

import argparse
import copy
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseArray
from nav_msgs.msg import Odometry
from node_rig import Rig, open_rig, train_camera_model
from rclpy.serialization import deserialize_message
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Image
from std_msgs.msg import Float64MultiArray

from kbr_filter.logs.bags.bag import Bag
from kbr_filter.nodes.replay.processes import node_command
from kbr_filter.simulation.recording import IMAGE_TOPIC, ODOMETRY_TOPIC, record
from kbr_filter.simulation.robot import drive

TYPES = {IMAGE_TOPIC: Image, ODOMETRY_TOPIC: Odometry}
BAD_SHARE, WARM_UP_SHARE, ALLOWED_GROWTH = 0.01, 0.1, 0.05
# About one dropout a minute, of three seconds, on either topic or both.
DROPOUT_CHANCE, DROPOUT_MESSAGES = 1 / 1800, 90
DROPOUTS = ([IMAGE_TOPIC], [ODOMETRY_TOPIC], list(TYPES))


def spoiled(message: Any, choice: int) -> Any:
    bad = copy.deepcopy(message)
    if isinstance(bad, Odometry):
        bad.pose.pose.position.x = (math.nan, math.inf, -math.inf)[choice]
    elif choice == 0:
        bad.encoding = "no_such_encoding"
    elif choice == 1:
        bad.data = bad.data[:100]
    else:
        bad.header.frame_id = "another_camera"
    return bad


def traffic(bag_path: Path) -> Iterator[tuple[str | None, Any]]:
    """Endless topics and messages. One that is lost in a dropout has no topic."""
    with Bag(bag_path) as bag:
        lap = [
            (each.topic, deserialize_message(bytes(each.data), TYPES[each.topic]))
            for each in bag.records(TYPES)
        ]
    generator, silent, silent_until = np.random.default_rng(0), [], 0
    for index, (topic, message) in enumerate(itertools.cycle(lap)):
        if generator.random() < DROPOUT_CHANCE:
            silent, silent_until = DROPOUTS[generator.integers(3)], index + DROPOUT_MESSAGES
        if topic in silent and index < silent_until:
            yield None, message
        elif generator.random() < BAD_SHARE:
            yield topic, spoiled(message, generator.integers(3))
        else:
            yield topic, message


def numbers(message: Any) -> list[float]:
    """Every float in a message."""
    if isinstance(message, float):
        return [message]
    if hasattr(message, "get_fields_and_field_types"):
        message = [getattr(message, name) for name in message.get_fields_and_field_types()]
    return [] if isinstance(message, int | str) else [x for part in message for x in numbers(part)]


def resident_megabytes(process_id: int) -> float:
    status = Path(f"/proc/{process_id}/status").read_text()
    return int(re.findall(r"VmRSS:\s*(\d+)", status)[0]) / 1024


class Listener:
    def __init__(self, rig: Rig) -> None:
        self.counts: Counter[str] = Counter()
        self.diagnostics: dict[str, str] = {}
        outputs = {"estimate": Float64MultiArray, "odometry": Odometry, "particle_cloud": PoseArray}
        for name, message_type in outputs.items():
            rig.node.create_subscription(message_type, f"/kbr_node/{name}", self._check, 1000)
        rig.node.create_subscription(DiagnosticArray, "/diagnostics", self._keep, 10)

    def _check(self, message: Any) -> None:
        self.counts["outputs"] += 1
        self.counts["steps"] += isinstance(message, Float64MultiArray)
        self.counts["not finite"] += not np.isfinite(numbers(message)).all()

    def _keep(self, message: DiagnosticArray) -> None:
        self.diagnostics = {pair.key: pair.value for pair in message.status[0].values}


def soak(rig: Rig, total: int) -> bool:
    record(drive(120, 1), rig.folder / "train")
    record(drive(72, 2), rig.folder / "test")
    model = train_camera_model(rig.folder / "train", rig.folder / "model.npz", effort=0)
    process = rig.start(node_command("kbr_node", {"model": model, "use_sim_time": True}))
    listener, memory, sent = Listener(rig), [], 0
    publishers = {topic: rig.connect(topic, message_type) for topic, message_type in TYPES.items()}
    clock = rig.connect("/clock", Clock)
    for topic, message in traffic(rig.folder / "test"):
        clock.publish(Clock(clock=message.header.stamp))
        if topic is None:
            rig.idle(0.003)
            continue
        steps = listener.counts["steps"]
        publishers[topic].publish(message)
        if topic == IMAGE_TOPIC:
            rig.wait(lambda steps=steps: listener.counts["steps"] > steps, 0.03)
        if (sent := sent + 1) % 100 == 0 and sent >= WARM_UP_SHARE * total:
            rig.require_running()
            memory.append(resident_megabytes(process.pid))
        if sent == total:
            break
    rig.idle(1.5)
    growth, failures = max(memory) / memory[0] - 1, rig.output(process).count("Traceback")
    print(f"sent {sent}, " + ", ".join(f"{key} {count}" for key, count in listener.counts.items()))
    keys = ("bad_messages", "clock_jumps", "dropped_stamps", "skipped")
    print(", ".join(f"{key} {listener.diagnostics[key]}" for key in keys) + f", errors {failures}")
    print(f"memory {memory[0]:.1f} MB after warm-up, at most {max(memory):.1f} MB: {growth:+.2%}")
    is_sound = listener.counts["steps"] > total / 4 and not listener.counts["not finite"]
    return is_sound and not failures and growth <= ALLOWED_GROWTH


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=100_000)
    total = max(parser.parse_args().messages, 100)
    with open_rig() as rig:
        if not soak(rig, total):
            raise SystemExit("the soak failed")


if __name__ == "__main__":
    main()

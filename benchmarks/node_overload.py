"""The age of kbr_node's estimates when observations come ten times faster than it can take them."""

import argparse
import time
from array import array

import numpy as np
from node_rig import Rig, open_rig
from std_msgs.msg import Float64MultiArray

from kbr_filter import api
from kbr_filter.model.config import Config
from kbr_filter.nodes.replay.processes import node_command
from kbr_filter.simulation.systems import SYSTEM_B

OVERLOAD = 10
BURST = 200


class Sender:
    """Sends rows stamped with the present, and notes when each estimate comes and how old it is."""

    def __init__(self, rig: Rig, namespace: str) -> None:
        self.sent = 0
        self.answers: list[tuple[float, float]] = []
        self._rows = SYSTEM_B.simulate(1000, seed=2).observations.tolist()
        self._message = Float64MultiArray()
        topic = f"{namespace}/kbr_node/estimate"
        rig.node.create_subscription(Float64MultiArray, topic, self._note, 1000)
        self._publisher = rig.connect(f"{namespace}/stamped_observation", Float64MultiArray, 1000)

    def _note(self, estimate: Float64MultiArray) -> None:
        self.answers.append((now := time.time(), now - estimate.data[0]))

    def send(self) -> None:
        self._message.data = array("d", [time.time(), *self._rows[self.sent % len(self._rows)]])
        self._publisher.publish(self._message)
        self.sent += 1


def capacity(rig: Rig, sender: Sender) -> float:
    """Steps a second while a few observations are always waiting."""
    started = time.monotonic()
    for count in range(BURST):
        sender.send()
        rig.wait(lambda count=count: len(sender.answers) > count - 3, 5)
    rig.wait(lambda: len(sender.answers) == BURST, 5)
    return len(sender.answers) / (time.monotonic() - started)


def overload(rig: Rig, method: str, seconds: float) -> str:
    path, config = rig.folder / f"{method}.npz", Config(effort=0)
    api.train(SYSTEM_B.simulate(1000, seed=1), method=method, config=config).save(path)
    process = rig.start([*node_command("kbr_node", {"model": path}), "-r", f"__ns:=/{method}"])
    sender = Sender(rig, f"/{method}")
    rate = capacity(rig, sender)
    sender.sent, sender.answers, started = 0, [], time.time()
    while (elapsed := time.time() - started) < seconds:
        for _ in range(min(int(elapsed * OVERLOAD * rate) - sender.sent, 50)):
            sender.send()
        rig.idle(0.001)
    rig.idle(2)
    if process.poll() is not None or not sender.answers:
        raise SystemExit("the node stopped answering")
    arrivals, ages = np.transpose(sender.answers)
    late = ages[arrivals > started + 0.75 * seconds]
    return (
        f"{method:8} {rate:10.0f} {sender.sent / seconds / rate:9.1f} {1e3 * np.median(ages):14.1f}"
        f" {1e3 * ages.max():11.1f} {1e3 * late.max():24.1f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30)
    seconds = parser.parse_args().seconds
    print("method   steps/s max  overload  median age ms  max age ms  max age, last quarter ms")
    for method in ("local", "dense"):
        with open_rig() as rig:
            print(overload(rig, method, seconds), flush=True)


if __name__ == "__main__":
    main()

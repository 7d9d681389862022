"""kbr_node's processor time and memory, against an rclpy node that only answers (Linux).

python benchmarks/node_cost.py DATA [--cases laser,cloud,imu] [--seconds 20]

Both hear the same real messages at the same time. The other node answers each message of the
main sensor with a pose, and drops the rest.
"""

import argparse
import importlib
import os
import sys
import time
from pathlib import Path
from subprocess import Popen
from typing import Any, NamedTuple

import rclpy
from geometry_msgs.msg import PoseWithCovarianceStamped

# The main sensor's first messages are not timed, as the filter searches then.
WARM_UP = 30


class Case(NamedTuple):
    """`rates` are each topic's in Hz, the main sensor's first; `options` are `train`'s."""

    folder: str
    rates: dict[str, float]
    options: dict[str, Any]


CASES = {
    "laser": Case("fr079", {"/scan": 10, "/odom": 10}, {"state": "/truth", "motion": "/odom"}),
    "cloud": Case("nclt", {"/scan": 10}, {"state": "/truth"}),
    "imu": Case(
        "car_outages",
        {"/fix": 32, "/imu": 400},
        {"state": "/truth:x,y,z,qx,qy,qz,qw", "motion": "/imu"},
    ),
}


def get_message(kind: str) -> Any:
    package, _, name = kind.rpartition("/")
    return getattr(importlib.import_module(package.replace("/", ".")), name)


def answer_only(topics: list[str]) -> None:
    rclpy.init(args=[])
    node = rclpy.create_node("answer")
    poses = node.create_publisher(PoseWithCovarianceStamped, "~/pose", 1000)

    def answer(message: Any) -> None:
        poses.publish(PoseWithCovarianceStamped(header=message.header))

    for at, (topic, kind) in enumerate(each.split("=") for each in topics):
        node.create_subscription(get_message(kind), topic, (lambda _: None) if at else answer, 1000)
    rclpy.spin(node)


def cpu_seconds(child: Popen) -> float:
    """Of all its threads, to the nanosecond."""
    files = Path(f"/proc/{child.pid}/task").glob("*/schedstat")
    return sum(int(each.read_text().split()[0]) for each in files) / 1e9


def megabytes(child: Popen) -> float:
    pages = int(Path(f"/proc/{child.pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def measure(data: Path, case: Case, seconds: float, model: Path | None) -> list[str]:
    # The node that answers runs this file too, and must not carry these.
    from node_rig import open_rig

    import kbr_filter
    from kbr_filter.logs.bags.bag import Bag
    from kbr_filter.nodes.replay.processes import node_command

    (main, rate), folder = next(iter(case.rates.items())), data / case.folder
    with (
        open_rig() as rig,
        Bag(next(each for each in (folder / "test").iterdir() if each.is_dir())) as bag,
    ):
        path = model or rig.folder / "model.npz"
        if not path.exists():
            kbr_filter.train(folder / "train", observation=main, **case.options).save(path)
        kbr_filter.Model.load(path).filter()
        types = [f"{topic}={bag.types[topic]}" for topic in case.rates]
        children = {
            "kbr_node": rig.start(node_command("kbr_node", {"model": path})),
            "answer": rig.start([sys.executable, __file__, "--answer", *types]),
        }
        heard = dict.fromkeys(children, 0)
        for name in children:

            def count(_pose: bytes, name: str = name) -> None:
                heard[name] += 1

            rig.node.create_subscription(
                PoseWithCovarianceStamped, f"/{name}/pose", count, 1000, raw=True
            )
        senders = {topic: rig.connect(topic, get_message(bag.types[topic])) for topic in case.rates}
        rig.wait(lambda: all(each.get_subscription_count() > 1 for each in senders.values()), 300)
        rig.idle(1)
        due, sent, before = time.monotonic(), 0, [0.0, 0.0]
        for record in bag.records(case.rates):
            if record.topic == main and (sent := sent + 1) == WARM_UP:
                before, began = [*map(cpu_seconds, children.values())], time.monotonic()
                heard["kbr_node"] = 0
            if sent == WARM_UP + round(seconds * rate):
                break
            rig.idle((due := due + 1 / sum(case.rates.values())) - time.monotonic())
            senders[record.topic].publish(bytes(record.data))
        own, other = (
            cpu_seconds(each) - at for each, at in zip(children.values(), before, strict=True)
        )
        elapsed, sizes = time.monotonic() - began, [*map(megabytes, children.values())]
        if not heard["kbr_node"]:
            raise SystemExit(f"kbr_node gave no pose: {rig.output(children['kbr_node'])}")
    return [
        f"{own / elapsed:.1%}, {other / elapsed:.1%}",
        f"{own / other:.2f}",
        f"{sizes[0]:.0f} MB, {sizes[1]:.0f} MB",
        f"{sizes[0] / sizes[1]:.2f}",
        f"{heard['kbr_node'] / elapsed:.0f}",
    ]


def main() -> None:
    if sys.argv[1:2] == ["--answer"]:
        answer_only(sys.argv[2:])
        return
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with a folder for each set")
    parser.add_argument("--cases", default=",".join(CASES))
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--models", type=Path, help="a folder that keeps the trained models")
    arguments = parser.parse_args()
    print(
        "| case | shares of a core | ratio | memory | ratio | poses a second |\n" + "|---" * 6 + "|"
    )
    for name in arguments.cases.split(","):
        model = arguments.models and arguments.models / f"{name}.npz"
        cells = measure(arguments.data, CASES[name], arguments.seconds, model)
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()

"""What a user waits for, against an earlier release in the same run. See docs/performance.md.

python -m benchmarks.waiting DATA [--parts node,first,jobs,vectors,memory,search] [--release REV]
"""

import argparse
import json
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks.memory import family
from benchmarks.shared_sets import SETS
from benchmarks.trees import Tree, checked_out, working_tree
from kbr_filter import Model
from kbr_filter.simulation.recording import IMAGE_TOPIC, ODOMETRY_TOPIC, TRUTH_TOPIC, record
from kbr_filter.simulation.robot import drive

VECTORS = ["ble", "magnetic", "uwb", "woods", "woods+odometry", "mrclam", "plaza", "starry", "imu"]
OTHERS = "fr079", "intel", "nclt", "balm", "gardens/side", "gardens/night", "rover", "kitchen"
REPEATS = 2
LEAST_TURNS, LEAST_SECONDS = 3, 100
FRAME_SIZE, FRAME_COUNTS = (320, 240), (2000, 10_000)
Rows = Iterator[tuple[str, float, float]]


def _errors(tree: Tree, data: Path, case: str) -> dict[str, float]:
    words = "evaluate", "model.npz", data / SETS[case].folder / "test", "--json"
    start = ["--initial=truth"] * (case == "woods+odometry")
    scores = json.loads(tree.python("-m", "kbr_filter", *words, *start))["filters"]
    return {kind: each["rmse"] for kind, each in scores.items()}


def _quickest(*trainings: Callable[[], float]) -> list[float]:
    """Each one's best time. They take turns, as a shared machine has slow spells."""
    times = [[each() for each in trainings] for _ in range(REPEATS)]
    return [min(own) for own in zip(*times, strict=True)]


def _medians(*trainings: Callable[[], float]) -> list[float]:
    """For times that are close, where one quick spell would decide which best time is lower."""
    times: list[list[float]] = []
    while len(times) < LEAST_TURNS or sum(map(sum, times)) < LEAST_SECONDS:
        times.append([each() for each in trainings])
    return [statistics.median(own) for own in zip(*times, strict=True)]


def _start_up(tree: Tree, data: Path) -> tuple[float, float]:
    """Seconds until a node's first pose, and until it has nothing left to compile."""
    from geometry_msgs.msg import PoseWithCovarianceStamped

    from benchmarks.node_rig import START_SECONDS, open_rig
    from kbr_filter.nodes.filter.inbox import message_class
    from kbr_filter.nodes.replay.playlist import playlist
    from kbr_filter.nodes.replay.processes import node_command

    path, poses = tree.folder / "model.npz", []
    topics, items = playlist(data / "fr079/test/corridor", Model.load(path).layout, None)
    with open_rig() as rig:
        rig.node.create_subscription(
            PoseWithCovarianceStamped,
            "/kbr_node/pose",
            lambda _: poses.append(time.perf_counter()),
            9,
        )
        outlets = {
            topic: rig.node.create_publisher(message_class(kind), topic, 100)
            for topic, kind in topics.items()
        }
        began, command = time.perf_counter(), node_command("kbr_node", {"model": path})
        node = rig.start(command, tree.environment(is_new_machine=True), tree.folder)
        rig.wait(
            lambda: all(each.get_subscription_count() for each in outlets.values()), START_SECONDS
        )
        last_ns = None
        for topic, message, receive_ns in items:
            if rig.wait(lambda: poses, (receive_ns - (last_ns or receive_ns)) / 1e9):
                break
            outlets[topic].publish(message)
            last_ns = receive_ns
        rig.wait(lambda: not any(map(_is_alive, family(node.pid)[1:])), START_SECONDS)
        return poses[0] - began, time.perf_counter() - began


def _is_alive(pid: int) -> bool:
    return (path := Path(f"/proc/{pid}/cmdline")).exists() and bool(path.read_bytes())


def node(new: Tree, old: Tree, data: Path) -> Rows:
    for tree in (new, old):
        tree.train(data, "fr079")
        (tree.folder / "fr079.compiled").touch()
    own, other = _start_up(new, data), _start_up(old, data)
    yield "a laser node's first pose on a new machine, s", own[0], other[0]
    yield "until it runs at full speed, s", own[1], other[1]


def first(new: Tree, old: Tree, data: Path) -> Rows:
    for case in ("fr079", "ble"):
        times = []
        for tree in (new, old):
            tree.warm_up(data, case)
            later = partial(tree.train, data, case)
            times.append(_quickest(partial(later, is_new_machine=True), later))
        yield f"the first `train` on `{case}`, s", times[0][0], times[1][0]
        yield "the same against a later one", *(cold / warm for cold, warm in times)


def jobs(new: Tree, old: Tree, data: Path) -> Rows:
    """Unlike the others, these rows are against one job."""
    for tree, case in ((old, "fr079"), *((new, each) for each in (*OTHERS, "ble", "plaza"))):
        tree.warm_up(data, case)
        usual, whose = partial(tree.train, data, case), "the release's " * (tree is old)
        times = _medians(usual, partial(usual, "--jobs=1"))
        yield f"{whose}`train` on `{case}` with default jobs, against one, s", *times


def vectors(new: Tree, old: Tree, data: Path) -> Rows:
    for tree in (new, old):
        tree.warm_up(data, "ble")
    for case in VECTORS:
        times = _quickest(*(partial(tree.train, data, case) for tree in (new, old)))
        yield f"`train` on `{case}`, s", *times
        own, other = _errors(new, data, case), _errors(old, data, case)
        yield from ((f"its {kind.upper()}'s RMSE", own[kind], other[kind]) for kind in own)


def memory(new: Tree, old: Tree, _data: Path) -> Rows:
    script = (
        "import resource, sys, kbr_filter; "
        f"kbr_filter.train(sys.argv[1], state=sys.argv[2], observation={IMAGE_TOPIC!r}, "
        f"motion={ODOMETRY_TOPIC!r}, config=kbr_filter.Config(effort=0), jobs=1); "
        "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6)"
    )
    bags = {count: new.folder / f"{count}_frames" for count in (200, *FRAME_COUNTS)}
    for count, bag in bags.items():
        record(drive(count / 10, 0, FRAME_SIZE), bag)
    for name, state in (("a pose", TRUTH_TOPIC), ("a position", f"{TRUTH_TOPIC}:x,y")):
        growth = []
        for tree in (new, old):
            # The shortest bag takes the compiler's memory out of the other two.
            _, short, long = (float(tree.python("-c", script, bag, state)) for bag in bags.values())
            growth.append((long - short) * 10_000 / (FRAME_COUNTS[1] - FRAME_COUNTS[0]))
        yield f"a camera's training for {name}, MB more per 10,000 frames", *growth


def search(new: Tree, old: Tree, data: Path) -> Rows:
    ratios = []
    for tree in (new, old):
        lines = tree.python("-m", "benchmarks.kernel_speed", data, "--parts=laser").splitlines()
        print(*lines, sep="\n", file=sys.stderr)
        ratios.append(next(float(each.split("|")[-2]) for each in lines if "slowest" in each))
    yield "the slowest laser step from nothing, against the particle filter's", *ratios


PARTS = {each.__name__: each for each in (node, first, jobs, vectors, memory, search)}


def print_table(rows: Rows) -> None:
    print("| measure | this | against | ratio |\n|---|---|---|---|")
    for text, new, old in rows:
        ratio = f"{new / old:.2f}" if old else ""
        print(f"| {text} | {new:.3g} | {old:.3g} | {ratio} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with a folder for each set")
    parser.add_argument("--parts", default=",".join(PARTS))
    parser.add_argument("--release", default="3529952", help="a commit (default: %(default)s)")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts.split(",")) - set(PARTS):
        parser.error(f"no part {unknown.pop()!r}; there are {', '.join(PARTS)}")
    with tempfile.TemporaryDirectory() as scratch:
        trees = working_tree(Path(scratch)), checked_out(arguments.release, Path(scratch))
        parts = (PARTS[name] for name in arguments.parts.split(","))
        print_table(row for part in parts for row in part(*trees, arguments.data.resolve()))


if __name__ == "__main__":
    main()

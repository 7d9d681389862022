"""What the node benchmarks share: a network on loopback, nodes on it, and a camera model."""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from subprocess import Popen
from typing import Any

import rclpy
from rclpy.publisher import Publisher

from kbr_filter import api
from kbr_filter.model.config import Config
from kbr_filter.nodes.replay.processes import child_process, private_network
from kbr_filter.simulation.recording import IMAGE_TOPIC, ODOMETRY_TOPIC, TRUTH_TOPIC

START_SECONDS = 300


class Rig:
    def __init__(self, stack: ExitStack) -> None:
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.node = rclpy.create_node("benchmark")
        self._stack = stack
        self._children: dict[Popen, Path] = {}
        self._executor = rclpy.get_global_executor()
        self._executor.add_node(self.node)

    def start(
        self,
        command: list[str],
        environment: dict[str, str] | None = None,
        folder: Path | None = None,
    ) -> Popen:
        if folder:
            command = ["env", f"--chdir={folder}", *command]
        log = self.folder / f"{len(self._children)}.log"
        child = self._stack.enter_context(child_process(command, log, environment))
        self._children[child] = log
        return child

    def output(self, child: Popen) -> str:
        return self._children[child].read_text()

    def wait(self, condition: Callable[[], Any], seconds: float) -> bool:
        """Spin until the condition holds or the time is up. A node that has died ends the run."""
        deadline = time.monotonic() + seconds
        while not condition():
            self._executor.spin_once(max(min(deadline - time.monotonic(), 0.1), 0.0))
            if time.monotonic() >= deadline:
                self.require_running()
                return bool(condition())
        return True

    def idle(self, seconds: float) -> None:
        self.wait(lambda: False, seconds)

    def require_running(self) -> None:
        for child in self._children:
            if child.poll() is not None:
                raise SystemExit(f"a node ended with {child.returncode}: {self.output(child)}")

    def connect(self, topic: str, message_type: Any, depth: int = 100) -> Publisher:
        publisher = self.node.create_publisher(message_type, topic, depth)
        if not any(self.wait(publisher.get_subscription_count, 1) for _ in range(START_SECONDS)):
            raise SystemExit(f"no node subscribed to {topic}")
        self.idle(0.5)
        return publisher


@contextmanager
def open_rig() -> Iterator[Rig]:
    with private_network(), ExitStack() as stack:
        rclpy.init(args=[])
        stack.callback(rclpy.try_shutdown)
        yield Rig(stack)


def train_camera_model(bag: Path, path: Path, effort: float, with_odometry: bool = True) -> Path:
    motion = ODOMETRY_TOPIC if with_odometry else None
    config = Config(effort=effort)
    api.train(bag, state=TRUTH_TOPIC, observation=IMAGE_TOPIC, motion=motion, config=config).save(
        path
    )
    return path

"""The three filter nodes on one log, from start to finish, on a network of their own."""

import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import rclpy

from kbr_filter.base.errors import KbrError
from kbr_filter.evaluation.metrics import Evaluation
from kbr_filter.model.config import Config
from kbr_filter.model.model import FILTERS, Model
from kbr_filter.nodes.replay.player import Player
from kbr_filter.nodes.replay.processes import child_process, node_command, private_network

# Every step is to be scored, however busy the machine is.
MAX_LAG = 600.0


def compare_live(model_path: Path, log: Path) -> Evaluation:
    with ExitStack() as stack:
        stack.enter_context(private_network())
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        children: dict[Path, subprocess.Popen] = {}
        for kind in FILTERS:
            parameters = {
                "model": model_path,
                "use_sim_time": True,
                "publish_tf": False,
                "max_lag": MAX_LAG,
            }
            output = folder / f"{kind}_node"
            command = node_command(output.name, parameters)
            children[output] = stack.enter_context(child_process(command, output))

        def require_running() -> None:
            for output, child in children.items():
                if child.poll() is not None:
                    said = output.read_text(errors="replace").strip()
                    raise KbrError(f"{output.name} ended with status {child.returncode}: {said}")

        context = rclpy.Context()
        rclpy.init(args=[], context=context)
        stack.callback(context.try_shutdown)
        node = rclpy.create_node("replay_node", context=context)
        stack.callback(node.destroy_node)
        return Player(node, Model.load(model_path), log, Config(), require_running).play(rate=0)

"""The node that plays a log to the three filters, then prints their errors and writes a report."""

import signal
import sys
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from kbr_filter.base.errors import KbrError
from kbr_filter.evaluation.report import write_report
from kbr_filter.nodes.filter.loading import load
from kbr_filter.nodes.filter.settings import Settings
from kbr_filter.nodes.replay.player import Player

PARAMETERS = {
    "model": ("", "Path of the model file that the filter nodes run."),
    "config": ("", "Path of a YAML file that names feature functions."),
    "bag": ("", "Path of the bag or CSV log, which must hold the true state."),
    "report": ("report.html", "Path of the HTML report. Empty: none."),
    "rate": (1.0, "Speed against real time. 0: as fast as the nodes answer."),
}


def replay_and_report() -> None:
    node = Node("replay_node")
    values: dict[str, Any] = {}
    for name, (default, description) in PARAMETERS.items():
        descriptor = ParameterDescriptor(
            description=description, read_only=True, dynamic_typing=True
        )
        values[name] = node.declare_parameter(name, default, descriptor).value
    rate, log, report = values["rate"], str(values["bag"]), str(values["report"])
    if type(rate) not in (int, float) or not 0 <= rate <= 1000:
        raise KbrError(f"parameter rate must be a number from 0 to 1000, not {rate!r}")
    if not log:
        raise KbrError("the parameter bag is not set; add --ros-args -p bag:=PATH")
    if report and not (report.lower().endswith(".html") and Path(report).parent.is_dir()):
        raise KbrError(f"{report}: the report must be an .html file in a folder that exists")
    model, config = load(Settings().updated(values))
    player = Player(node, model, Path(log), config)
    # Unwind on a signal, so that the temporary copies of a compressed bag are removed.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: sys.exit(0))
    evaluation = player.play(rate)
    print(evaluation.table(), flush=True)
    if report:
        write_report(evaluation, report, note="As published by the live nodes.")
        print(f"Wrote {report}", flush=True)

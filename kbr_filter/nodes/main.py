"""The nodes' entry points. numpy and rclpy are imported late, once threads and signals are set."""

import gc
import os
import signal
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from kbr_filter.base.errors import KbrError
from kbr_filter.nodes.throttling import ThrottledWarnings

THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENCV_FOR_THREADS_NUM",
)


def _on_signals(handler: Any) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)


def _use_one_thread() -> None:
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


def _run(name: str, work: Callable[[], None]) -> int:
    # Loading and compiling cannot be unwound cleanly, and have nothing to save.
    _on_signals(lambda *_: os._exit(0))
    _use_one_thread()
    # numba imports this if it can, at a cost in memory, and fails beside an old one.
    sys.modules.setdefault("coverage", None)  # type: ignore[arg-type]
    # A model that loads in another thread would keep each call of a step waiting for 5 ms.
    sys.setswitchinterval(2e-4)
    try:
        import rclpy
        from rclpy.logging import get_logger
        from rclpy.signals import SignalHandlerOptions
    except ImportError:
        print(f"{name}: rclpy is missing; source ROS 2, or install the ros extra", file=sys.stderr)
        return 2
    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        print(f"{name}: {error}", file=sys.stderr)
        return 2
    log = get_logger(name)

    def log_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        log.warning(str(message))

    warnings.showwarning = log_warning
    try:
        work()
    except KbrError as error:
        log.error(str(error))
        return 2
    finally:
        # Python restores the default handlers as it exits, but leaves ignored signals ignored.
        _on_signals(signal.SIG_IGN)
        rclpy.try_shutdown()
    return 0


def _spin_filter(kind: str) -> None:
    from kbr_filter.nodes.filter.node import FilterNode

    node = FilterNode(kind)
    # A full collection would otherwise walk all of numba's and scipy's objects in mid-run.
    gc.collect()
    gc.freeze()
    signals: list[Any] = []
    _on_signals(lambda number, _: signals.append(number))
    warn = ThrottledWarnings(node.get_logger().warning)
    while not signals and node.context.ok():
        try:
            node.spin_once()
        except RuntimeError as error:
            # rcl raises this when a service's client has gone.
            warn(f"ROS reported an error: {error}")
    node.close()


def _replay() -> None:
    from kbr_filter.nodes.replay.node import replay_and_report

    replay_and_report()


kbr_node = partial(_run, "kbr_node", partial(_spin_filter, "kbr"))
ekf_node = partial(_run, "ekf_node", partial(_spin_filter, "ekf"))
ukf_node = partial(_run, "ukf_node", partial(_spin_filter, "ukf"))
replay_node = partial(_run, "replay_node", _replay)

if __name__ == "__main__":
    nodes = {node.args[0]: node for node in (kbr_node, ekf_node, ukf_node, replay_node)}
    sys.exit(nodes[sys.argv[1]]())

"""Playing a log to running filter nodes in simulated time, and scoring what they publish."""

import time
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rosgraph_msgs.msg import Clock
from std_msgs.msg import Float64MultiArray

from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.evaluation.metrics import Evaluation
from kbr_filter.evaluation.replay import evaluation_of
from kbr_filter.logs.reader import read_runs, read_ticks
from kbr_filter.model.config import Config
from kbr_filter.model.model import FILTERS, Model
from kbr_filter.nodes.filter.inbox import input_qos, local_name, message_class
from kbr_filter.nodes.filter.messages import set_stamp
from kbr_filter.nodes.filter.state_outputs import DEPTH, unpack
from kbr_filter.nodes.replay.playlist import Item, playlist
from kbr_filter.nodes.replay.received import ReceivedEstimates
from kbr_filter.sensors.alignment.ticks import SECOND

# A node's first start compiles the filter.
START_SECONDS = 300.0
FINISH_SECONDS = 3.0
CLOCK_SECONDS = 0.01
# The player holds each message back, for so long at most, while a node is this many steps behind.
HOLD_SECONDS, WINDOW_STEPS = 0.25, 5


class Player:
    """Plays to kbr_node, ekf_node and ukf_node in the namespace of `node`.

    `check` is called while waiting, and may raise to give up.
    """

    def __init__(
        self,
        node: Node,
        model: Model,
        log: Path,
        config: Config,
        check: Callable[[], None] | None = None,
    ) -> None:
        self._node, self._model, self._check = node, model, check
        recordings = read_runs(log, model.layout, config.features)
        ticks = read_ticks(log, model.layout, config.features)
        self._due_ns, stamped = zip(*((t.receive_ns, t.stamped) for t in ticks), strict=True)
        self._is_stamped = all(stamped)
        topics, self._items = playlist(log, model.layout, config.features)
        self._publishers = {}
        for topic, type_name in topics.items():
            message_type = message_class(type_name)
            self._publishers[topic] = node.create_publisher(
                message_type, local_name(node, topic), input_qos(message_type)
            )
        self._clock = node.create_publisher(Clock, "/clock", 1)
        self._received = {kind: ReceivedEstimates(recordings, model.period / 2) for kind in FILTERS}
        for kind, received in self._received.items():
            keep = partial(self._keep, received)
            node.create_subscription(Float64MultiArray, f"{kind}_node/estimate", keep, DEPTH)
        self._executor = SingleThreadedExecutor(context=node.context)
        self._executor.add_node(node)

    def play(self, rate: float) -> Evaluation:
        """Play at `rate` times real time, or with 0 as fast as the nodes answer."""
        if not self._wait(self._is_connected, START_SECONDS):
            names = ", ".join(publisher.topic_name for publisher in self._publishers.values())
            raise KbrError(f"kbr_node, ekf_node and ukf_node did not all subscribe to {names}")
        # The nodes learn of the match a moment later.
        self._wait(lambda: False, 0.3)
        # Messages without stamps get their time from /clock, which must then be able to keep up.
        self._send(self._items, rate or float(not self._is_stamped))
        while (reached := self._slowest()) < len(self._due_ns):
            if not self._wait(lambda: self._slowest() > reached, FINISH_SECONDS):
                break
        return self._evaluation()

    def _send(self, items: Iterable[Item], rate: float) -> None:
        due, last_ns, last_sent = 0, None, time.monotonic()
        for topic, message, receive_ns in items:
            while due < len(self._due_ns) and self._due_ns[due] < receive_ns:
                due += 1
            self._wait(partial(self._has_reached, due - WINDOW_STEPS), HOLD_SECONDS)
            if rate and last_ns is not None:
                gap = max(receive_ns - last_ns, 0) / SECOND / rate
                last_sent = max(last_sent + gap, time.monotonic() - HOLD_SECONDS)
                self._run_clock(last_sent, receive_ns, rate)
            self._set_clock(last_ns := receive_ns)
            self._publishers[topic].publish(message)

    def _run_clock(self, until: float, end_ns: int, rate: float) -> None:
        while (remaining := until - time.monotonic()) > 0:
            self._set_clock(end_ns - round(remaining * rate * SECOND))
            self._wait(lambda: False, min(remaining, CLOCK_SECONDS))

    def _set_clock(self, now_ns: int) -> None:
        message = Clock()
        set_stamp(message.clock, max(now_ns, 0))
        self._clock.publish(message)

    def _wait(self, condition: Callable[[], bool], seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not condition():
            if self._check:
                self._check()
            if (remaining := deadline - time.monotonic()) <= 0:
                return False
            self._executor.spin_once(min(remaining, 0.05))
        return True

    def _is_connected(self) -> bool:
        wanted = {f"{kind}_node" for kind in FILTERS}
        for publisher in self._publishers.values():
            listeners = self._node.get_subscriptions_info_by_topic(publisher.topic_name)
            is_matched = publisher.get_subscription_count() >= len(wanted)
            if not (is_matched and wanted <= {listener.node_name for listener in listeners}):
                return False
        return True

    def _keep(self, received: ReceivedEstimates, message: Float64MultiArray) -> None:
        received.add(*unpack(self._model.layout.space, np.array(message.data)))

    def _slowest(self) -> int:
        return min(received.position for received in self._received.values())

    def _has_reached(self, step: int) -> bool:
        return self._slowest() >= step

    def _evaluation(self) -> Evaluation:
        for kind, received in self._received.items():
            text = f"{kind}_node answered {len(received)} of {len(self._due_ns)} steps"
            if not received:
                raise KbrError(f"{text}; its own output says why")
            if len(received) < len(self._due_ns):
                warnings.warn(text, KbrWarning, stacklevel=2)
        tracks = {kind: [received.track()] for kind, received in self._received.items()}
        return evaluation_of(self._model, tracks)

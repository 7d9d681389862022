"""Subscriptions that the executor leaves alone, and a cheaper way to wait for them.

The executor takes one message at a time, costs more than a laser's step at each turn, and on Humble
drops the time at which the message arrived.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, cast

from rclpy.callback_groups import CallbackGroup
from rclpy.executors import SingleThreadedExecutor, TimeoutException
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node
from rclpy.subscription import Subscription
from rosgraph_msgs.msg import Clock

# QoS events, such as a best-effort publisher's, are seen to so often.
EVENT_SECONDS = 1.0


class Unwatched(CallbackGroup):
    """Keeps its subscriptions out of the executor's wait, and their QoS events unless `events`."""

    def __init__(self, events: bool) -> None:
        super().__init__()
        self._events = events

    def can_execute(self, entity: Any) -> bool:
        return self._events and not isinstance(entity, Subscription)

    def beginning_execution(self, entity: Any) -> bool:
        return True

    def ending_execution(self, entity: Any) -> None:
        """Nothing is held, as the node has one thread."""


def taken_from(subscription: Subscription, raw: bool = False) -> Iterator[tuple[Any, Any]]:
    """Each message that waits, with the middleware's facts about it."""
    with subscription.handle:
        for _ in range(subscription.qos_profile.depth):
            if (taken := subscription.handle.take_message(subscription.msg_type, raw)) is None:
                return
            yield taken


class Waiter:
    """Waits for some subscriptions, and lets the executor serve the rest of the node when due."""

    def __init__(self, node: Node) -> None:
        self._node, self._executor = node, SingleThreadedExecutor(context=node.context)
        self._executor.add_node(node)
        self._sizes, self._next_turn = (-1, -1), 0.0

    def wait(self, subscriptions: Sequence[Subscription], seconds: float) -> None:
        """Until one of them holds a message, or a service has been answered. It takes none."""
        services = list(self._node.services)
        if (sizes := (len(subscriptions), len(services))) != self._sizes:
            self._sizes, context = sizes, cast(Any, self._node.context.handle)
            self._set = rclpy_implementation.WaitSet(sizes[0], 0, 0, 0, sizes[1], 0, context)
        entities = self._set
        entities.clear_entities()
        for subscription in subscriptions:
            entities.add_subscription(subscription.handle)
        for service in services:
            entities.add_service(service.handle)
        entities.wait(max(math.ceil(seconds * 1e9), 0))
        if entities.get_ready_entities("service") or time.monotonic() > self._next_turn:
            self._next_turn = time.monotonic() + EVENT_SECONDS
            self._serve()

    def _serve(self) -> None:
        """Each callback that is ready, once."""
        with suppress(TimeoutException):
            while True:
                handler = self._executor.wait_for_ready_callbacks(timeout_sec=0)[0]
                handler()
                handler.result()


def is_simulated(node: Node) -> bool:
    return bool(node.get_parameter("use_sim_time").value)


class NodeTime:
    """The node's clock. It reads /clock when asked, and not at each of a simulator's ticks."""

    def __init__(self, node: Node) -> None:
        self._node, self._group = node, Unwatched(events=False)

    def now_ns(self) -> int:
        # rclpy makes this subscription whenever use_sim_time is turned on.
        for subscription in self._node.subscriptions:
            if subscription.msg_type is Clock:
                subscription.callback_group = self._group
                for handler in subscription.event_handlers:
                    handler.callback_group = self._group
                for message, _ in taken_from(subscription):
                    cast(Callable[[Any], None], subscription.callback)(message)
        return int(self._node.get_clock().now().nanoseconds)

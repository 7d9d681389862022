"""Subscriptions that hear any publisher, and hand over all that has arrived, in order.

rclpy's executor takes one message a topic at each turn, which would hide how far behind the node
is and starve the faster topics. So each turn empties every subscription.
"""

import importlib
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription

from kbr_filter.errors import KbrError
from kbr_filter.nodes.filter.backlog import Arrival

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks

DEPTH, IMAGE_DEPTH = 1000, 100
# Humble's callbacks are not told when a message arrived.
UNKNOWN_ARRIVAL = {"received_timestamp": 0, "source_timestamp": 0}


def message_class(type_name: str) -> Any:
    """The class of a type such as "sensor_msgs/msg/Image"."""
    package, *_, name = type_name.split("/")
    try:
        return getattr(importlib.import_module(f"{package}.msg"), name)
    except (ImportError, AttributeError) as error:
        raise KbrError(
            f"the message type {type_name} is not installed; build {package} and source it"
        ) from error


def local_name(node: Node, topic: str) -> str:
    """A log's topic, moved into the node's namespace unless it is there or is remapped."""
    stays = (
        topic == "/tf"
        or topic.startswith(f"{node.get_namespace()}/")
        or node.resolve_topic_name(topic) != topic
    )
    return topic if stays else topic.lstrip("/")


def is_simulated(node: Node) -> bool:
    return bool(node.get_parameter("use_sim_time").value)


def input_qos(message_type: Any, reliable: bool = True) -> QoSProfile:
    return QoSProfile(
        depth=IMAGE_DEPTH if "Image" in message_type.__name__ else DEPTH,
        reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
    )


def _arrival_order(received: tuple[Any, str, Any]) -> int:
    # Some middlewares give only the time of sending.
    return received[0]["received_timestamp"] or received[0]["source_timestamp"]


class Inbox:
    """Calls `on_message` when there is something to `take`."""

    def __init__(self, node: Node, on_message: Callable[[], None]) -> None:
        self.counts: Counter[str] = Counter()
        self._node = node
        self._on_message = on_message
        self._subscriptions: dict[str, Subscription] = {}
        self._received: list[tuple[Any, str, Any]] = []

    @property
    def names(self) -> dict[str, str]:
        """What each topic is called after namespaces and remapping."""
        return {topic: entity.topic_name for topic, entity in self._subscriptions.items()}

    def listen(self, topics: dict[str, Any]) -> None:
        """Subscribe to these topics, given with their classes, and to no others."""
        for topic, subscription in list(self._subscriptions.items()):
            if topics.get(topic) is not subscription.msg_type:
                self._node.destroy_subscription(self._subscriptions.pop(topic))
        for topic, message_type in topics.items():
            if topic not in self._subscriptions:
                self._subscribe(topic, message_type, reliable=True)

    def take(self) -> list[Arrival]:
        for topic, subscription in self._subscriptions.items():
            with subscription.handle:
                for _ in range(subscription.qos_profile.depth):
                    taken = subscription.handle.take_message(subscription.msg_type, False)
                    if taken is None:
                        break
                    self._keep(topic, *taken)
        return self._hand_over() if self._received else []

    def _hand_over(self) -> list[Arrival]:
        received, self._received = sorted(self._received, key=_arrival_order), []
        simulated, now = is_simulated(self._node), time.monotonic()
        receive_ns, arrivals = self._node.get_clock().now().nanoseconds, []
        for info, topic, message in reversed(received):
            if not simulated:
                # Messages without stamps need a time each, though they were taken together.
                receive_ns = min(info["received_timestamp"] or receive_ns, receive_ns - 1)
            arrivals.append(Arrival(topic, message, receive_ns, now))
        return arrivals[::-1]

    def _keep(self, topic: str, message: Any, info: Any) -> None:
        self.counts[topic] += 1
        self._received.append((info, topic, message))

    def _deliver(self, topic: str, message: Any, info: Any) -> None:
        self._keep(topic, message, info)
        self._on_message()

    def _subscribe(self, topic: str, message_type: Any, reliable: bool) -> None:
        callback = partial(self._deliver, topic)
        if not hasattr(Subscription, "CallbackType"):
            callback = partial(callback, info=UNKNOWN_ARRIVAL)
        events = SubscriptionEventCallbacks(incompatible_qos=partial(self._relax, topic))
        self._subscriptions[topic] = self._node.create_subscription(
            message_type,
            local_name(self._node, topic),
            callback,
            input_qos(message_type, reliable),
            event_callbacks=events if reliable else None,
        )

    def _relax(self, topic: str, _event: Any) -> None:
        """Turn to best effort, which hears both kinds of publisher but can lose large messages."""
        if (subscription := self._subscriptions.get(topic)) is not None:
            self._node.destroy_subscription(subscription)
            self._subscribe(topic, subscription.msg_type, reliable=False)

"""Subscriptions that hear any publisher, and hand over all that has arrived, in order.

rclpy's executor takes one message a topic at each turn, which would hide how far behind the node
is and starve the faster topics. So it only wakes the inbox, which empties every subscription.
"""

import heapq
import importlib
import time
from collections import Counter
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription
from rclpy.validate_topic_name import validate_topic_name

from kbr_filter.errors import KbrError
from kbr_filter.nodes.filter.backlog import Arrival
from kbr_filter.nodes.filter.waiting import Bell, NodeTime, Unwatched, is_simulated, taken_from
from kbr_filter.sensors.specs import TF, TF_STATIC

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks

DEPTH, IMAGE_DEPTH = 1000, 100
# The middleware's facts about a message, its topic, and the message.
Received = tuple[Any, str, Any]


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
        topic in (TF, TF_STATIC)
        or topic.startswith(f"{node.get_namespace()}/")
        or node.resolve_topic_name(topic) != topic
    )
    return topic if stays else topic.lstrip("/")


def require_valid_name(topic: str) -> None:
    try:
        validate_topic_name(topic)
    except InvalidTopicNameException as error:
        raise KbrError(
            f"the model's topic {topic} is no valid name in ROS 2 ({str(error).splitlines()[0]}); "
            "rename it in the bag, and train again"
        ) from None


def input_qos(message_type: Any, reliable: bool = True, latched: bool = False) -> QoSProfile:
    return QoSProfile(
        durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
        depth=IMAGE_DEPTH if "Image" in message_type.__name__ else DEPTH,
        reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
    )


def _arrival_time(received: Received) -> int:
    # Some middlewares give only the time of sending.
    return received[0]["received_timestamp"] or received[0]["source_timestamp"]


def in_arrival_order(queues: list[list[Received]]) -> list[Received]:
    """Each topic keeps its own order: a message that was sent again arrives after later ones."""
    return [*heapq.merge(*queues, key=_arrival_time)]


class Inbox:
    """Calls `on_message` when there is something to `take`."""

    def __init__(self, node: Node, clock: NodeTime, on_message: Callable[[], None]) -> None:
        self.counts: Counter[str] = Counter()
        self._node, self._clock = node, clock
        self._bell = Bell(node, on_message)
        self._quiet: Collection[str] = ()
        self._subscriptions: dict[str, Subscription] = {}

    @property
    def names(self) -> dict[str, str]:
        """What each topic is called after namespaces and remapping."""
        return {topic: entity.topic_name for topic, entity in self._subscriptions.items()}

    def listen(self, topics: dict[str, Any], quiet: Collection[str] = ()) -> None:
        """Subscribe to these topics, given with their classes, and to no others.

        The `quiet` ones among them wait for a `take` that something else causes.
        """
        changed, self._quiet = set(self._quiet) ^ set(quiet), quiet
        for topic, subscription in list(self._subscriptions.items()):
            if topics.get(topic) is not subscription.msg_type or topic in changed:
                self._node.destroy_subscription(self._subscriptions.pop(topic))
        for topic, message_type in topics.items():
            if topic not in self._subscriptions:
                self._subscribe(topic, message_type, reliable=True)
        self._rewire()

    def take(self) -> list[Arrival]:
        queues = [
            [(info, topic, message) for message, info in taken_from(subscription)]
            for topic, subscription in self._subscriptions.items()
        ]
        return self._arrivals(in_arrival_order(queues)) if any(queues) else []

    def _arrivals(self, received: list[Received]) -> list[Arrival]:
        simulated, now = is_simulated(self._node), time.monotonic()
        receive_ns, arrivals = self._clock.now_ns(), []
        for info, topic, message in reversed(received):
            self.counts[topic] += 1
            if not simulated:
                # Messages without stamps need a time each, though they were taken together.
                receive_ns = min(info["received_timestamp"] or receive_ns, receive_ns - 1)
            arrivals.append(Arrival(topic, message, receive_ns, now))
        return arrivals[::-1]

    def _rewire(self) -> None:
        entries = self._subscriptions.items()
        self._bell.subscriptions = [each for topic, each in entries if topic not in self._quiet]

    def _subscribe(self, topic: str, message_type: Any, reliable: bool) -> None:
        events = SubscriptionEventCallbacks(incompatible_qos=partial(self._relax, topic))
        self._subscriptions[topic] = self._node.create_subscription(
            message_type,
            local_name(self._node, topic),
            lambda _message: None,
            input_qos(message_type, reliable, latched=topic == TF_STATIC),
            callback_group=Unwatched(events=topic not in self._quiet),
            event_callbacks=events if reliable else None,
        )

    def _relax(self, topic: str, _event: Any) -> None:
        """Turn to best effort, which hears both kinds of publisher but can lose large messages."""
        if (subscription := self._subscriptions.get(topic)) is not None:
            self._node.destroy_subscription(subscription)
            self._subscribe(topic, subscription.msg_type, reliable=False)
            self._rewire()

"""Subscriptions that hear any publisher, and hand over all that has arrived, in order.

rclpy's executor takes one message a topic at each turn, which would hide how far behind the node
is and starve the faster topics. So the inbox empties every subscription itself.
"""

import heapq
import importlib
import time
from collections import Counter, defaultdict
from collections.abc import Collection
from functools import partial
from typing import Any

from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message
from rclpy.subscription import Subscription
from rclpy.validate_topic_name import validate_topic_name

from kbr_filter.base.errors import KbrError
from kbr_filter.messages.specs import TF, TF_STATIC
from kbr_filter.nodes.filter.backlog import MAX_BYTES, Arrival
from kbr_filter.nodes.filter.transit import Transit
from kbr_filter.nodes.filter.waiting import NodeTime, Unwatched, is_simulated, taken_from
from kbr_filter.sensors.alignment.ticks import SECOND

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks

# A queue is made shorter once a message shows that it could hold over MAX_BYTES.
DEPTH, BULKY_DEPTH, LEAST_DEPTH = 1000, 100, 2
BULKY_TYPES = "Image", "CompressedImage", "PointCloud2", "CustomMsg"
# The middleware's facts about a message, its topic, and its bytes.
Received = tuple[Any, str, bytes]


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


def input_qos(message_type: Any, latched: bool = False) -> QoSProfile:
    return QoSProfile(
        durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
        depth=BULKY_DEPTH if message_type.__name__ in BULKY_TYPES else DEPTH,
        reliability=ReliabilityPolicy.RELIABLE,
    )


def _arrival_time(received: Received) -> int:
    # Some middlewares give only the time of sending.
    return received[0]["received_timestamp"] or received[0]["source_timestamp"]


def in_arrival_order(queues: list[list[Received]]) -> list[Received]:
    """Each topic keeps its own order: a message that was sent again arrives after later ones."""
    return [*heapq.merge(*queues, key=_arrival_time)]


class Inbox:
    """`awaited` are the subscriptions whose messages are worth waking for."""

    def __init__(self, node: Node, clock: NodeTime) -> None:
        self.counts: Counter[str] = Counter()
        self._node, self._clock = node, clock
        self.awaited: list[Subscription] = []
        self._quiet: Collection[str] = ()
        self._absolute: Collection[str] = ()
        self._subscriptions: dict[str, Subscription] = {}
        self._transits: dict[str, Transit] = defaultdict(Transit)

    @property
    def names(self) -> dict[str, str]:
        """What each topic is called after namespaces and remapping."""
        return {topic: entity.topic_name for topic, entity in self._subscriptions.items()}

    def listen(
        self, topics: dict[str, Any], quiet: Collection[str] = (), absolute: Collection[str] = ()
    ) -> None:
        """Subscribe to these topics, given with their classes, and to no others.

        The `quiet` ones among them wait for a `take` that something else causes. The `absolute`
        ones are not moved into the node's namespace.
        """
        changed = (set(self._quiet) ^ set(quiet)) | (set(self._absolute) ^ set(absolute))
        self._quiet, self._absolute = quiet, absolute
        for topic, subscription in list(self._subscriptions.items()):
            if topics.get(topic) is not subscription.msg_type or topic in changed:
                self._node.destroy_subscription(self._subscriptions.pop(topic))
        for topic, kind in topics.items():
            if topic not in self._subscriptions:
                self._subscribe(topic, kind, input_qos(kind, latched=topic == TF_STATIC))
        self._rewire()

    def take(self) -> list[Arrival]:
        queues = [
            [(info, topic, data) for data, info in taken_from(subscription, raw=True)]
            for topic, subscription in self._subscriptions.items()
        ]
        if not (queues := [*filter(None, queues)]):
            return []
        for queue in queues:
            self._fit_queue(*queue[-1][1:])
        return self._arrivals(in_arrival_order(queues) if queues[1:] else queues[0])

    def message_of(self, arrival: Arrival) -> Any:
        try:
            return deserialize_message(arrival.data, self._subscriptions[arrival.topic].msg_type)
        except RuntimeError as error:
            raise KbrError(f"{arrival.topic}: the message is damaged ({error})") from error

    def _arrivals(self, received: list[Received]) -> list[Arrival]:
        simulated, steady, now = is_simulated(self._node), time.monotonic(), time.time()
        receive_ns, arrivals = self._clock.now_ns(), []
        for info, topic, data in reversed(received):
            self.counts[topic] += 1
            sent_ns, received_ns = info["source_timestamp"], info["received_timestamp"]
            if not simulated:
                # Messages without stamps need a time each, though they were taken together.
                receive_ns = min(received_ns or receive_ns, receive_ns - 1)
            # tf has several senders, each with a clock of its own.
            sent = 0.0 if topic == TF else sent_ns / SECOND
            waited = self._transits[topic].waited(sent, received_ns / SECOND, now)
            arrivals.append(Arrival(topic, data, receive_ns, steady - waited))
        return arrivals[::-1]

    def _rewire(self) -> None:
        entries = self._subscriptions.items()
        self.awaited = [each for topic, each in entries if topic not in self._quiet]

    def _subscribe(self, topic: str, message_type: Any, qos: QoSProfile) -> None:
        events = SubscriptionEventCallbacks(incompatible_qos=partial(self._relax, topic))
        self._subscriptions[topic] = self._node.create_subscription(
            message_type,
            topic if topic in self._absolute else local_name(self._node, topic),
            lambda _message: None,
            qos,
            callback_group=Unwatched(events=topic not in self._quiet),
            event_callbacks=events if qos.reliability == ReliabilityPolicy.RELIABLE else None,
        )

    def _resubscribe(self, topic: str, **changes: Any) -> None:
        if (subscription := self._subscriptions.get(topic)) is not None:
            self._node.destroy_subscription(subscription)
            for name, value in changes.items():
                setattr(subscription.qos_profile, name, value)
            self._subscribe(topic, subscription.msg_type, subscription.qos_profile)
            self._rewire()

    def _fit_queue(self, topic: str, data: bytes) -> None:
        """With room to spare, as a new subscription may miss a message."""
        depth = self._subscriptions[topic].qos_profile.depth
        if depth > LEAST_DEPTH and depth * len(data) > MAX_BYTES:
            self._resubscribe(topic, depth=max(MAX_BYTES // len(data) // 2, LEAST_DEPTH))

    def _relax(self, topic: str, _event: Any) -> None:
        """Turn to best effort, which hears both kinds of publisher but can lose large messages."""
        self._resubscribe(topic, reliability=ReliabilityPolicy.BEST_EFFORT)

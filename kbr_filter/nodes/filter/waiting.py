"""Subscriptions that the executor leaves alone, and one way to wake it for some of them.

The executor takes one message at a time, costs far more than the taking, and on Humble drops the
time at which the message arrived.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

from rclpy.callback_groups import CallbackGroup
from rclpy.node import Node
from rclpy.subscription import Subscription
from rclpy.waitable import NumberOfEntities, Waitable
from rosgraph_msgs.msg import Clock


class Unwatched(CallbackGroup):
    """Keeps its subscriptions out of the executor's wait, and their QoS events unless `events`.

    On Fast DDS a wait for an event ends whenever its subscription holds a message. So one whose
    messages are left to lie would make the executor spin.
    """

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


class Bell(Waitable):
    """Calls `ring` when one of the `subscriptions` holds a message, and takes none."""

    def __init__(self, node: Node, ring: Callable[[], None]) -> None:
        super().__init__(node.default_callback_group)
        self.subscriptions: Sequence[Subscription] = ()
        self._ring = ring
        self._indices: list[int] = []
        node.add_waitable(self)

    def __enter__(self) -> None:
        """A subscription is only destroyed between two waits, so none needs to be held."""

    def __exit__(self, *_: object) -> None:
        """See `__enter__`."""

    def get_num_entities(self) -> NumberOfEntities:
        return NumberOfEntities(num_subs=len(self.subscriptions))

    def add_to_wait_set(self, wait_set: Any) -> None:
        self._indices = [wait_set.add_subscription(each.handle) for each in self.subscriptions]

    def is_ready(self, wait_set: Any) -> bool:
        return any(wait_set.is_ready("subscription", index) for index in self._indices)

    def take_data(self) -> None:
        return None

    async def execute(self, taken_data: None) -> None:
        self._ring()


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

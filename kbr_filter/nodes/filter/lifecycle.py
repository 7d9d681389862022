"""A lifecycle node that says why a transition failed, and that a manager can take over."""

import traceback
from collections.abc import Callable
from typing import Any

from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn

from kbr_filter.base.errors import KbrError

SUCCESS, FAILURE = TransitionCallbackReturn.SUCCESS, TransitionCallbackReturn.FAILURE


class ManagedNode(LifecycleNode):
    def __init__(self, name: str) -> None:
        super().__init__(name)
        services = {service.srv_type: service for service in self.services}
        self._get_state = services[GetState].callback
        self._change_state = services[ChangeState].callback
        services[ChangeState].callback = self._on_change_state
        self._has_started_itself = False
        self._failure = ""

    def start_up(self) -> None:
        """Configure and activate, or raise KbrError with the reason."""
        for trigger in (self.trigger_configure, self.trigger_activate):
            if trigger() != SUCCESS:
                raise KbrError(f"cannot start: {self._failure}")
        self._has_started_itself = True

    def answer_as(self, name: str) -> None:
        """Offer the lifecycle services under another node's name too."""
        self.create_service(GetState, f"{name}/get_state", self._get_state)
        self.create_service(ChangeState, f"{name}/change_state", self._on_change_state)

    def attempt(self, action: Callable[[], None]) -> TransitionCallbackReturn:
        """The body of a transition. rclpy would swallow its exception."""
        try:
            action()
        except Exception as error:  # noqa: BLE001
            is_expected = isinstance(error, KbrError)
            self._failure = str(error) if is_expected else repr(error)
            self.get_logger().error(self._failure if is_expected else traceback.format_exc())
            return FAILURE
        return SUCCESS

    def _on_change_state(self, request: Any, response: Any) -> Any:
        wanted = request.transition
        is_configure = wanted.label == "configure" or (
            not wanted.label and wanted.id == Transition.TRANSITION_CONFIGURE
        )
        was_self_started, self._has_started_itself = self._has_started_itself, False
        try:
            if is_configure and was_self_started:
                # A manager starts with this, and expects an inactive node after it.
                response.success = self.trigger_deactivate() == SUCCESS
                return response
            return self._change_state(request, response)
        except RuntimeError as error:
            # Before Kilted a transition that the state lacks raises, and would get no answer.
            self.get_logger().error(f"the transition is not possible now: {error}")
            response.success = False
            return response

"""Ends a launch when any of its processes ends. Humble's XML has no on_exit attribute."""

from typing import Any

from launch.actions import EmitEvent, RegisterEventHandler
from launch.event_handlers import OnProcessExit
from launch.events import Shutdown

from launch import LaunchDescription


def _stop(_event: Any, context: Any) -> EmitEvent | None:
    return None if context.is_shutdown else EmitEvent(event=Shutdown())


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription([RegisterEventHandler(OnProcessExit(on_exit=_stop))])

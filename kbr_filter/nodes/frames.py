"""The names of a node's three frames: its parameters, else the data's, else REP-105's."""

from typing import NamedTuple

from kbr_filter.nodes.tracker import Tracker
from kbr_filter.sensors.source import state_frames


class Frames(NamedTuple):
    map: str
    odom: str
    base_link: str


def frames_of(tracker: Tracker) -> Frames:
    settings, (fixed, moving) = tracker.settings, state_frames(tracker.layout)
    return Frames(
        settings.map_frame or fixed or "map",
        settings.odom_frame or (tracker.wheels and tracker.wheels.frame) or "odom",
        settings.base_link_frame or moving or "base_link",
    )

"""The names of a node's three frames: its parameters, else the data's, else REP-105's."""

from typing import NamedTuple

from kbr_filter.nodes.filter.estimator import Estimator
from kbr_filter.sensors.source import state_frames


class Frames(NamedTuple):
    map: str
    odom: str
    base_link: str


def frames_of(estimator: Estimator) -> Frames:
    settings, (fixed, moving) = estimator.settings, state_frames(estimator.layout)
    return Frames(
        settings.map_frame or fixed or "map",
        settings.odom_frame
        or (estimator.latest_odometry and estimator.latest_odometry.frame)
        or "odom",
        settings.base_link_frame or moving or "base_link",
    )

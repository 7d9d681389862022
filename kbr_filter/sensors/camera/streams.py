"""A camera's frames, with where tf has the camera if it has moved on the robot."""

from typing import Any

import numpy as np

from kbr_filter.base.functions import Features
from kbr_filter.data.layout import Sensor
from kbr_filter.data.measurements import Measurement
from kbr_filter.geometry import se3
from kbr_filter.sensors.alignment.mounts import MountedStream
from kbr_filter.sensors.alignment.sweeps import Placing
from kbr_filter.sensors.source import Feed

# Mounts that differ by less, in metres and radians, are the same.
SAME = 1e-4


class FrameStream(MountedStream):
    """Its `extrinsic` is the move, in the base frame, from the mount that training had."""

    def __init__(
        self, feed: Feed, features: Features | None, sensor: Sensor, placing: Placing
    ) -> None:
        super().__init__(feed, placing.frame, placing.mounts, features)
        self._back = se3.inverse(sensor.geometry["pose"])

    def measured(self, message: Any) -> Measurement:
        measured, mount = super().measured(message), self._mounts.of(message)
        move = se3.IDENTITY if mount is None else se3.compose(mount, self._back)
        is_moved = np.abs(se3.minus(move, se3.IDENTITY)).max() > SAME
        return measured._replace(extrinsic=move) if is_moved else measured

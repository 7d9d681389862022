"""A direct sensor's messages, with their stated variances, their mount and their age."""

from typing import Any

import numpy as np

from kbr_filter.data.layout import Sensor
from kbr_filter.data.measurements import Measurement
from kbr_filter.messages.covariances import stated_variances
from kbr_filter.sensors.alignment.mounts import MountedStream
from kbr_filter.sensors.alignment.sweeps import Placing
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.source import Feed, header_frame, header_stamp

# In metres and in a quaternion's values.
SAME_MOUNT = 1e-4


def own_frame(message: Any, roles: list[str]) -> str:
    """The frame on the robot that a message is of. A pose's header names the fixed frame."""
    child = getattr(message, "child_frame_id", "").strip("/")
    is_in_its_frame = all(role[0] in "vw" for role in roles) or "latitude" in roles
    return child or header_frame(message) * is_in_its_frame


class DirectStream(MountedStream):
    """It follows tf if training's had the sensor. A `covariance` is twelve `stated_variances`."""

    def __init__(self, feed: Feed, sensor: Sensor, placing: Placing) -> None:
        super().__init__(feed, placing.frame, placing.mounts)
        self._roles, self._usual = sensor.roles, sensor.geometry.get("mount", ())

    def measured(self, message: Any) -> Measurement:
        frame, mount = own_frame(message, self._roles), None
        if frame and self._usual:
            mount = self._mounts.of_frame(frame, header_stamp(message) or 0)
        if mount is None or frame != header_frame(message):
            self._require_frame(message)
        if mount is not None and np.abs(np.subtract(mount, self._usual)).max() < SAME_MOUNT:
            mount = None
        return Measurement(
            self._read(message),
            0,
            frame,
            stated_variances(message),
            None if mount is None else tuple(mount),
        )

    def observed(self, samples: list[Measurement], stamp_ns: int) -> Measurement:
        return samples[0]._replace(age=(stamp_ns - samples[0].stamp_ns) / SECOND)

"""A camera's frames, as training's lens draws them, and where tf has the camera if it has moved."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kbr_filter.base.functions import Features
from kbr_filter.data.layout import Sensor
from kbr_filter.data.measurements import Measurement
from kbr_filter.geometry import se3
from kbr_filter.messages.lenses import CAMERA_INFO, info_topics, lens_of
from kbr_filter.sensors.alignment.mounts import MountedStream
from kbr_filter.sensors.alignment.sweeps import Placing
from kbr_filter.sensors.camera.decoder import Camera
from kbr_filter.sensors.source import Feed

# Mounts that differ by less, in metres and radians, are the same.
SAME = 1e-4


class FrameStream(MountedStream):
    """Its `extrinsic` is the move, in the base frame, from the mount that training had."""

    def __init__(
        self, feed: Feed, features: Features | None, sensor: Sensor, placing: Placing
    ) -> None:
        super().__init__(feed, placing.frame, placing.mounts, features)
        assert isinstance(feed.decoder, Camera)
        self._size = feed.decoder.width, feed.decoder.height
        self._pose, self._trained = sensor.geometry.get("pose"), sensor.geometry.get("lens", {})
        self._lens: dict[str, Any] | None = None
        self._refocus: Callable[[Any], Any] | None = None
        self._read = feed.reader(features, lambda own: self._refocus(own) if self._refocus else own)
        if self._trained:
            topic = (
                self._trained.get("topic") or info_topics(feed.topic)[-("Compressed" in feed.type)]
            )
            self.side_topics = {topic: CAMERA_INFO}

    def describe(self, message: Any) -> None:
        from kbr_filter.sensors.camera.refocusing import Refocusing

        if (lens := lens_of(message, self.feed.topic)) and lens != self._lens:
            refocusing = Refocusing(lens, self._trained, self._size)
            self._lens, self._refocus = lens, refocusing if refocusing.is_needed else None

    def measured(self, message: Any) -> Measurement:
        measured = super().measured(message)
        if self._pose is None or (mount := self._mounts.of(message)) is None:
            return measured
        move = se3.compose(mount, se3.inverse(self._pose))
        is_moved = np.abs(se3.minus(move, se3.IDENTITY)).max() > SAME
        return measured._replace(extrinsic=move) if is_moved else measured

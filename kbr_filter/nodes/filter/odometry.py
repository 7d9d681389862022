"""What odometry adds to a node's outputs: the pose in the odom frame, and the velocity."""

import math
from typing import Any

from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import MotionForm
from kbr_filter.geometry.se3 import Floats, from_planar, unit
from kbr_filter.messages.poses import POSE_FIELDS, raw_pose
from kbr_filter.nodes.filter.velocity import Speedometer
from kbr_filter.sensors.alignment.aligner import Odometry

VELOCITY_SECONDS = 0.1


class LatestOdometry:
    """The newest odometry of a model whose motion has this `form`, sent as `type_name`."""

    def __init__(self, form: MotionForm, type_name: str) -> None:
        self.has_frame = bool(form.pose) or type_name in POSE_FIELDS
        self.frame = self.child_frame = ""
        self._form = form
        self._type_name = type_name
        self.reset()

    @property
    def was_heard(self) -> bool:
        return bool(self.frame or self.child_frame) or self._reading is not None

    def reset(self) -> None:
        self._speedometer = Speedometer(VELOCITY_SECONDS)
        self._message: Any = None
        self._reading: Array | None = None

    def note_message(self, odometry: Odometry, message: Any) -> None:
        self._message, self.frame = message, odometry.frame
        self.child_frame = odometry.child_frame.strip("/")
        self.note_reading(odometry.stamp_ns, odometry.motion)

    def note_reading(self, stamp_ns: int, motion: Array | None) -> None:
        if motion is None or not math.isfinite(sum(motion.tolist())):
            return
        self._reading = motion
        if self._form.pose and (pose := self.pose(motion)) is not None:
            self._speedometer.add(stamp_ns, pose)

    def pose(self, motion: Array | None) -> Floats | None:
        """The robot in the odom frame at a step with this motion, if that is known."""
        if not self._form.pose:
            has_pose = self.has_frame and self._message is not None
            return unit(raw_pose(self._message, self._type_name)) if has_pose else None
        if motion is None or not math.isfinite(sum(values := motion[: self._form.pose].tolist())):
            return None
        return from_planar(values) if len(values) == 3 else unit(values)

    def twist(self, estimated: list[float]) -> list[float]:
        """The body's velocity. What the odometry does not measure is the `estimated` one's."""
        form, twist = self._form, self._speedometer.twist
        if not form.has_speed:
            twist[:3] = estimated[:3]
        if not form.has_turn:
            twist[3:] = estimated[3:]
        if self._reading is not None:
            for axis, value in zip(
                form.axes, self._reading[form.pose : form.width].tolist(), strict=True
            ):
                if axis < len(twist):
                    twist[axis] = value
        return twist

    @property
    def twist_covariance(self) -> Array | None:
        """As the odometry message states it, if it does."""
        stated = getattr(getattr(self._message, "twist", None), "covariance", None)
        return stated if stated is not None and 0 < stated.sum() < math.inf else None

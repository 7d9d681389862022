"""Where tf says that a sensor sits on the robot."""

import warnings
from collections.abc import Callable
from typing import Any

from kbr_filter.base.functions import Features
from kbr_filter.geometry.se3 import Floats
from kbr_filter.messages.specs import BASE_FRAMES
from kbr_filter.sensors.alignment.streams import Stream
from kbr_filter.sensors.alignment.tf_tree import LATEST_NS, MOST_FRAMES, TfTree
from kbr_filter.sensors.source import Feed, header_frame, header_stamp


class Mounts:
    """Whoever has the tf messages adds them to the `tree`. `base` is the state's frame, if known.

    `moves` counts the sensors that tf put elsewhere only after their first message. `needs_tf`
    says whether /tf_static alone has failed to place one.
    """

    def __init__(
        self, tree: TfTree, base: str, warn: Callable[[str], None] = warnings.warn
    ) -> None:
        self.tree, self.base = tree, base
        self.odometry_child, self.moves, self.needs_tf = "", 0, False
        self._warn = warn
        self._warnings: set[str] = set()

    def of(self, message: Any) -> Floats | None:
        return self.of_frame(header_frame(message), header_stamp(message) or 0)

    def of_frame(self, frame: str, stamp_ns: int = 0) -> Floats | None:
        """Its pose (7,) on the robot; None if tf does not link the two."""
        if (key := (frame, self.base, self.odometry_child)) in (fixed := self.tree.fixed):
            self.needs_tf |= fixed[key] is None
            return fixed[key]
        above, pose = self.tree.ancestry(frame), None
        bases = [each for name in BASE_FRAMES for each in above if each.endswith(name)]
        for base in filter(None, [self.base.strip("/"), *bases, self.odometry_child]):
            if (pose := self.tree.pose(base, frame, stamp_ns)) is not None:
                if not self.tree.is_static(base, frame):
                    self.needs_tf = True
                    return pose
                break
        self.needs_tf |= pose is None
        if len(fixed) < MOST_FRAMES:
            fixed[key] = pose
        return pose

    def base_from(self, frame: str) -> tuple[str, Floats | None]:
        """The base, and its pose (7,) in a frame on the robot; None if that is as good as it."""
        base = self.base.strip("/")
        if frame == base or (not base and frame.endswith(BASE_FRAMES[0])):
            return "", None
        kin = [*self.tree.ancestry(frame), *self.tree.descendants(frame)]
        named = (each for name in BASE_FRAMES for each in kin if each.endswith(name))
        for each in filter(None, [base, *named]):
            if (pose := self.tree.pose(frame, each, LATEST_NS)) is not None:
                return ("", None) if each == frame else (each, pose)
        return "", None

    def warn_of_unlinked(self, frame: str) -> None:
        self.warn_once(
            f"tf does not link {frame!r} to {self.base or BASE_FRAMES[0]}, so that sensor is "
            "taken to sit at the base; publish its transform on /tf_static"
        )

    def warn_once(self, text: str) -> None:
        if text not in self._warnings and len(self._warnings) < MOST_FRAMES:
            self._warnings.add(text)
            self._warn(text)


class MountedStream(Stream):
    """It takes a message in any frame that tf links to the robot."""

    def __init__(
        self, feed: Feed, frame: str, mounts: Mounts, features: Features | None = None
    ) -> None:
        super().__init__(feed, features, frame)
        self._mounts = mounts

    def _mount(self, message: Any) -> Floats | None:
        if (mount := self._mounts.of(message)) is None:
            self._require_frame(message)
        return mount

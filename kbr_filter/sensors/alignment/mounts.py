"""Where tf says that a sensor sits on the robot."""

from collections.abc import Callable
from typing import Any

from kbr_filter.sensors.alignment.tf_tree import MOST_FRAMES, TfTree
from kbr_filter.sensors.poses import IDENTITY
from kbr_filter.sensors.rigid import Floats
from kbr_filter.sensors.source import header_frame, header_stamp
from kbr_filter.sensors.specs import BASE_FRAMES


class Mounts:
    """Whoever has the tf messages adds them to the `tree`. `base` is the state's frame, if known.

    `links` counts the frames that tf has linked only after their first message.
    """

    def __init__(self, tree: TfTree, base: str, warn: Callable[[str], None]) -> None:
        self.tree, self.base = tree, base
        self.odometry_child, self.links = "", 0
        self._warn = warn
        self._unlinked: set[str] = set()

    def of(self, message: Any) -> Floats:
        """The pose (7,) of the message's frame; the base's own until tf links the two."""
        frame, stamp_ns = header_frame(message), header_stamp(message) or 0
        above = self.tree.ancestry(frame)
        bases = [each for name in BASE_FRAMES for each in above if each.endswith(name)]
        for base in filter(None, [self.base.strip("/"), *bases, self.odometry_child]):
            if (pose := self.tree.pose(base, frame, stamp_ns)) is not None:
                self.links += frame in self._unlinked
                self._unlinked.discard(frame)
                return pose
        if frame not in self._unlinked and len(self._unlinked) < MOST_FRAMES:
            self._unlinked.add(frame)
            self._warn(
                f"tf does not link {frame!r} to {self.base or BASE_FRAMES[0]}, so that sensor is "
                "taken to sit at the base; publish its transform on /tf_static"
            )
        return IDENTITY

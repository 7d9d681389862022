"""What other nodes say on tf. It knows transforms and stamps, but not rclpy."""

from bisect import bisect_left
from collections import deque
from collections.abc import Iterable
from operator import itemgetter
from typing import Any

from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import IDENTITY, Floats, compose, unit
from kbr_filter.messages.poses import TRANSFORM, raw_pose
from kbr_filter.sensors.alignment.clock import OWN_CLOCK_NS
from kbr_filter.sensors.alignment.ticks import JUMP_BACK_NS
from kbr_filter.sensors.source import edge_of, header_stamp

KEPT_POSES, MOST_FRAMES = 500, 1000
# As a stamp, this asks for the newest pose.
LATEST_NS = 2**62


class _Link:
    """A frame's recent poses in its parent, with their stamps. A static one has just one."""

    def __init__(self, parent: str, is_static: bool) -> None:
        self.parent, self.is_static = parent, is_static
        self.poses: deque[tuple[int, Floats]] = deque(maxlen=1 if is_static else KEPT_POSES)

    def add(self, stamp_ns: int, pose: Floats) -> None:
        if self.poses and (self.is_static or self.poses[-1][0] - stamp_ns > JUMP_BACK_NS):
            self.poses.clear()
        if not self.poses or stamp_ns > self.poses[-1][0]:
            self.poses.append((stamp_ns, pose))

    def at(self, stamp_ns: int) -> Floats:
        """Before the first pose and after the last, that pose. For another clock's, the last."""
        stamp_ns = LATEST_NS if self.poses[0][0] - stamp_ns > OWN_CLOCK_NS else stamp_ns
        after = bisect_left(self.poses, stamp_ns, key=itemgetter(0))
        if not 0 < after < len(self.poses):
            return self.poses[min(after, len(self.poses) - 1)][1]
        (start_ns, start), (end_ns, end) = self.poses[after - 1], self.poses[after]
        return se3.plus(start, se3.minus(end, start) * (stamp_ns - start_ns) / (end_ns - start_ns))


class TfTree:
    def __init__(self) -> None:
        # For users to keep what holds until a link or a static transform changes.
        self.fixed: dict[Any, Floats | None] = {}
        self._links: dict[str, _Link] = {}

    def add(self, transforms: Iterable[Any], is_static: bool, own_frame: str) -> None:
        """Transforms from `own_frame` are this node's to give, and are not taken."""
        for transform in transforms:
            (parent, child), pose = edge_of(transform), unit(raw_pose(transform, TRANSFORM))
            link = self._links.get(child)
            if (
                pose is None
                or parent == own_frame
                or (not link and len(self._links) >= MOST_FRAMES)
            ):
                continue
            if link is None or (link.parent, link.is_static) != (parent, is_static):
                link = self._links[child] = _Link(parent, is_static)
                self.fixed.clear()
            if is_static:
                self.fixed.clear()
            link.add(header_stamp(transform) or 0, pose)

    def ancestry(self, frame: str) -> list[str]:
        """The frame, its parent, and so on up to the root."""
        frames = [frame]
        while (link := self._links.get(frames[-1])) and link.parent not in frames:
            frames.append(link.parent)
        return frames

    def descendants(self, frame: str) -> list[str]:
        """The nearest first."""
        frames = [frame]
        for parent in frames:
            links = self._links.items()
            frames += [child for child, link in links if link.parent == parent and child != frame]
        return frames[1:]

    def newest_ns(self, parent: str, child: str) -> int | None:
        """Up to when the way from an ancestor down to `child` is known; None if it is static."""
        frames = self.ancestry(child)
        links = (self._links[frame] for frame in frames[: frames.index(parent)])
        return min((link.poses[-1][0] for link in links if not link.is_static), default=None)

    def is_static(self, one: str, other: str) -> bool:
        """Whether all the way between two linked frames is."""
        apart = set(self.ancestry(one)) ^ set(self.ancestry(other))
        return all(self._links[frame].is_static for frame in apart if frame in self._links)

    def pose(self, parent: str, child: str, stamp_ns: int) -> Floats | None:
        """Of `child` in `parent`, which may be any two frames; None if tf does not link them."""
        upper, lower = self.ancestry(parent), self.ancestry(child)
        if (shared := next((frame for frame in upper if frame in lower), None)) is None:
            return None
        ends = []
        for frames in (upper, lower):
            pose: Floats = IDENTITY
            for frame in frames[: frames.index(shared)]:
                pose = compose(self._links[frame].at(stamp_ns), pose)
            ends.append(pose)
        return ends[1] if shared == parent else se3.between(*ends)

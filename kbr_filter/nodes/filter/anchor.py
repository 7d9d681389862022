"""Where the map joins the robot's tf tree, by REP-105. It knows poses and stamps, but not rclpy.

The map must be the parent of the tree's root, since a frame has only one. That root is the odom
frame where there is odometry, and else the base.
"""

from collections import deque
from typing import NamedTuple

from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import IDENTITY, Floats, compose, from_planar, inverse
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.nodes.filter.frames import Frames
from kbr_filter.sensors.alignment.tf_tree import TfTree
from kbr_filter.sensors.alignment.ticks import SECOND

# An estimate waits this long for tf to reach its stamp, and then takes tf's newest pose.
LONGEST_WAIT_NS = SECOND
MOST_WAITING = 1000


class Link(NamedTuple):
    """The pose of `child` in the map at a stamp. One that `drifts` slowly may be post-dated."""

    stamp_ns: int
    child: str
    pose: Floats
    drifts: bool


class OdometryPose(NamedTuple):
    """From the motion topic: the pose of `frame` in the odom frame, if it is known just now."""

    frame: str
    pose: Floats | None


class Anchor:
    def __init__(self, tree: TfTree, space: StateSpace) -> None:
        self._tree, self._space = tree, space
        self._waiting: deque[tuple[int, Floats]] = deque(maxlen=MOST_WAITING)
        self._correction: tuple[str, Floats] | None = None

    def after_estimate(
        self, stamp_ns: int, pose: Floats, frames: Frames, odometry: OdometryPose | None
    ) -> Link | None:
        """`pose` is the state's, whose frame is `frames.base_link`."""
        body, root = self._chain(frames, odometry)
        if self._tree.newest_ns(root, body) is not None:
            self._waiting.append((stamp_ns, pose))
            self._settle(body, root)
        elif odometry is None:
            mount = self._mount(root, body, stamp_ns)
            return Link(stamp_ns, root, self._without(pose, mount), drifts=False)
        elif odometry.pose is not None:
            mount = self._mount(odometry.frame or body, body, stamp_ns)
            self._correction = frames.odom, self._without(pose, compose(odometry.pose, mount))
        return Link(stamp_ns, *self._correction, drifts=True) if self._correction else None

    def after_tf(self, frames: Frames, odometry: OdometryPose | None) -> Link | None:
        """The correction at tf's newest stamp, which keeps it fresh between slow estimates."""
        body, root = self._chain(frames, odometry)
        if (newest_ns := self._tree.newest_ns(root, body)) is None:
            return None
        self._settle(body, root)
        return Link(newest_ns, *self._correction, drifts=True) if self._correction else None

    def _mount(self, parent: str, body: str, stamp_ns: int) -> Floats:
        pose = self._tree.pose(parent, body, stamp_ns)
        return IDENTITY if pose is None else pose

    def _chain(self, frames: Frames, odometry: OdometryPose | None) -> tuple[str, str]:
        """The state's frame, or the base if tf does not know that; and the root above it."""
        body = frames.base_link.strip("/")
        above = self._tree.ancestry(body)
        if len(above) == 1 and odometry and odometry.frame:
            stand_in = self._tree.ancestry(odometry.frame)
            above = above if body in stand_in else stand_in
        odom = frames.odom.strip("/")
        return above[0], odom if odom in above else above[-1]

    def _settle(self, body: str, root: str) -> None:
        """Pair the newest estimate that tf has reached with tf's pose at its stamp."""
        newest_ns, ready = self._tree.newest_ns(root, body) or 0, None
        while self._waiting and not 0 < self._waiting[0][0] - newest_ns < LONGEST_WAIT_NS:
            ready = self._waiting.popleft()
        if ready and (odometry := self._tree.pose(root, body, ready[0])) is not None:
            self._correction = root, self._without(ready[1], odometry)

    def _without(self, pose: Floats, part: Floats) -> Floats:
        """`pose` after the inverse of `part`, of which only what the state also has counts."""
        space = self._space
        if not space.quaternion:
            flat = from_planar(se3.to_planar(part) * [1, 1, space.heading is not None])
            part = [*flat[:2], part[2] * (len(space.position) > 2), *flat[3:]]
        return compose(pose, inverse(part))

"""One camera's keyframes among the drives' steps, with the body's pose and velocity at each."""

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import Layout
from kbr_filter.geometry import se3
from kbr_filter.sensors.camera.decoder import SAME_ASPECT
from kbr_filter.sensors.camera.learner import CameraLearner
from kbr_filter.sensors.camera.points.body import places_and_turns, stated_axes
from kbr_filter.sensors.camera.points.geometry import lengths
from kbr_filter.sensors.camera.points.mapping import Frames
from kbr_filter.sensors.camera.points.rig import Truth
from kbr_filter.sensors.camera.snapshots import depths_in
from kbr_filter.sensors.learner import Drives

# A keyframe's cells have at most this cosine to the last one's.
NEW_VIEW = 0.7
# A keyframe adds nothing where an earlier visit, at least so many before, had one within a usual
# step and so many radians.
VISIT, SAME_FACING = 20, 0.25
MOST_VIEWS = 3000


def _heads(learner: CameraLearner, drives: Drives, rows: Array) -> tuple[Array, Array]:
    """The states' places and turns, moved as tf says that the camera has moved on the robot."""
    places, turns = places_and_turns(learner.space, drives.states[rows])
    for at, measured in enumerate(drives.observations.measurements[rows, learner.sensors[0]]):
        if measured and (move := measured.extrinsic) is not None:
            places[at], turns[at] = places[at] + turns[at] @ move[:3], turns[at] @ se3.matrix(move)
    return places, turns


def _truth(learner: CameraLearner, drives: Drives, rows: Array) -> Truth:
    earlier, later = (np.clip(rows + step, 0, len(drives.t) - 1) for step in (-1, 1))
    ends = [
        np.where(drives.logs[each] == drives.logs[rows], each, rows) for each in (earlier, later)
    ]
    own, first, last = (_heads(learner, drives, at) for at in (rows, *ends))
    turned = Rotation.from_matrix(last[1] @ first[1].transpose(0, 2, 1)).as_rotvec()
    seconds = (drives.t[ends[1]] - drives.t[ends[0]])[:, None]
    return Truth(
        *own, np.hstack([last[0] - first[0], turned]) / np.where(seconds > 0, seconds, np.inf)
    )


def _first_visits(truth: Truth) -> Array:
    step = np.median(lengths(np.diff(truth.places, axis=0))) + 1e-9
    facing = truth.turns[:, :, :2].reshape(-1, 6) / SAME_FACING
    cells = np.rint(np.hstack([truth.places / step, facing]))
    _, firsts, own = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    return np.flatnonzero(np.arange(len(cells)) - firsts[own.ravel()] < VISIT)


def _depth_beside(layout: Layout, at: int) -> int | None:
    """The depth image of this colour one's shape, unless another colour one is named nearer."""
    shown = {
        n: each.geometry for n, each in enumerate(layout.sensors) if "snapshot" in each.geometry
    }
    aspect = np.divide(*shown[at]["size"])
    for other, geometry in shown.items():
        colours = [n for n in shown if not shown[n]["is_depth"]]
        is_alike = abs(np.divide(*geometry["size"]) / aspect - 1) < SAME_ASPECT
        if geometry["is_depth"] and is_alike and min(colours, key=lambda n: abs(n - other)) == at:
            return other
    return None


class Keyframes:
    """`rows` are the keyframes' among the drives. `depth` is the sensor of their depths."""

    def __init__(self, layout: Layout, learner: CameraLearner, drives: Drives) -> None:
        self._layout, self._learner, self._drives = layout, learner, drives
        self._at = at = learner.sensors[0]
        self.size, self.depth = (
            tuple(layout.sensors[at].geometry["snapshot"]),
            _depth_beside(layout, at),
        )
        self.stated = stated_axes(learner.space)
        shown = drives.observations.rows_of(at)
        seconds = np.diff(drives.t[shown])
        self.period = float(np.median(seconds[seconds > 0])) if (seconds > 0).any() else 1.0
        self.rows = rows = learner.distinct(drives.observations, NEW_VIEW)
        if len(rows) > VISIT:
            rows = rows[_first_visits(self.truth(rows))]
            self.rows = rows[:: -(-len(rows) // MOST_VIEWS)]

    def truth(self, rows: Array) -> Truth:
        return _truth(self._learner, self._drives, rows)

    def frames(self, rows: Array) -> Frames:
        files, depths = self._snapshots(rows, self._at), None
        # Without a position in the state, the points have no scale.
        if self.depth is not None and self._learner.space.position:
            size = tuple(self._layout.sensors[self.depth].geometry["snapshot"])
            depths = np.array([depths_in(each, size) for each in self._snapshots(rows, self.depth)])
        return Frames(files, self.size, self.truth(rows), depths)

    def _snapshots(self, rows: Array, at: int) -> list[Array | None]:
        return [each and each.snapshot for each in self._drives.observations.values(at, rows)]

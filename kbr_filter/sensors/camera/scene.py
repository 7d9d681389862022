"""A camera on a planar robot: its lens and the depths that it saw, which place it off the path."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kbr_filter.base.arrays import Array, require_indices, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.compiled.numbering import numbered
from kbr_filter.sensors.camera.cells import COLUMNS, Codes, best_shifts
from kbr_filter.sensors.camera.warping import Lens, column_points, slot_tables, warped_cosines

# Turns that are tried between two live frames, in cells.
TURNS = np.arange(-12, 12.1, 0.5)
# A cosine on less of the frame than this is not scaled up any further.
LEAST_OVERLAP = 0.3


def _lifts(live: Array, codes: Codes, rows: Array) -> Array:
    return best_shifts(live, codes, rows)[1][:, 1].astype(np.int64)


@dataclass(frozen=True)
class Scene:
    """`inverse_depth` (frames, COLUMNS) are inverse depths.

    `axes` place x, y and yaw in the state.
    """

    turn: float
    mount: float
    is_pinhole: bool
    inverse_depth: Array
    axes: Array

    def __post_init__(self) -> None:
        require_shape("the columns' depths", self.inverse_depth, None, COLUMNS)
        require_shape("the pose's axes", self.axes, 3)
        require_indices("the pose's axes", self.axes, 3)
        if not self.turn:
            raise KbrError("the lens has no angle")

    @cached_property
    def lens(self) -> Lens:
        return Lens(self.turn, self.mount, self.is_pinhole)

    def cosines(
        self, live: Array, codes: Codes, stored_states: Array, states: Array, rows: Array
    ) -> Array:
        """Of the live frame with frames `rows` (n, k), warped to the `states` (n, 3)."""
        used, frames = numbered(rows)
        tables = slot_tables(live, codes, used, _lifts(live, codes, used))
        taken, poses = (each.take(self.axes, axis=1) for each in (stored_states[used], states))
        points = column_points(self._bearings, taken, self.inverse_depth[used])
        cosines, shares = warped_cosines(poses, frames, tables, points, self.lens)
        return cosines / np.sqrt(np.sqrt(np.maximum(shares, LEAST_OVERLAP)))

    def move_cosines(self, live: Array, before: Codes, strides: Array) -> tuple[Array, Array]:
        """Turns since the frame `before`, and a row of cosines for each: one per stride.

        `strides` (m, 2) are steps in the robot's frame at mid-turn. Depths are the usual ones.
        """
        turns, only = TURNS[:, None] * self.turn, np.zeros(1, np.int64)
        ends = (strides[:, 0] + 1j * strides[:, 1]) * np.exp(0.5j * turns)
        poses = np.empty((*ends.shape, 3))
        poses[..., 0], poses[..., 1], poses[..., 2] = ends.real, ends.imag, turns
        tables = slot_tables(live, before, only, _lifts(live, before, only))
        poses, frames = poses.reshape(-1, 3), np.zeros((ends.size, 1), np.int64)
        cosines, shares = warped_cosines(poses, frames, tables, self._usual_points, self.lens)
        scaled = cosines / np.sqrt(np.maximum(shares, LEAST_OVERLAP))
        return TURNS * self.turn, scaled.reshape(len(TURNS), len(strides))

    @cached_property
    def _usual_points(self) -> Array:
        usual = np.median(self.inverse_depth, axis=0, keepdims=True)
        return column_points(self._bearings, np.zeros((1, 3)), usual)

    @cached_property
    def _bearings(self) -> Array:
        return self.lens.bearings

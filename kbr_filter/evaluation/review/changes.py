"""Where a laser's map no longer fits: what `update` would change in it.

A cloud is sparse, so any drive adds voxels all over it, and those would say nothing.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.base.arrays import Array
from kbr_filter.data.maps import EVEN
from kbr_filter.filters.filter import Estimate
from kbr_filter.filters.status import OK
from kbr_filter.model.model import Model
from kbr_filter.sensors.alignment.ticks import Tick
from kbr_filter.sensors.learner import Drives
from kbr_filter.sensors.map_kernel import MapKernel
from kbr_filter.sensors.revision import Change

# One scan is kept in each cell of poses, of so many metres and radians.
CELL = 0.25
# In metres, behind the face of a thick wall.
DEEPEST = 0.5


class KeyScans:
    """The latest trusted scan of each place, so that memory follows the site and not the time."""

    def __init__(self, model: Model) -> None:
        self._kernel = next((each for each in model.maps if each.is_flat), None)
        self._layout = model.layout
        self._kept: dict[bytes, tuple[Array, Array]] = {}

    def add(self, ticks: Sequence[Tick], estimates: Sequence[Estimate]) -> None:
        if self._kernel is None:
            return
        states = np.array([each.mean for each in estimates])[:, self._layout.space.canonical_order]
        keys = np.floor(states / CELL).astype(np.int64)
        for key, state, tick, estimate in zip(keys, states, ticks, estimates, strict=True):
            if estimate.status == OK and (observation := tick.step.observation) is not None:
                self._kept.pop(key.tobytes(), None)
                self._kept[key.tobytes()] = state, observation

    def change(self) -> Change | None:
        if self._kernel is None or not self._kept:
            return None
        (states, rows), count = zip(*self._kept.values(), strict=True), len(self._kept)
        channels = np.full((count, max(map(len, rows))), np.nan)
        for wide, own in zip(channels, rows, strict=True):
            wide[: len(own)] = own
        numbers = np.arange(count)
        drives = Drives(np.array(states), channels, np.empty((count, 0)), numbers, [], numbers)
        if (revised := self._kernel.revised(drives, True)) is None:
            return None
        return _beyond_thickness(revised[1], self._kernel)


def _beyond_thickness(change: Change, kernel: MapKernel) -> Change:
    """A surface within a thick wall is no new one, and the face before it has not gone."""
    grid = kernel.occupancy().as_grid_map()
    places = np.clip(grid.indices(change.came), 0, np.array(grid.cells.shape)[:, None] - 1)
    is_within = grid.cells[tuple(places)] > EVEN
    gaps = cKDTree(change.came[is_within]).query(change.went)[0]
    return change._replace(came=change.came[~is_within], went=change.went[gaps > DEEPEST])

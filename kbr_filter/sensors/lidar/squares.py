"""A search by the hits alone, a square of the map at a time.

The places' views stop at drawn walls that beams may pass, such as glass. This search does not.
"""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.registration.correlation import BLOCK, REACH, Field
from kbr_filter.sensors.lidar.beams import X, Y
from kbr_filter.sensors.lidar.places import FINALISTS

# A cell has so many metres, and a square so many cells.
CELL, SIDE = 0.3, 3 * BLOCK
# A field takes longer to make than to search, and has about 100 kB.
KEPT_FIELDS = 64


class Squares:
    """Of the `walls` (n, 2), wherever there are `places` (m, 2)."""

    def __init__(self, walls: Array, places: Array) -> None:
        self._walls, origin = walls / CELL, places.min(axis=0) / CELL
        self._corners = origin + SIDE * np.unique((places / CELL - origin) // SIDE, axis=0)
        self._fields: dict[int, Field] = {}

    def search(self, hits: Array, turn: int) -> Array:
        """Poses (n, 3) to match from."""
        corner = self._corners[at := turn % len(self._corners)]
        if (field := self._fields.get(at)) is None:
            is_near = (np.abs(self._walls - corner - SIDE / 2) < SIDE / 2 + REACH).all(axis=1)
            points = np.vstack([corner - REACH, corner + SIDE + REACH, self._walls[is_near]])
            field = Field.of(points, np.s_[2:])
            self._fields |= {at: field} if at < KEPT_FIELDS else {}
        starts = corner + np.indices([SIDE // BLOCK] * 2).reshape(2, -1).T * BLOCK
        found = field.within(field.blocks_at(starts), hits[:, [X, Y]] / CELL, FINALISTS)
        return found * [CELL, CELL, 1]

"""Maps as users have them: nav2's occupancy grid, and a saved cloud."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.base.limits import EXTENT

# As in nav_msgs/OccupancyGrid, where the values between are percentages.
UNKNOWN, FREE, EVEN, OCCUPIED = -1, 0, 50, 100
# In metres.
FINEST, COARSEST = 0.001, 2.0
# A robot's usual height, up to which a 3-D map's surfaces are in its way.
HEADROOM = 1.5


@dataclass(frozen=True)
class GridMap:
    """`cells` (rows, columns) count from the corner at `origin`, which is x, y and yaw."""

    cells: Array
    origin: tuple[float, ...]
    resolution: float

    def __post_init__(self) -> None:
        require_shape("the map", self.cells, None, None)
        if self.cells.dtype != np.int8 or not self.cells.size:
            raise KbrError("the map has no cells")
        if not FINEST <= self.resolution <= COARSEST:
            raise KbrError(
                f"the resolution must be from {FINEST} to {COARSEST:g} metres for each cell, "
                f"not {self.resolution:g}"
            )
        if len(self.origin) != 3 or not math.hypot(*self.origin) < EXTENT / 4:
            raise KbrError(f"the origin must be [x, y, yaw] in metres, not {list(self.origin)}")

    def points(self, rows: Array, columns: Array) -> Array:
        """Where the cells' centres are, as (n, 2). Indices may be fractions."""
        places = (columns + 0.5 + 1j * (rows + 0.5)) * self._step + complex(*self.origin[:2])
        return np.column_stack([places.real, places.imag])

    def indices(self, points: Array) -> tuple[Array, Array]:
        """The rows and columns at points (n, 2), which may be outside the grid."""
        places = (points @ [1, 1j] - complex(*self.origin[:2])) / self._step
        return np.floor(places.imag).astype(np.int64), np.floor(places.real).astype(np.int64)

    def upright(self) -> "GridMap":
        """The same cells in the same places, on a grid that is not turned, as nav2 needs it."""
        if not self.origin[2]:
            return self
        height, width = self.cells.shape
        corners = self.points(*np.array([[0, 0, height, height], [0, width, 0, width]]) - 0.5)
        shape = np.ceil(np.ptp(corners, axis=0)[::-1] / self.resolution).astype(int)
        origin = (*corners.min(axis=0).tolist(), 0.0)
        grid = GridMap(np.full(shape, UNKNOWN, np.int8), origin, self.resolution)
        for row, own in enumerate(grid.cells):
            rows, columns = self.indices(grid.points(np.array(row), np.arange(len(own))))
            inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
            own[inside] = self.cells[rows[inside], columns[inside]]
        # Sampling alone would leave gaps in a thin wall.
        walls = np.nonzero(self.cells > EVEN)
        np.maximum.at(grid.cells, grid.indices(self.points(*walls)), self.cells[walls])
        return grid

    @property
    def _step(self) -> complex:
        return self.resolution * complex(math.cos(self.origin[2]), math.sin(self.origin[2]))


class SavedMap(NamedTuple):
    """A user's `grid`, and its cells that were seen to be `free`, as packed bits in each row.

    That may be fewer than the grid says, as the usual thresholds make the unknown grey free.
    """

    name: str
    grid: GridMap
    free: Array
    frame: str = "map"

    @classmethod
    def of(cls, name: str, grid: GridMap, frame: str = "map") -> "SavedMap":
        """With all that the grid calls free."""
        return cls(name, grid, np.packbits((grid.cells >= FREE) & (grid.cells < EVEN), 1), frame)

    def are_free(self, rows: slice | Array) -> Array:
        return np.unpackbits(self.free[rows], 1, self.grid.cells.shape[1]).view(bool)


class Occupancy(NamedTuple):
    """`cells` (rows, columns), with row 0 at the lowest y. `origin` is cell (0, 0)'s low corner."""

    cells: Array
    origin: tuple[float, float]
    resolution: float

    def as_grid_map(self) -> GridMap:
        return GridMap(np.ascontiguousarray(self.cells), (*self.origin, 0.0), self.resolution)


class SavedCloud(NamedTuple):
    name: str
    points: Array
    frame: str = "map"


AnyMap = SavedMap | SavedCloud

"""The lidar kernel. It embeds the points that scans hit, and not their ranges.

A wall is the same wall from any pose, so one pass teaches every heading and every place nearby.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import PLACEMENT, Layout
from kbr_filter.data.maps import AnyMap, GridMap, Occupancy, SavedMap
from kbr_filter.sensors.answers import Evidence, Scores
from kbr_filter.sensors.learner import Drives
from kbr_filter.sensors.lidar import drawing, tracking
from kbr_filter.sensors.lidar.beams import MOST_HITS, Laser, beam_table, hits_of, reweigh
from kbr_filter.sensors.lidar.depth import half_thicknesses, matched_depth
from kbr_filter.sensors.lidar.icp import (
    COARSE_BEAMS,
    MOST_THROUGH,
    ON_WALLS,
    TRACED_BEAMS,
    measure,
    novelty,
    roughness,
)
from kbr_filter.sensors.lidar.occupancy import occupancy
from kbr_filter.sensors.lidar.places import Places, best_matches
from kbr_filter.sensors.lidar.squares import Squares
from kbr_filter.sensors.lidar.tiles import CELL
from kbr_filter.sensors.lidar.tracking import CLEAR_FIT
from kbr_filter.sensors.lidar.walls import HALVES, Grid, Walls
from kbr_filter.sensors.map_kernel import Extent, MapKernel
from kbr_filter.sensors.revision import Change

FEWEST_HITS = 5
# A proposal's standard deviations in x, y and yaw.
RADII = np.array([0.15, 0.15, 0.08])
# A drawn sector is off by so many metres.
DRAWN_NOISE = 0.01
# In metres: how far a SLAM puts a wall from where it is, and a scanner from the wall.
MAP_ERROR, USUAL_RANGE = 0.02, 3.0

# A mapper that smears a wall to both sides of its surface is as unsure where that is.
SMEAR_PER_DEPTH = 2.0
# The depth is a mean over so many trusted scans: the first ones, and then one in so many.
FIRST_SCANS = 10

_beam_table, _NO_DEPTHS = lru_cache(maxsize=8)(beam_table), np.empty(0)


class Scan(NamedTuple):
    """Its `hits`, and the `depth` in the walls that so many `trusted` scans have shown."""

    hits: Array
    depth: float
    trusted: int


@dataclass(frozen=True)
class LidarKernel(MapKernel):
    """All of a robot's scanners, on one map. `axes` are the places of x, y and yaw in the state.

    `grid_map` is the user's map, if the walls began with one. Once scans have added to it,
    `drawing` is that map as it was given.
    """

    lasers: tuple[Laser, ...]
    axes: Array
    walls: Walls
    places: Places
    grid_map: GridMap | None = None
    drawing: GridMap | None = None

    part, is_flat = "walls", True
    refinement = "scan matching"
    alike_fits = -math.inf, ON_WALLS

    @property
    def search_turns(self) -> int:
        return self.places.turns

    @property
    def radii(self) -> Array:
        return RADII[self.pose_axes]

    @property
    def pose_axes(self) -> Array:
        return np.argsort(self.axes)

    def require_sizes(self, layout: Layout, samples: int) -> None:
        inside = [
            0 <= laser.start < laser.start + laser.count <= layout.observation_width
            and laser.slot >= 0
            and len(laser.stated) in (0, len(PLACEMENT))
            for laser in self.lasers
        ]
        is_pose = self.axes.dtype == np.int64 and sorted(self.axes) == [0, 1, 2]
        if not (inside and all(inside) and is_pose and layout.space.dim == 3):
            raise KbrError("the scanners do not fit the observation and the state")

    def example(self, layout: Layout) -> dict[int, Any]:
        starts = [laser.start for laser in self.lasers]
        own = (
            at
            for at, each in enumerate(layout.channels)
            for n in starts
            if each.start <= n < each.stop
        )
        return dict.fromkeys(own, USUAL_RANGE)

    def read(self, observation: Array, previous: Any = None) -> Scan | None:
        beams, is_placed = self._beams, 0 < self._last_slot < len(observation)
        if is_placed:
            beams = _beam_table(tuple(laser.placed_by(observation) for laser in self.lasers))
        hits = hits_of(np.asarray(observation), *beams, MOST_HITS)
        if len(hits) < FEWEST_HITS:
            return None
        depth, trusted = previous[1:] if previous else (self.learns * self._thickness / 2, 0)
        if depth:
            reweigh(hits, roughness(SMEAR_PER_DEPTH * depth))
        return Scan(hits, depth, trusted)

    def learned(self, reading: Scan, state: Array) -> Scan:
        hits, depth, count = reading
        if count < FIRST_SCANS or not count % FIRST_SCANS:
            sigmas = np.r_[RADII, self._thickness]
            change = matched_depth(self._grid(reading), hits, state[self.axes], sigmas) - depth
            depth += change / min(count + 1, FIRST_SCANS)
        return Scan(hits, depth, count + 1)

    def score(self, reading: Scan, states: Array) -> Scores:
        return Scores(
            *tracking.score(self._grid(reading), reading.hits, states.take(self.axes, axis=1))
        )

    def propose(self, reading: Scan, turn: int) -> Array:
        grid, hits = self._grid(reading), reading.hits
        poses = self.places.propose(grid, hits, turn)
        if novelty(measure(grid, hits, tuple(poses[0]), COARSE_BEAMS, TRACED_BEAMS)) > CLEAR_FIT:
            poses = best_matches(grid, hits, np.vstack([poses, self._squares.search(hits, turn)]))
        return poses.take(self.pose_axes, axis=1)

    def rules_out(self, reading: Scan, state: Array) -> bool:
        pose = tuple(state[self.axes])
        fit = measure(self._grid(reading), reading.hits, pose, COARSE_BEAMS, TRACED_BEAMS)
        return fit.through > MOST_THROUGH / 4

    def refine(self, reading: Scan, means: Array, covariances: Array) -> Evidence:
        grid, hits, depths = self._grid(reading), reading.hits, _NO_DEPTHS
        if self.learns and not reading.trusted:
            sigmas = np.r_[2 * RADII, self._thickness]
            depths = np.array(
                [matched_depth(grid, hits, each[self.axes], sigmas) for each in means]
            )
        # Arrays are far cheaper to make here than to hand back from compiled code.
        h, zeros = len(means), np.zeros
        out = zeros(h), zeros(h), zeros(h, np.bool_), zeros((h, 3)), zeros((h, 3, 3))
        tracking.evidence(grid, hits, depths, means, covariances, self.axes, out)
        return Evidence(*out)

    def draw(self, reading: Scan, states: Array, noise: Array) -> Array:
        offsets = drawing.draw(self._grid(reading), reading.hits, states.take(self.axes, axis=1))
        return offsets + DRAWN_NOISE * noise[: len(offsets)]

    @cached_property
    def learns(self) -> bool:
        return self._thickness > CELL

    @cached_property
    def _squares(self) -> Squares:
        return Squares(self.walls.points, self.places.points)

    @cached_property
    def _halves(self) -> Array:
        drawn = self.drawing or self.grid_map
        return half_thicknesses(drawn, self.walls.patches) if drawn else self.walls.grid[HALVES]

    @cached_property
    def _thickness(self) -> float:
        """Half that of the usual wall."""
        return float(np.median(np.abs(self._halves))) if len(self._halves) else 0.0

    def _grid(self, scan: Scan) -> Grid:
        if not self.learns:
            return self.walls.grid
        return *self.walls.grid[:HALVES], self._halves, scan.depth, SMEAR_PER_DEPTH * scan.depth

    @cached_property
    def _beams(self) -> tuple[Array, Array]:
        return beam_table(self.lasers)

    @cached_property
    def _last_slot(self) -> int:
        return max(laser.slot for laser in self.lasers)

    def occupancy(self) -> Occupancy:
        if self.grid_map is None:
            return occupancy(self.walls)
        grid = self.grid_map.upright()
        return Occupancy(grid.cells, (grid.origin[0], grid.origin[1]), grid.resolution)

    def extent(self, places: int) -> Extent:
        grid = self.grid_map
        assert grid is not None
        points = self.places.points[:: len(self.places.points) // places + 1]
        poses = np.column_stack([points, np.linspace(-np.pi, np.pi, len(points), endpoint=False)])
        sides, order = grid.resolution * np.array(grid.cells.shape[::-1]), self.pose_axes
        return Extent(poses[:, order], map_sigma(grid)[order], sides, grid.resolution)

    # A node needs none of the mapping, so that is imported on first use.

    def in_map(self, saved: AnyMap, layout: Layout) -> "LidarKernel | None":
        from kbr_filter.sensors.lidar.drawn import drawn_kernel

        return drawn_kernel(saved, self.lasers, self.axes) if isinstance(saved, SavedMap) else None

    def located(self, drive: Drives, truth: Array | None) -> Array:
        from kbr_filter.sensors.lidar.bridging import located

        return located(self, drive.in_one_array(), truth)

    def revised(self, drives: Drives, redraws: bool) -> "tuple[LidarKernel, Change] | None":
        from kbr_filter.sensors.lidar.revising import revised

        return revised(self, drives.in_one_array(), redraws)

    def compile_deskewing(self, has_speed: bool) -> None:
        from kbr_filter.sensors.lidar.deskew import ScanSpeed

        if not has_speed:
            ScanSpeed.compile()


def map_sigma(grid: GridMap) -> Array:
    """How well a map can give x, y and yaw, as standard deviations."""
    metres = math.hypot(MAP_ERROR, grid.resolution / 3)
    return np.array([metres, metres, metres / USUAL_RANGE])

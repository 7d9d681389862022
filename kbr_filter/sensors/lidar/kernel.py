"""The lidar kernel. It embeds the points that scans hit, and not their ranges.

A wall is the same wall from any pose, so one pass teaches every heading and every place nearby.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import PLACEMENT
from kbr_filter.data.maps import GridMap, Occupancy
from kbr_filter.sensors.kernel import Evidence, Scores, SensorKernel, misfit_margin
from kbr_filter.sensors.lidar import drawing, tracking
from kbr_filter.sensors.lidar.beams import MOST_HITS, Laser, beam_table, hits_of
from kbr_filter.sensors.lidar.icp import ON_WALLS
from kbr_filter.sensors.lidar.occupancy import occupancy
from kbr_filter.sensors.lidar.places import Places
from kbr_filter.sensors.lidar.walls import Walls

FEWEST_HITS = 5
# A proposal's standard deviations in x, y and yaw.
RADII = np.array([0.15, 0.15, 0.08])
# Pairs are drawn this share of those radii more widely, with ranges that are off by so many metres.
SLIP_SHARE, DRAWN_NOISE = 0.4, 0.03
# In metres: how far a SLAM puts a wall from where it is, and a scanner from the wall.
MAP_ERROR, USUAL_RANGE = 0.02, 3.0

_beam_table = lru_cache(maxsize=8)(beam_table)


@dataclass(frozen=True)
class LidarKernel(SensorKernel):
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

    novelty_limit = 1.0
    refinement = "scan matching"
    is_bounded = False

    @property
    def search_turns(self) -> int:
        return self.places.turns

    @property
    def radii(self) -> Array:
        return RADII[np.argsort(self.axes)]

    def require_sizes(self, observation_width: int, dim: int, samples: int) -> None:
        inside = [
            0 <= laser.start < laser.start + laser.count <= observation_width
            and laser.slot >= 0
            and len(laser.stated) in (0, len(PLACEMENT))
            for laser in self.lasers
        ]
        is_pose = dim == 3 and self.axes.dtype == np.int64 and sorted(self.axes) == [0, 1, 2]
        if not (inside and all(inside) and is_pose):
            raise KbrError("the scanners do not fit the observation and the state")

    def fill_in_example(self, observation: Array) -> None:
        observation[self._beams[0]] = USUAL_RANGE

    def read(self, observation: Array, previous: Array | None = None) -> Array | None:
        beams, is_placed = self._beams, 0 < self._last_slot < len(observation)
        if is_placed:
            beams = _beam_table(tuple(laser.placed_by(observation) for laser in self.lasers))
        hits = hits_of(observation, *beams, MOST_HITS)
        return hits if len(hits) >= FEWEST_HITS else None

    def score(self, reading: Array, states: Array) -> Scores:
        return Scores(*tracking.score(self.walls.grid, reading, states.take(self.axes, axis=1)))

    def propose(self, reading: Array, turn: int) -> Array:
        poses = self.places.propose(self.walls.grid, reading, turn)
        return poses.take(np.argsort(self.axes), axis=1)

    def margin(self, log_likelihood: float) -> float:
        return misfit_margin(ON_WALLS - log_likelihood)

    def refine(self, reading: Array, means: Array, covariances: Array) -> Evidence:
        # Arrays are far cheaper to make here than to hand back from compiled code.
        h, zeros = len(means), np.zeros
        out = zeros(h), zeros(h), zeros(h, np.bool_), zeros((h, 3)), zeros((h, 3, 3))
        tracking.evidence(self.walls.grid, reading, means, covariances, self.axes, out)
        return Evidence(*out)

    def draw(self, reading: Array, states: Array, noise: Array) -> Array:
        offsets = drawing.draw(self.walls.grid, reading, states.take(self.axes, axis=1))
        return offsets + DRAWN_NOISE * noise[: len(offsets)]

    @cached_property
    def slip(self) -> Array:
        return np.diag((SLIP_SHARE * self.radii) ** 2)

    def judge(self, reading: Array, means: Array, covariances: Array, shifts: Array) -> Evidence:
        h, zeros = len(means), np.zeros
        out = zeros(h), zeros(h), zeros(h, np.bool_)
        tracking.judge(self.walls.grid, reading, means, covariances, shifts, self.axes, out)
        return Evidence(*out, shifts, covariances)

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


def map_sigma(grid: GridMap) -> Array:
    """How well a map can give x, y and yaw, as standard deviations."""
    metres = math.hypot(MAP_ERROR, grid.resolution / 3)
    return np.array([metres, metres, metres / USUAL_RANGE])

"""Finding a scan's pose from nothing.

Training casts a full circle of rays from places all over the free space. A scan is compared with
each such view at every heading, in bytes, and the best few are matched properly.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.arrays import Array, require_shape
from kbr_filter.compiled.jit import compiled, inlined
from kbr_filter.errors import KbrError
from kbr_filter.sensors.lidar.equations import Triple
from kbr_filter.sensors.lidar.fans import FARTHEST, FROM_X, FROM_Y, X, Y, turned
from kbr_filter.sensors.lidar.matching import (
    COARSE_BEAMS,
    TRACED_BEAMS,
    approach,
    log_likelihood,
    measure,
    novelty,
    step_between,
)
from kbr_filter.sensors.lidar.tiles import (
    CELL,
    SIDE,
    TILE_CELLS,
    cell_centres,
    cell_indices,
    tile_keys,
)
from kbr_filter.sensors.lidar.walls import Grid, Walls, cast

DIRECTIONS, MOST_COMPARED = 72, 36
# Places stand this many cells apart; twice that where they are over NEAR_PATH metres from the path.
SPACING, NEAR_PATH = 8, 2.0
CLEARANCE = 0.12
# Places in a block, and blocks searched in one turn.
BLOCK, BLOCKS_PER_TURN = 256, 64
# The most that a direction costs, as steps of `_code`: if the scan ends short, as it does behind
# a person, and if it sees further than the view.
SHORT_CAP, LONG_CAP = 8, 14
# A near hit is more often on something new, so its cap is at most its code over this.
CODES_PER_CAP = 7
# Places that are matched, matches whose beams are traced, and poses that are proposed, at most.
CANDIDATES, MOST_TRACED, PROPOSALS = 96, 32, 8
# A match that is this far behind the best one, in log likelihood, is no rival.
HOPELESS = 20.0
# Each search looks from another point near the scanner, which in effect moves the lattice.
SIDESTEP, GOLDEN_ANGLE = 0.18, 2.39996


@dataclass(frozen=True)
class Places:
    """`points` (blocks · BLOCK, 2), and their coded ranges `views` (blocks, DIRECTIONS, BLOCK)."""

    points: Array
    views: Array

    def __post_init__(self) -> None:
        require_shape("the places' views", self.views, None, DIRECTIONS, BLOCK)
        require_shape("the places", self.points, len(self.views) * BLOCK, 2)
        if not len(self.views) or self.views.dtype != np.uint8:
            raise KbrError("the places have no views")

    @property
    def turns(self) -> int:
        """How many searches it takes to try every place."""
        return -(-len(self.views) // BLOCKS_PER_TURN)

    def propose(self, grid: Grid, hits: Array, turn: int) -> Array:
        """Up to PROPOSALS distinct poses (n, 3), best first, none of them a misfit."""
        blocks = np.arange(turn % self.turns, len(self.views), self.turns)
        aside = turned(SIDESTEP * (turn > 0), 0.0, GOLDEN_ANGLE * turn)
        eye = hits[0, FROM_X] + aside[0], hits[0, FROM_Y] + aside[1]
        costs, headings = _compare(self.views, blocks, *_profile(hits, eye))
        best = np.sort(np.argpartition(costs, CANDIDATES)[:CANDIDATES])
        points = self.points[blocks[best // BLOCK] * BLOCK + best % BLOCK]
        poses = _match_all(grid, hits, eye, points, headings[best] * (math.tau / DIRECTIONS))
        return _best_distinct(grid, hits, poses)


def _first_in_each(points: Array, cells: int) -> Array:
    """The first row in each square of so many cells."""
    squares = np.floor(points / (cells * CELL)).astype(np.int64)
    return np.unique(tile_keys(squares), return_index=True)[1]


def _clear_points(walls: Walls) -> Array:
    lattice = np.arange(0, SIDE, SPACING)
    within = (lattice[:, None] * SIDE + lattice).ravel()
    cells = (np.arange(len(walls.tiles))[:, None] * TILE_CELLS + within).ravel()
    cells = cells[(walls.free.ravel()[cells >> 3] >> (cells & 7)) & 1 == 1]
    points = cell_centres(walls.tiles, cells)
    gaps = cKDTree(walls.points).query(points, distance_upper_bound=1)[0]
    return points[gaps > CLEARANCE]


def _in_whole_blocks(rows: Array) -> Array:
    return np.resize(rows, (-(-len(rows) // BLOCK) * BLOCK, *rows.shape[1:]))


def _by_place(views: Array) -> Array:
    return views.transpose(0, 2, 1).reshape(-1, DIRECTIONS)


def _places(walls: Walls, points: Array) -> Places:
    points = _in_whole_blocks(points)
    return Places(points, _views(walls.grid, points))


def _points_around(walls: Walls, path: Array) -> Array:
    points = _clear_points(walls)
    is_near = cKDTree(path).query(points, distance_upper_bound=NEAR_PATH)[0] < NEAR_PATH
    is_coarse = (points // (SPACING * CELL) % 2 == 0).all(axis=1)
    # A doorway may hold no point of the lattice.
    passed = path[_first_in_each(path, SPACING)]
    return np.concatenate([points[is_near | is_coarse], passed])


def fit_places(walls: Walls, path: Array) -> Places:
    """`path` (n, 2) is where the scanner was in training."""
    return _places(walls, _points_around(walls, path))


def revised_places(places: Places, walls: Walls, scanned: Walls, path: Array) -> Places:
    """For `walls` of which the `scanned` part has changed. Only there are views cast again."""
    points, rows = np.unique(places.points, axis=0, return_index=True)
    is_stale, more = cell_indices(scanned.tiles, points) >= 0, _points_around(scanned, path)
    gaps = cKDTree(points).query(more)[0]
    renewed = _places(walls, np.vstack([points[is_stale], more[gaps > 0.7 * SPACING * CELL]]))
    points = np.vstack([points[~is_stale], renewed.points])
    views = np.vstack([_by_place(places.views)[rows[~is_stale]], _by_place(renewed.views)])
    rows = _in_whole_blocks(np.sort(np.unique(points, axis=0, return_index=True)[1]))
    blocks = views[rows].reshape(-1, BLOCK, DIRECTIONS).transpose(0, 2, 1)
    return Places(points[rows], np.ascontiguousarray(blocks))


def places_without_path(walls: Walls) -> Places:
    """All over the free space; half as dense where that would take more than two searches."""
    if not len(points := _clear_points(walls)):
        raise KbrError("the map has no free space that a robot fits in; check its resolution")
    is_large = len(points) > 2 * BLOCKS_PER_TURN * BLOCK
    return _places(walls, points[_first_in_each(points, 2 * SPACING)] if is_large else points)


def with_path(places: Places, walls: Walls, path: Array) -> Places:
    more = _places(walls, path[_first_in_each(path, SPACING)])
    return Places(np.vstack([places.points, more.points]), np.vstack([places.views, more.views]))


@inlined
def _code(distance: float) -> int:
    """A range as a byte, in steps of about 2% of one more than the range."""
    return int(32 * np.log2(1 + max(distance, 0.0)) + 0.5)


@compiled
def _views(grid: Grid, points: Array) -> Array:
    views = np.empty((len(points) // BLOCK, DIRECTIONS, BLOCK), np.uint8)
    rays = [turned(1.0, 0.0, at * 2 * math.pi / DIRECTIONS) for at in range(DIRECTIONS)]
    for n in range(len(points)):
        for direction, (cos, sin) in enumerate(rays):
            distance = cast(grid, points[n, 0], points[n, 1], cos, sin, FARTHEST)[0]
            views[n // BLOCK, direction, n % BLOCK] = _code(distance)
    return views


@compiled
def _profile(hits: Array, eye: tuple[float, float]) -> tuple[Array, Array]:
    """The directions that have a hit, as seen from `eye`, and each one's coded range."""
    codes, misses = np.zeros(DIRECTIONS, np.uint8), np.full(DIRECTIONS, np.inf)
    for n in range(len(hits)):
        x, y = hits[n, X] - eye[0], hits[n, Y] - eye[1]
        place = math.atan2(y, x) * DIRECTIONS / (2 * math.pi) + DIRECTIONS
        direction, miss = int(place + 0.5) % DIRECTIONS, abs(place - int(place + 0.5))
        if miss < misses[direction]:
            codes[direction], misses[direction] = _code(math.sqrt(x * x + y * y)), miss
    seen = np.nonzero(codes)[0]
    seen = seen[
        np.arange(min(len(seen), MOST_COMPARED)) * len(seen) // min(len(seen), MOST_COMPARED)
    ]
    return seen, codes[seen]


@compiled
def _compare(views: Array, blocks: Array, directions: Array, codes: Array) -> tuple[Array, Array]:
    """For each place of the blocks, its least cost over all headings, and that heading."""
    costs = np.full((len(blocks), BLOCK), 2**15, np.uint16)
    headings, sums = np.zeros((len(blocks), BLOCK), np.uint8), np.empty(BLOCK, np.uint16)
    for b in range(len(blocks)):
        for heading in range(DIRECTIONS):
            sums.fill(0)
            for n in range(len(directions)):
                view, code = views[blocks[b], (directions[n] + heading) % DIRECTIONS], codes[n]
                high, low = (
                    np.uint8(code + min(SHORT_CAP, code // CODES_PER_CAP)),
                    np.uint8(max(code - LONG_CAP, 0)),
                )
                for p in range(BLOCK):
                    clipped = min(max(view[p], low), high)
                    sums[p] += np.uint8(max(clipped, code) - min(clipped, code))
            for p in range(BLOCK):
                headings[b, p] = heading if sums[p] < costs[b, p] else headings[b, p]
                costs[b, p] = min(sums[p], costs[b, p])
    return costs.ravel(), headings.ravel()


@compiled
def _match_all(
    grid: Grid, hits: Array, eye: tuple[float, float], points: Array, headings: Array
) -> Array:
    """For each start of the `eye`, the robot's matched pose."""
    poses, loose = np.empty((len(points), 3)), (1.0, 0.0, 1.0, 0.0, 0.0, 10.0)
    for n in range(len(points)):
        x, y = turned(eye[0], eye[1], headings[n])
        start = points[n, 0] - x, points[n, 1] - y, headings[n]
        pose = approach(grid, hits, start, start, loose, 1.0)
        poses[n, 0], poses[n, 1], poses[n, 2] = step_between((0.0, 0.0, 0.0), pose)
    return poses


@inlined
def _pose(poses: Array, row: int) -> Triple:
    return poses[row, 0], poses[row, 1], poses[row, 2]


@compiled
def _best_distinct(grid: Grid, hits: Array, poses: Array) -> Array:
    """Tracing beams is slow and can only lower a score, so it waits until a pose is in front."""
    scores, novelties = np.empty(len(poses)), np.full(len(poses), np.nan)
    for n in range(len(poses)):
        scores[n] = log_likelihood(measure(grid, hits, _pose(poses, n), COARSE_BEAMS, 0))
    chosen, count, least = np.empty((PROPOSALS, 3)), 0, -np.inf
    while count < PROPOSALS:
        front = int(np.argmax(scores))
        pose, score = _pose(poses, front), scores[front]
        if not score > least:
            break
        scores[front], is_new = -np.inf, True
        for n in range(count):
            dx, dy, turn = step_between(_pose(chosen, n), pose)
            is_new &= dx * dx + dy * dy + 4 * turn * turn > 0.3**2
        if is_new and np.isnan(novelties[front]):
            fit = measure(grid, hits, pose, COARSE_BEAMS, TRACED_BEAMS)
            scores[front], novelties[front] = log_likelihood(fit), novelty(fit)
            if np.isfinite(novelties).sum() == MOST_TRACED:
                scores[np.isnan(novelties)] = -np.inf
        elif is_new and (novelties[front] < 1 or count == 0):
            chosen[count, 0], chosen[count, 1], chosen[count, 2] = pose
            count, least = count + 1, max(least, score - HOPELESS)
    return chosen[:count]

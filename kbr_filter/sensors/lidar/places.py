"""Finding a scan's pose from nothing.

Training casts a full circle of rays from places all over the free space. A scan is compared with
each such view at every heading, in bytes, and the best few are matched properly.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.compiled.jit import bulky, compiled
from kbr_filter.sensors.lidar.beams import FARTHEST, FROM_X, FROM_Y, X, Y, turned
from kbr_filter.sensors.lidar.icp import (
    COARSE_BEAMS,
    TRACED_BEAMS,
    log_likelihood,
    measure,
    novelty,
)
from kbr_filter.sensors.lidar.multistart import finalists, is_among, pose_in, take_best
from kbr_filter.sensors.lidar.tiles import (
    CELL,
    SIDE,
    TILE_CELLS,
    cell_centres,
    cell_indices,
    tile_keys,
)
from kbr_filter.sensors.lidar.walls import DEPTH, SOLID, Grid, Walls

DIRECTIONS, MOST_COMPARED = 72, 36
# A place's cost and its heading share a number, of which the heading has so many bits.
HEADING_BITS = 7
# Places stand this many cells apart; twice that where they are over NEAR_PATH metres from the path.
SPACING, NEAR_PATH = 8, 2.0
# In metres: the least room around a place, and the width of a ray.
CLEARANCE, LANE = 0.12, 2 * CELL
# Places in a block, and blocks searched in one turn.
BLOCK, BLOCKS_PER_TURN = 256, 64
TILES_AT_ONCE, POINTS_AT_ONCE = 1024, 256 * BLOCK
# The most that a direction costs, as steps of `_code`: if the scan ends short, as it does behind
# a person, and if it sees further than the view.
SHORT_CAP, LONG_CAP = 8, 14
# A near hit is more often on something new, so its cap is at most its code over this.
CODES_PER_CAP = 7
# A beam meets a wall aslant, and so goes about so many times the depth into it.
SLANT = 1.5
# Places that are tried, those that are matched to the end, and poses that are proposed, at most.
CANDIDATES, FINALISTS, PROPOSALS = 96, 12, 8
# The precision that holds a match near its place.
LOOSE = 1.0, 0.0, 1.0, 0.0, 0.0, 10.0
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
        """Up to PROPOSALS distinct poses (n, 3), best first. Only the first may be a misfit."""
        blocks = np.arange(turn % self.turns, len(self.views), self.turns)
        aside = turned(SIDESTEP * (turn > 0), 0.0, GOLDEN_ANGLE * turn)
        eye = hits[0, FROM_X] + aside[0], hits[0, FROM_Y] + aside[1]
        costs, headings = _compare(self.views, blocks, *_profile(hits, eye, grid[DEPTH]))
        best = np.sort(np.argpartition(costs, CANDIDATES)[:CANDIDATES])
        points = self.points[blocks[best // BLOCK] * BLOCK + best % BLOCK]
        yaws = headings[best] * (math.tau / DIRECTIONS)
        robots = points.view(complex)[:, 0] - complex(*eye) * np.exp(1j * yaws)
        return best_matches(grid, hits, np.column_stack([robots.real, robots.imag, yaws]))


def best_matches(grid: Grid, hits: Array, starts: Array) -> Array:
    return _best_distinct(grid, hits, finalists(grid, hits, starts, starts, LOOSE, FINALISTS))


def _first_in_each(points: Array, cells: int) -> Array:
    """The first row in each square of so many cells."""
    squares = np.floor(points / (cells * CELL)).astype(np.int64)
    return np.unique(tile_keys(squares), return_index=True)[1]


def _clear_points(walls: Walls) -> list[Array]:
    """In parts, of whole tiles each."""
    lattice, tree, parts = (
        np.arange(0, SIDE, SPACING),
        cKDTree(walls.points, 32, balanced_tree=False),
        [],
    )
    within = (lattice[:, None] * SIDE + lattice).ravel()
    for tiles in np.array_split(np.arange(len(walls.tiles)), len(walls.tiles) // TILES_AT_ONCE + 1):
        cells = (tiles[:, None] * TILE_CELLS + within).ravel()
        points = cell_centres(
            walls.tiles, cells[(walls.free.ravel()[cells >> 3] >> (cells & 7)) & 1 == 1]
        )
        parts.append(points[np.isinf(tree.query(points, distance_upper_bound=CLEARANCE)[0])])
    return parts


def _in_whole_blocks(rows: Array) -> Array:
    return np.resize(rows, (-(-len(rows) // BLOCK) * BLOCK, *rows.shape[1:]))


def _by_place(views: Array) -> Array:
    return views.transpose(0, 2, 1).reshape(-1, DIRECTIONS)


def _places(walls: Walls, points: Array) -> Places:
    points = _in_whole_blocks(points)
    return Places(points, _views(walls, points))


def _points_around(walls: Walls, path: Array) -> Array:
    points = np.vstack(_clear_points(walls))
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
    if not (count := sum(map(len, parts := _clear_points(walls)))):
        raise KbrError("the map has no free space that a robot fits in; check its resolution")
    if count > 2 * BLOCKS_PER_TURN * BLOCK:
        parts = [each[_first_in_each(each, 2 * SPACING)] for each in parts]
    return _places(walls, np.vstack(parts))


def with_path(places: Places, walls: Walls, path: Array) -> Places:
    more = _places(walls, path[_first_in_each(path, SPACING)])
    return Places(np.vstack([places.points, more.points]), np.vstack([places.views, more.views]))


def _code(distances: Array) -> Array:
    """Ranges as bytes, in steps of about 2% of one more than the range."""
    return (32 * np.log2(1 + np.maximum(distances, 0.0)) + 0.5).astype(np.uint8)


def _views(walls: Walls, points: Array) -> Array:
    """The plane is cut into lanes along each direction. A ray ends at the next wall in its own."""
    origin, half, every = points.mean(axis=0), DIRECTIONS // 2, walls.patches[:, :2]
    # With the lanes end to end, one number orders all walls, and no ray reaches the next lane.
    length = 4 * (
        max(
            np.abs([each.min(0), each.max(0)] - origin).max()
            for each in (every, points)
            if len(each)
        )
        + FARTHEST
    )
    is_open, ends = walls.patches[:, SOLID] <= 0, np.empty(len(every) + 2)
    views = np.empty((len(points) // BLOCK, DIRECTIONS, BLOCK), np.uint8)

    def ways(places: Array) -> Array:
        lanes = np.floor((places - origin) @ [-sin / LANE, cos / LANE])
        return lanes * length + (places - origin) @ [cos, sin]

    for at in range(half):
        cos, sin = math.cos(math.pi * at / half), math.sin(math.pi * at / half)
        # In parts, since a large map has no room for copies.
        for first in range(0, len(every), POINTS_AT_ONCE):
            rows = slice(first, first + POINTS_AT_ONCE)
            ends[:-2][rows] = np.where(is_open[rows], np.inf, ways(every[rows]))
        ends[-2:] = -np.inf, np.inf
        ends.sort()
        for first in range(0, len(points), POINTS_AT_ONCE):
            after = np.searchsorted(ends, starts := ways(points[first : first + POINTS_AT_ONCE]))
            some = views[first // BLOCK : (first + POINTS_AT_ONCE) // BLOCK]
            for own, ranges in ((at, ends[after] - starts), (at + half, starts - ends[after - 1])):
                some[:, own] = _code(np.minimum(ranges, FARTHEST)).reshape(-1, BLOCK)
    return views


def _profile(hits: Array, eye: tuple[float, float], depth: float) -> tuple[Array, Array]:
    """Some directions that have a hit, as seen from `eye`, and the coded ranges to the faces."""
    x, y = hits[:, X] - eye[0], hits[:, Y] - eye[1]
    angles = np.arctan2(y, x) * (DIRECTIONS / math.tau)
    directions = np.rint(angles)
    order = np.argsort(-np.abs(angles - directions))
    # Of the hits in one direction, the last to be written is the nearest to its middle.
    codes = np.zeros(DIRECTIONS, np.uint8)
    codes[directions.astype(int)[order]] = _code(np.hypot(x, y)[order] - SLANT * depth)
    seen = np.flatnonzero(codes)
    count = min(len(seen), MOST_COMPARED)
    seen = seen[np.arange(count) * len(seen) // max(count, 1)]
    return seen, codes[seen]


def _compare(views: Array, blocks: Array, directions: Array, codes: Array) -> tuple[Array, Array]:
    """For each place of the blocks, its least cost over all headings, and that heading."""
    lows = codes - np.minimum(codes, LONG_CAP)
    bounds = np.array([lows, codes, codes + np.minimum(codes // CODES_PER_CAP, SHORT_CAP)])
    best = np.full((len(blocks), BLOCK), 2**16 - 1, np.uint16)
    sums = np.empty((2, DIRECTIONS * BLOCK), np.uint8)
    _rank(views.reshape(len(views), -1), blocks, directions * BLOCK, bounds, sums, best)
    return best.ravel() >> HEADING_BITS, best.ravel() & 2**HEADING_BITS - 1


@compiled
def _keep_least(best: Array, first: Array, second: Array, heading: np.uint16) -> None:
    for p in range(len(best)):
        cost = np.uint16(np.uint16(first[p]) + np.uint16(second[p]))
        best[p] = min(best[p], np.uint16(np.uint16(cost * np.uint16(2**HEADING_BITS)) + heading))


@compiled
def _add_costs(sums: Array, view: Array, low: np.uint8, code: np.uint8, high: np.uint8) -> None:
    for p in range(len(sums)):
        clipped = min(max(view[p], low), high)
        sums[p] = np.uint8(sums[p] + np.uint8(max(clipped, code) - min(clipped, code)))


@bulky
def _rank(
    views: Array, blocks: Array, starts: Array, bounds: Array, sums: Array, best: Array
) -> None:
    """A direction meets all headings in one sweep. Half of the directions' costs fit in a byte."""
    for b in range(len(blocks)):
        view = views[blocks[b]]
        sums.fill(0)
        for n in range(len(starts)):
            own, turn, rest = sums[2 * n // len(starts)], starts[n], len(view) - starts[n]
            low, code, high = bounds[0, n], bounds[1, n], bounds[2, n]
            _add_costs(own[:rest], view[turn:], low, code, high)
            _add_costs(own[rest:], view[:turn], low, code, high)
        for heading in range(DIRECTIONS):
            at = heading * BLOCK
            _keep_least(best[b], sums[0][at:], sums[1][at:], np.uint16(heading))


@compiled
def _best_distinct(grid: Grid, hits: Array, poses: Array) -> Array:
    """Tracing beams is slow and can only lower a score, so it waits until a pose is in front."""
    scores, novelties = np.empty(len(poses)), np.empty(len(poses))
    for n in range(len(poses)):
        scores[n] = log_likelihood(measure(grid, hits, pose_in(poses, n), COARSE_BEAMS, 0))
        novelties[n] = np.nan
    chosen, count, least = np.empty((PROPOSALS, 3)), 0, -np.inf
    while count < PROPOSALS:
        front, score = take_best(scores)
        if not score > least:
            break
        pose = pose_in(poses, front)
        if is_among(chosen, count, pose):
            continue
        if math.isnan(novelties[front]):
            fit = measure(grid, hits, pose, COARSE_BEAMS, TRACED_BEAMS)
            scores[front], novelties[front] = log_likelihood(fit), novelty(fit)
        elif novelties[front] < 1 or count == 0:
            chosen[count, 0], chosen[count, 1], chosen[count, 2] = pose
            count, least = count + 1, max(least, score - HOPELESS)
    return chosen[:count]

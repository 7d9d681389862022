"""Walls from a saved map, and what scans add to them."""

import math
from functools import reduce
from operator import or_

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.maps import (
    EVEN,
    FREE,
    OCCUPIED,
    UNKNOWN,
    GridMap,
    SavedMap,
)
from kbr_filter.sensors.lidar.beams import Laser
from kbr_filter.sensors.lidar.kernel import LidarKernel
from kbr_filter.sensors.lidar.mapping import BANDWIDTH, embedding, with_neighbours
from kbr_filter.sensors.lidar.places import places_without_path
from kbr_filter.sensors.lidar.tiles import CELL, SIDE, TILE_CELLS, tile_keys
from kbr_filter.sensors.lidar.walls import PATCH_COLUMNS, SOLID, Walls

# A wall faces free space across this many metres of unknown cells.
LONGEST_GAP = 0.1
# A cell of a drawn wall counts as this much of the embedding.
MASS = 6.0
# A scanned wall this near a drawn one, in metres, is that wall.
SAME_WALL = 0.15
CELLS_AT_ONCE = 2**22
# Each as an axis and a step along it.
SIDES = (0, 1), (0, -1), (1, 1), (1, -1)


def _faces(saved: SavedMap, rows: slice) -> Array:
    """Points along the walls' cells that face free space. The rest of a thick wall is never hit."""
    grid = saved.grid
    is_wall, is_open = np.pad(grid.cells[rows] > EVEN, 1), np.pad(saved.are_free(rows), 1)
    for _ in range(math.ceil(LONGEST_GAP / grid.resolution)):
        is_open |= reduce(or_, (np.roll(is_open, side, axis) for axis, side in SIDES)) & ~is_wall
    count = math.ceil(grid.resolution / CELL - 1e-3)
    along, points = (np.arange(count) + 0.5) / count - 0.5, []
    for axis, side in SIDES:
        found = np.flatnonzero(is_wall & np.roll(is_open, side, axis))[:, None]
        row, column = np.divmod(found, is_wall.shape[1])
        spread = rows.start + row + along * axis, column + along * (1 - axis)
        points.append(grid.points(*(each.ravel() - 1 for each in spread)))
    every = np.concatenate(points)
    cells = np.unique(tile_keys(np.floor(every / CELL).astype(np.int64)), return_inverse=True)[1]
    sums = np.column_stack([np.bincount(cells, column) for column in every.T])
    return sums / np.bincount(cells)[:, None]


def _strip(saved: SavedMap, start: int, end: int) -> tuple[Array, Array]:
    """The patches of those rows, and the keys of the tiles that they or free space are in."""
    grid = saved.grid
    # A slanting wall is drawn as stairs, whose steps must not seem to hold a scan.
    width = max(BANDWIDTH, 1.2 * grid.resolution)
    margin = math.ceil((3 * width + LONGEST_GAP + 2 * CELL) / grid.resolution) + 1
    faces = _faces(saved, slice(max(start - margin, 0), end + margin))
    own = grid.indices(faces)[0]
    is_own, patches = (start <= own) & (own < end), np.empty((0, PATCH_COLUMNS))
    if len(faces):
        patches = embedding(faces, np.full(len(faces), MASS * BANDWIDTH / width), width)[0]
    stride = max(int(SIDE * CELL / 2 / grid.resolution), 1)
    sampled = np.arange(start + -start % stride, min(end, len(grid.cells)), stride)
    rows, columns = np.nonzero(saved.are_free(sampled)[:, ::stride])
    known = np.concatenate([faces[is_own], grid.points(sampled[rows], columns * stride)])
    return patches[is_own], np.unique(tile_keys(np.floor(known / (SIDE * CELL)).astype(np.int64)))


def _free_bits(saved: SavedMap, tiles: Array) -> Array:
    """A row of tiles at a time. The map is upright, so rows and columns are looked up apart."""
    grid, bits = saved.grid, np.empty((len(tiles), TILE_CELLS // 8), np.uint8)
    for row in np.unique(tiles[:, 1]):
        own = np.flatnonzero(tiles[:, 1] == row)
        centres = (tiles[own, None] * SIDE + np.arange(SIDE)[:, None] + 0.5) * CELL
        rows, columns = grid.indices(centres.reshape(-1, 2))
        rows, (height, width) = rows[:SIDE], grid.cells.shape
        is_free = saved.are_free(rows.clip(0, height - 1)).take(columns, 1, mode="clip")
        is_free &= ((rows >= 0) & (rows < height))[:, None] & (columns >= 0) & (columns < width)
        packed = np.packbits(is_free, 1, bitorder="little").reshape(SIDE, len(own), -1)
        bits[own] = packed.transpose(1, 0, 2).reshape(len(own), -1)
    return bits


def drawn_walls(saved: SavedMap) -> Walls:
    """A strip at a time, so that a large map takes little more memory than its cells."""
    height, width = saved.grid.cells.shape
    step = max(CELLS_AT_ONCE // width, 1)
    patches, keys = zip(
        *(_strip(saved, at, at + step) for at in range(0, height, step)), strict=True
    )
    if not sum(map(len, patches)):
        missing = "wall beside free space" if saved.free.any() else "free space"
        raise KbrError(f"{saved.name}: the map has no {missing}; check negate and the thresholds")
    tiles = with_neighbours(np.hstack(keys), f"{saved.name}: the map covers", "the resolution is")
    return Walls(tiles, _free_bits(saved, tiles), np.vstack(patches), np.empty((0, 2)))


def drawn_kernel(saved: SavedMap, lasers: tuple[Laser, ...], axes: Array) -> LidarKernel:
    walls = drawn_walls(saved)
    return LidarKernel(lasers, axes, walls, places_without_path(walls), saved.grid)


def are_near(points: Array, others: Array, metres: float = SAME_WALL) -> Array:
    return np.isfinite(cKDTree(others).query(points, distance_upper_bound=metres)[0])


def joined_space(first: Walls, second: Walls) -> tuple[Array, Array]:
    """The tiles of both, and the bits of what is free in either."""
    both = np.concatenate([first.tiles, second.tiles])
    _, rows, numbers = np.unique(tile_keys(both), return_index=True, return_inverse=True)
    free = np.zeros((len(rows), first.free.shape[1]), np.uint8)
    np.bitwise_or.at(free, numbers, np.concatenate([first.free, second.free]))
    return both[rows], free


def with_scanned(drawn: Walls, scanned: Walls) -> Walls:
    """Drawn walls hold the frame. Those that scans look through, as if painted in, stop no beam."""
    own, other, patches = drawn.points, scanned.points, drawn.patches.copy()
    patches[scanned.are_free(own) & ~are_near(own, other), SOLID] = 0.0
    patches = np.concatenate([patches, scanned.patches[~are_near(other, own)]])
    return Walls(*joined_space(drawn, scanned), patches, scanned.blurs)


def redrawn(grid: GridMap, scanned: GridMap) -> GridMap:
    """With the scanned walls that it lacks, and free space where it is unknown. It loses none."""
    walls, free = (scanned.points(*np.nonzero(scanned.cells == kind)) for kind in (OCCUPIED, FREE))
    walls = walls[~are_near(walls, grid.points(*np.nonzero(grid.cells > EVEN)))]
    indices = np.array(grid.indices(np.concatenate([walls, free])))
    before = -indices.min(axis=1, initial=0)
    after = np.maximum(indices.max(axis=1, initial=0) + 1 - grid.cells.shape, 0)
    cells = np.pad(grid.cells, np.column_stack([before, after]), constant_values=UNKNOWN)
    corner = grid.points(*(-before[:, None] - 0.5))[0].tolist()
    grown = GridMap(cells, (*corner, grid.origin[2]), grid.resolution)
    # Each scanned cell is sampled often enough to reach every finer cell within it.
    count = math.ceil(scanned.resolution / grid.resolution - 1e-3)
    within = (np.mgrid[:count, :count].reshape(2, -1).T + 0.5) / count - 0.5
    for points, kind in ((free, FREE), (walls, OCCUPIED)):
        for offset in within * scanned.resolution:
            at = np.clip(grown.indices(points + offset), 0, np.array(cells.shape)[:, None] - 1)
            cells[tuple(at)] = np.maximum(cells[tuple(at)], kind)
    return grown

"""The walls after more drives. One that still stands is never moved, so the frame cannot creep."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.base.arrays import Array
from kbr_filter.data.maps import EVEN, FREE, GridMap
from kbr_filter.sensors.learner import Drives
from kbr_filter.sensors.lidar.beams import has_hits
from kbr_filter.sensors.lidar.drawn import SAME_WALL, are_near, joined_space, redrawn
from kbr_filter.sensors.lidar.kernel import LidarKernel
from kbr_filter.sensors.lidar.mapping import (
    BEHIND,
    BLUR_SHARE,
    distinct_rows,
    fit_walls,
    scanner_path,
    tally,
)
from kbr_filter.sensors.lidar.occupancy import occupancy
from kbr_filter.sensors.lidar.places import revised_places
from kbr_filter.sensors.lidar.tiles import CELL, cell_indices, tile_keys
from kbr_filter.sensors.lidar.walls import NORMAL_X, NORMAL_Y, SOLID, WEIGHT, Walls
from kbr_filter.sensors.revision import Change

# In metres: a hit this near a wall is on it, and one this far behind it shows that it has moved.
ON_WALL, MOVED = 1.5 * CELL, 2 * CELL
# A wall has gone if rays passed it so often, summed over its neighbourhood.
FEWEST_PASSES = 4.0
# A new wall starts with this share of its weight, and gains this share of the rest in each drive.
NEW_WEIGHT = 0.5
# Walls are measured in squares of this many metres, as they may be several cells thick.
MEASURE = 0.25


def _have_gone(old: Walls, scanned: Walls, tallies: tuple[Array, Array]) -> Array:
    """Rays go through them, or end on a wall that stands a little behind."""
    (hits, passes), (gaps, nearest) = tallies, cKDTree(scanned.points).query(old.points)
    is_open = (passes >= FEWEST_PASSES) & (hits < BLUR_SHARE * (hits + passes)) & (gaps > ON_WALL)
    normals = scanned.patches[nearest][:, [NORMAL_X, NORMAL_Y]]
    depths = np.abs(np.sum((old.points - scanned.points[nearest]) * normals, axis=1))
    has_moved = (depths > MOVED) & (gaps < BEHIND + CELL) & scanned.are_free(old.points)
    # A wall that stops no beam was known to be looked through, as glass is. A corner is like that
    # too, and goes with its faces.
    is_solid = old.patches[:, SOLID] > 0
    return is_open & are_near(old.points, old.points[is_open & is_solid], ON_WALL) | has_moved


def _confirmed(patches: Array, points: Array, scanned: Walls) -> tuple[Array, Array]:
    """The patches with what they gained by being seen again, and which of them were."""
    gaps, nearest = cKDTree(scanned.points).query(points)
    is_seen, patches = gaps < SAME_WALL, patches.copy()
    gains = np.maximum(scanned.patches[nearest, WEIGHT] - patches[:, WEIGHT], 0.0)
    patches[:, WEIGHT] += NEW_WEIGHT * gains * is_seen
    return patches, is_seen


def _space(old: Walls, scanned: Walls, came: Array) -> tuple[Array, Array]:
    """Around a new wall, only what was just seen is free: it may be the face of something."""
    tiles, free = joined_space(old, scanned)
    nearest = replace(scanned, patches=came).grid[1].reshape(len(scanned.tiles), -1)
    is_hidden = np.packbits(nearest >= 0, axis=1, bitorder="little") & ~scanned.free
    free[np.searchsorted(tile_keys(tiles), tile_keys(scanned.tiles))] &= ~is_hidden
    return tiles, free


def _grid_after(grid: GridMap, scanned: Walls, standing: Array, went: Array) -> GridMap:
    """A thing goes with its faces, as deep as the scans saw through it."""
    rows, columns = np.nonzero(grid.cells > EVEN)
    points, cells = grid.points(rows, columns), grid.cells.copy()
    is_cleared = are_near(points, went, ON_WALL + grid.resolution) | scanned.are_free(points)
    is_cleared &= ~are_near(points, standing, ON_WALL + grid.resolution)
    cells[rows[is_cleared], columns[is_cleared]] = FREE
    return redrawn(replace(grid, cells=cells), occupancy(scanned).as_grid_map())


def _with_drawn_walls(grid: GridMap, drawing: GridMap) -> GridMap:
    """The `grid` holds all of the drawing's area, in the same cells."""
    walls = np.nonzero(drawing.cells > EVEN)
    grid.cells[grid.indices(drawing.points(*walls))] = drawing.cells[walls]
    return grid


def _metres(points: Array) -> str:
    return f"{MEASURE * len(np.unique(points // MEASURE, axis=0)):.0f} m"


def revised(
    kernel: LidarKernel, drives: Drives, redraws: bool = False
) -> tuple[LidarKernel, Change] | None:
    """None if the drives show no wall. A wall that the owner drew is served unless it `redraws`."""
    poses, old = drives.states[:, kernel.axes], kernel.walls
    rows = np.flatnonzero(has_hits(kernel.lasers, drives.observations))
    if not len(rows):
        return None
    rows = rows[distinct_rows(poses[rows])]
    scans = kernel.lasers, poses[rows], drives.observations[rows]
    if not len((scanned := fit_walls(*scans)).patches):
        return None
    is_here = cell_indices(scanned.tiles, old.points) >= 0
    here = replace(old, patches=old.patches[is_here])
    is_gone = _have_gone(here, scanned, tally(*scans, scanned.tiles, here.patches))
    points, went = here.points[~is_gone], here.points[is_gone]
    kept, is_seen = _confirmed(here.patches[~is_gone], points, scanned)
    # The fringe of a wall that was hit would only thicken it.
    is_new = ~are_near(scanned.points, points[are_near(points, scanned.points, ON_WALL)])
    is_new &= ~are_near(scanned.points, points, ON_WALL)
    new = scanned.patches[is_new]
    new[:, WEIGHT] *= NEW_WEIGHT
    is_other = ~are_near(scanned.points[is_new], points)
    blurs = old.blurs[~scanned.are_free(old.blurs) & ~are_near(old.blurs, scanned.blurs, ON_WALL)]
    walls = Walls(
        *_space(old, scanned, new[is_other]),
        np.vstack([old.patches[~is_here], kept, new]),
        np.vstack([blurs, scanned.blurs]),
    )
    places = revised_places(
        kernel.places, walls, scanned, scanner_path(kernel.lasers[0], *scans[1:])
    )
    grid = kernel.grid_map and _grid_after(kernel.grid_map, scanned, walls.points, went)
    drawing = None if redraws else kernel.drawing or kernel.grid_map
    grid = _with_drawn_walls(grid, drawing) if grid and drawing else grid
    came = scanned.points[is_new][is_other]
    unseen = np.vstack([old.points[~is_here], points[~is_seen]])
    note = f"{_metres(came)} of wall came, {_metres(went)} went, {_metres(unseen)} was not seen"
    if drawing and len(went):
        note += "; the map's own walls are still served, unless you give --redraw"
    change = Change(note, came, went, points[is_seen], unseen)
    return replace(kernel, walls=walls, places=places, grid_map=grid, drawing=drawing), change

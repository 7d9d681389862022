"""Fits the walls to scans taken at known poses."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.base.limits import EXTENT, MAX_TILES
from kbr_filter.compiled.jit import lengthy
from kbr_filter.sensors.lidar.beams import Laser
from kbr_filter.sensors.lidar.tiles import (
    CELL,
    SIDE,
    TILE_CELLS,
    cell_at,
    cell_indices,
    directory_of,
    tile_keys,
    tiles_of_keys,
)
from kbr_filter.sensors.lidar.walls import AT_X, AT_Y, NORMAL_X, NORMAL_Y, ROUNDNESS, SOLID, Walls

# The embedding's Gaussian kernel, in metres.
BANDWIDTH = 0.06
# A hit this far away counts half, since an error in the heading moves it further.
HALF_WEIGHT_RANGE = 6.0
# A patch with this much of the embedding around it has half the full weight.
HALF_WEIGHT_MASS = 8.0
# A ray speaks against a patch if it ends this far behind it. A patch stays if this share of the
# scans that reached it ended there: a person leaves hits that other scans look through.
BEHIND, LEAST_HIT_SHARE = 0.2, 0.4
# With this share, by every scanner, it is taken to stop any beam.
SOLID_SHARE = 0.6
# With this share it may be a wall that poor poses have smeared, and so is not shown as free.
BLUR_SHARE = 0.1
# Of the scans taken within one box of x, y and yaw, this many are used.
POSE_BOX, SCANS_PER_BOX = (0.2, 0.2, 0.3), 2
BATCH = 1000


def distinct_rows(poses: Array) -> Array:
    """Rows without the repeats of a robot that stands still, or passes for the hundredth time."""
    usable = np.flatnonzero(np.abs(poses).sum(axis=1) < EXTENT / 2)
    boxes = np.unique(np.floor(poses[usable] / POSE_BOX), axis=0, return_inverse=True)[1].ravel()
    order, counts = np.argsort(boxes, kind="stable"), np.bincount(boxes)
    places = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    strides = np.repeat(-(-counts // SCANS_PER_BOX), counts)
    return np.sort(usable[order[places % strides == 0]])


def _rays(laser: Laser, poses: Array, observations: Array) -> tuple[Array, Array]:
    """In the map, as complex numbers: each scan's origin (n, 1) and its rays, NaN without a hit."""
    x, y, first, step = laser.placements(observations).T[..., None]
    origins = poses[:, :1] + 1j * poses[:, 1:2] + np.exp(1j * poses[:, 2:]) * (x + 1j * y)
    angles = poses[:, 2:] + first + step * np.arange(laser.count)
    return origins, np.exp(1j * angles) * laser.ranges(observations)


def _batches(laser: Laser, poses: Array, observations: Array) -> Iterator[tuple[Array, Array]]:
    for start in range(0, len(poses), BATCH):
        yield _rays(laser, poses[start:][:BATCH], observations[start:][:BATCH])


def scanner_path(laser: Laser, poses: Array, observations: Array) -> Array:
    """Where (n, 2) the scanner was."""
    x, y = laser.placements(observations)[:, :2].T
    lead = (x + 1j * y) * np.exp(1j * poses[:, 2])
    return poses[:, :2] + np.column_stack([lead.real, lead.imag])


def tiles_seen(lasers: Sequence[Laser], poses: Array, observations: Array) -> Array:
    """The tiles that the rays cross, and their neighbours."""
    found = [np.empty(0, np.int64)]
    for laser in lasers:
        for origins, rays in _batches(laser, poses, observations):
            lengths = np.abs(rays)
            for distance in np.arange(
                0, np.nan_to_num(lengths).max(initial=0) + SIDE * CELL, SIDE * CELL
            ):
                scan, beam = np.nonzero(lengths > distance - SIDE * CELL)
                shares = np.minimum(distance / lengths[scan, beam], 1)
                points = (origins[scan, 0] + shares * rays[scan, beam])[:, None].view(np.float64)
                keys = tile_keys(np.floor(points / (SIDE * CELL)).astype(np.int64))
                found.append(np.unique(keys[np.diff(keys, prepend=keys[:1] + 1) != 0]))
    return with_neighbours(np.concatenate(found), "the scans cover", "the poses and the ranges are")


def with_neighbours(keys: Array, subject: str, lengths: str) -> Array:
    """The tiles of these keys, and those around them. The words are for refusing too many."""
    keys = np.unique(keys)
    if len(keys) <= MAX_TILES:
        keys = np.unique(keys[:, None] + tile_keys(np.mgrid[-1:2, -1:2].reshape(2, -1).T))
    if len(keys) > MAX_TILES:
        area, limit = (count * (SIDE * CELL) ** 2 for count in (len(keys), MAX_TILES))
        raise KbrError(
            f"{subject} {area:,.0f} m², and the limit is {limit:,.0f} m²; check that "
            f"{lengths} in metres, or train a model for each part of the site"
        )
    return tiles_of_keys(keys)


@lengthy
def _sum_hits(
    directory: Array, owners: Array, sums: Array, count: int, origins: Array, rays: Array
) -> int:
    """Add to each hit cell's row of weight and weighted x and y; return the count of rows used."""
    for scan in range(len(rays)):
        for ray in rays[scan]:
            end = origins[scan, 0] + ray
            cell = cell_at(directory, end.real, end.imag)
            if cell < 0:
                continue
            if owners[cell] < 0:
                owners[cell] = count
                count += 1
            weight = 1 / (1 + (abs(ray) / HALF_WEIGHT_RANGE) ** 2)
            sums[owners[cell], 0] += weight
            sums[owners[cell], 1] += weight * end.real
            sums[owners[cell], 2] += weight * end.imag
    return count


def embedding(
    points: Array, masses: Array, width: float = BANDWIDTH
) -> tuple[Array, sparse.csr_matrix]:
    """The patch at each cell's mean hit, and the kernel's values between the cells."""
    count = len(points)
    pairs = cKDTree(points).query_pairs(2.5 * width, output_type="ndarray")
    own, other = np.concatenate(
        [pairs, pairs[:, ::-1], np.arange(count).repeat(2).reshape(-1, 2)]
    ).T
    places = points @ [1, 1j]
    offsets = places[other] - places[own]
    values = np.exp(-(np.abs(offsets) ** 2) / (2 * width**2))
    weights = values * masses[other]
    mass = np.bincount(own, weights, count)

    def local_mean(terms: Array) -> Array:
        real, imaginary = (
            np.bincount(own, weights * part, count) for part in (terms.real, terms.imag)
        )
        return (real + 1j * imaginary) / mass

    shift = local_mean(offsets)
    # For complex offsets z, E[z²] points along twice the angle of the covariance's long axis.
    stretch = local_mean(offsets**2) - shift**2
    spread = local_mean(np.abs(offsets) ** 2).real - np.abs(shift) ** 2 + 2 * (CELL / 5) ** 2
    normals = 1j * np.exp(0.5j * np.angle(stretch))
    roundness = ((spread - np.abs(stretch)) / (spread + np.abs(stretch))) ** 2
    # Half way to the ridge: all the way would merge the two faces of a thin wall.
    places = places + normals * (shift * normals.conj()).real / 2
    columns = places.real, places.imag, normals.real, normals.imag, roundness
    patches = np.column_stack([*columns, mass / (mass + HALF_WEIGHT_MASS), np.ones(count)])
    return patches, sparse.csr_matrix((values, (own, other)), (count, count))


@lengthy
def _trace(
    directory: Array, owners: Array, patches: Array, origins: Array, rays: Array, free: Array
) -> Array:
    """Mark the cells that rays cross. Count the scans that end at each patch, and that pass it."""
    counts, last_scan = np.zeros((len(patches), 2)), np.full(len(patches), -1)
    for scan in range(len(rays)):
        origin = origins[scan, 0]
        for ray in rays[scan]:
            cell = cell_at(directory, (origin + ray).real, (origin + ray).imag)
            if cell >= 0 and owners[cell] >= 0 and last_scan[owners[cell]] != scan:
                last_scan[owners[cell]] = scan
                counts[owners[cell], 0] += 1
        for ray in rays[scan]:
            length = abs(ray)
            cos, sin = ray.real / length, ray.imag / length
            for step in range(int(length / CELL) if length == length else 0):
                x, y = origin.real + step * CELL * cos, origin.imag + step * CELL * sin
                cell = cell_at(directory, x, y)
                if cell < 0:
                    continue
                free[cell >> 3] |= 1 << (cell & 7)
                patch = owners[cell]
                if patch < 0 or last_scan[patch] == scan:
                    continue
                facing = cos * patches[patch, NORMAL_X] + sin * patches[patch, NORMAL_Y]
                depth = (length - step * CELL) * math.sqrt(
                    facing**2 + patches[patch, ROUNDNESS] ** 2
                )
                if depth > BEHIND:
                    last_scan[patch] = scan
                    counts[patch, 1] += 1
    return counts


def fit_walls(lasers: Sequence[Laser], poses: Array, observations: Array) -> Walls:
    """From poses (n, 3) as x, y, yaw, and the observations made there."""
    tiles = tiles_seen(lasers, poses, observations)
    directory, owners = directory_of(tiles), np.full(len(tiles) * TILE_CELLS, -1, np.int32)
    sums, count = np.zeros((0, 3)), 0
    for laser in lasers:
        for origins, rays in _batches(laser, poses, observations):
            sums = np.concatenate([sums[:count], np.zeros((rays.size, 3))])
            count = _sum_hits(directory, owners, sums, count, origins, rays)
    sums = sums[:count]
    patches, kernel = embedding(sums[:, 1:] / sums[:, :1], np.sqrt(sums[:, 0]))
    free, tallies = np.zeros(len(owners) // 8, np.uint8), []
    for laser in lasers:
        scans = _batches(laser, poses, observations)
        tallies.append(
            kernel @ sum(_trace(directory, owners, patches, *each, free) for each in scans)
        )
    hits, passes = np.array(tallies).transpose(2, 0, 1)
    is_wall = (hits > LEAST_HIT_SHARE * (hits + passes)).any(axis=0)
    patches[:, SOLID] = (hits >= SOLID_SHARE * (hits + passes)).all(axis=0)
    is_blur = (hits > BLUR_SHARE * (hits + passes)).any(axis=0) & ~is_wall
    blurs = patches[is_blur][:, [AT_X, AT_Y]]
    return Walls(tiles, free.reshape(len(tiles), TILE_CELLS // 8), patches[is_wall], blurs)


def tally(
    lasers: Sequence[Laser], poses: Array, observations: Array, tiles: Array, patches: Array
) -> tuple[Array, Array]:
    """How many scans end around each of these patches, which lie in the `tiles`, and pass there."""
    points, directory = patches[:, [AT_X, AT_Y]], directory_of(tiles)
    owners = np.full(len(tiles) * TILE_CELLS, -1, np.int32)
    owners[cell_indices(tiles, points)] = np.arange(len(patches))
    free, counts = np.zeros(len(owners) // 8, np.uint8), np.zeros((len(patches), 2))
    for laser in lasers:
        for origins, rays in _batches(laser, poses, observations):
            counts += _trace(directory, owners, patches, origins, rays, free)
    hits, passes = (embedding(points, np.ones(len(points)))[1] @ counts).T
    return hits, passes

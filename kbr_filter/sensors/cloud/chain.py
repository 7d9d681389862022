"""How the robot moved between scans, by matching each to the few before it, or to an earlier pass.

Lengths are in voxels.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.base.arrays import Array
from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import IDENTITY, between, compose
from kbr_filter.sensors.cloud.icp import residuals, size_of
from kbr_filter.sensors.cloud.information import hold_at
from kbr_filter.sensors.cloud.locating import CLEAR_FIT, Match, Site, best_of, descended, novelty
from kbr_filter.sensors.cloud.scans import FEWEST_POINTS, Scan
from kbr_filter.sensors.cloud.voxels import voxels_of

# Keyframes are so far apart. A local map has so many of them, and so many of the points of each.
KEY_SPACING, WINDOW, LOCAL_POINTS = 2.0, 8, 2000
# A full local map is built again after so many new scans.
REBUILT_EVERY = 2
# Every so many keyframes are matched to an earlier pass that is within so far.
REVISIT_EVERY, REVISIT_REACH = 4, 30.0
# A local map lacks much of what a scan sees, so a match may have this much novelty.
MOST_NOVELTY = 1.0
# A scan is matched again if this share of its points meets surfaces from behind.
BEHIND = 0.05
SIGMA = np.diag(np.repeat([3.0, 0.1], 3)) ** 2


class Link(NamedTuple):
    """The scan `end` is at `move` in the frame of `start`, which has the `information`'s axes."""

    start: int
    end: int
    move: Array
    information: Array


def key_rows(poses: Array) -> Array:
    rows, path = [0], np.cumsum([np.zeros(6), *se3.minus(poses[1:], poses[:-1])], axis=0)
    for row in range(1, len(poses)):
        if size_of(path[row] - path[rows[-1]]) > KEY_SPACING:
            rows.append(row)
    return np.array(rows)


def _local_site(scans: Iterable[tuple[Array, Array]], upright: Array) -> Site:
    """Of poses, each with its points."""
    poses, clouds = zip(*scans, strict=True)
    voxels = voxels_of([np.vstack([*map(se3.apply, poses, clouds)])], 1.0, np.zeros(3))
    return Site(voxels, np.array(poses)[:, :3], upright)


def _face_to_face(site: Site, scan: Scan, match: Callable[[Scan], Match]) -> tuple[Scan, Match]:
    """Without the points on a wall's other face, which would be pulled onto the known one."""
    pose = (found := match(scan)).pose
    normals, hits = (
        residuals(site.planes, scan.points, pose, 0)[:, :3],
        se3.apply(pose, scan.points),
    )
    sides = normals @ np.vstack([pose[:3], site.path]).T - np.sum(normals * hits, axis=1)[:, None]
    is_behind = (np.abs(sides[:, 0]) > 1) & ((np.sign(sides[:, :1]) * sides[:, 1:]).max(axis=1) < 1)
    if is_behind.mean() < BEHIND or np.sum(~is_behind) < FEWEST_POINTS:
        return scan, found
    scan = Scan(*(each[~is_behind] for each in scan))
    return scan, match(scan)


def _next_match(site: Site, starts: list[Array], scan: Scan) -> Match:
    found = best_of(site.planes, scan, starts)
    if novelty(found.fit) > 3 * CLEAR_FIT:
        again = site.match(scan, starts[0], SIGMA, True)
        found = min(found, again, key=lambda each: novelty(each.fit))
    # In a tunnel the rings fit best where they were, so a scan moves only the ways that it is held.
    held, precision = hold_at(site.planes, scan, found.pose).information, np.linalg.inv(SIGMA)
    step = se3.minus(found.pose, starts[0])
    slide = np.linalg.solve(held + precision, precision @ step)
    if size_of(slide) < 1:
        return found
    start = se3.plus(starts[0], step - slide)
    return descended(site.planes, scan, start, start, 9 * precision, 1)


def _link(site: Site, scan: Scan, found: Match, rows: tuple[int, int], start: Array) -> Link:
    back = se3.rotations(start[None])[0]
    information = back.T @ hold_at(site.planes, scan, found.pose).information @ back
    return Link(*rows, between(start, found.pose), information)


def chained(scans: Iterable[Scan], given: Array, upright: Array) -> Iterator[Link]:
    """Each scan's link to the one before, where they match. The `given` poses may be NaN."""
    window, still = deque[tuple[Array, Array]](maxlen=WINDOW), np.array(IDENTITY)
    pose, key, move, site, added = given[0], given[0], still, None, 0
    for row, scan in enumerate(scans):
        if site is not None:
            stated = between(given[row - 1], given[row])
            starts = [compose(pose, each) for each in (stated, move, still) if np.isfinite(each[0])]
            facing, found = _face_to_face(site, scan, partial(_next_match, site, starts))
            if novelty(found.fit) < MOST_NOVELTY:
                yield (link := _link(site, facing, found, (row - 1, row), pose))
                pose, move = found.pose, link.move
                if facing is not scan:
                    window.clear()
            else:
                window.clear()
                pose, move = given[row] if np.isfinite(given[row, 0]) else pose, still
        if not window or size_of(se3.minus(pose, key)) > KEY_SPACING / 2:
            window.append((key := pose, scan.points[:LOCAL_POINTS]))
            added += 1
            if len(window) < WINDOW or added % REBUILT_EVERY == 0:
                site = _local_site(window, upright)


def revisits(
    scan_at: Callable[[int], Scan], poses: Array, pieces: Array, upright: Array, is_planar: bool
) -> Iterator[Link]:
    """Links to earlier passes. Within each of the `pieces`, the chain has linked the scans."""

    @lru_cache(maxsize=4)
    def site_at(block: int, piece: int) -> Site:
        rows = np.arange(max((block - 1) * WINDOW, 0), min((block + 2) * WINDOW, len(poses)))
        rows = rows[pieces[rows] == piece]
        return _local_site(((poses[at], scan_at(at).points) for at in rows), upright)

    places = poses[:, : 2 if is_planar else 3]
    tree, is_first = cKDTree(places), np.diff(pieces, prepend=-1) != 0
    for row in np.flatnonzero(is_first | (np.arange(len(poses)) % REVISIT_EVERY == 0)).tolist():
        near = np.array(tree.query_ball_point(places[row], REVISIT_REACH))
        near = near[(pieces[near] < pieces[row]) | (near < row - 2 * REVISIT_REACH)]
        if not len(near):
            continue
        other = int(near[np.linalg.norm(places[near] - places[row], axis=1).argmin()])
        site, scan, pose = site_at(other // WINDOW, int(pieces[other])), scan_at(row), poses[row]
        if is_planar:
            pose = site.lifted(scan, se3.matrix(pose), pose[0], pose[1], 0.0)
        match = partial(site.match, mean=pose, covariance=SIGMA, may_search=True)
        scan, found = _face_to_face(site, scan, match)
        if novelty(found.fit) < MOST_NOVELTY / 2:
            yield _link(site, scan, found, (other, row), poses[other])

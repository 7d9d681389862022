"""The surfaces after more drives. A voxel that still stands never changes, and holds the frame."""

from dataclasses import replace

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import compose
from kbr_filter.registration.chains import bridged
from kbr_filter.sensors.cloud.chain import chained, key_rows
from kbr_filter.sensors.cloud.kernel import CloudKernel
from kbr_filter.sensors.cloud.locating import novelty
from kbr_filter.sensors.cloud.mapping import are_seen_through, mapped
from kbr_filter.sensors.cloud.table import Numbering, firsts, keys_at
from kbr_filter.sensors.cloud.voxels import Voxels
from kbr_filter.sensors.learner import Drives
from kbr_filter.sensors.revision import Change

# A new voxel needs so many points. The path is kept in steps of so many voxels.
FEWEST_POINTS, PATH_STEP = 2, 4.0
# Changes are drawn by columns of so many voxels.
SHOWN_COLUMN = 2.0


def _chained(kernel: CloudKernel, observations: Array, start: Array) -> Array:
    poses = np.where(np.arange(len(observations))[:, None] == 0, start, np.nan)
    scans = filter(None, map(kernel.read, observations))
    for link in [*chained(scans, poses, kernel.site.upright)]:
        poses[link.end] = compose(poses[link.start], link.move)
    return poses


def _full_poses(kernel: CloudKernel, drives: Drives, is_trusted: bool) -> Array:
    """Where the scans fit at their states, and between such places; NaN elsewhere."""
    poses, rows = np.full((len(drives.states), 7), np.nan), []
    for row, state in enumerate(drives.states):
        if (scan := kernel.read(drives.observations[row])) is not None:
            rows.append(row)
            if np.isfinite(state[0]):
                match = kernel.at(scan, state)
                is_known = novelty(match.fit) < 1 or (is_trusted and not kernel.frames.is_planar)
                poses[row] = match.pose if is_known else np.nan

    def chain(some: Array, start: Array) -> Array:
        return _chained(kernel, drives.observations[np.take(rows, some)], start)

    poses[rows] = bridged(se3, poses[rows], drives.logs[rows], chain, kernel.frames.size)
    return poses


def located(kernel: CloudKernel, drive: Drives, truth: Array | None) -> Array:
    """The drive's states where the scans fit, with the gaps bridged, or else from the `truth`."""
    states = kernel.frames.states(_full_poses(kernel, drive, False))
    is_unseen = np.array([kernel.read(each) is None for each in drive.observations])
    states[is_unseen] = drive.states[is_unseen]
    return states if truth is None else np.where(np.isnan(states), truth, states)


def _shown(voxels: Voxels) -> Array:
    columns = keys_at(voxels.centres * [1 / SHOWN_COLUMN, 1 / SHOWN_COLUMN, 0])
    return voxels.means[firsts(columns), :2]


def thinned_path(path: Array) -> Array:
    return path[firsts(keys_at(path / PATH_STEP))]


def revised(kernel: CloudKernel, drives: Drives) -> tuple[CloudKernel, Change] | None:
    """None if the drives show nothing."""
    poses, old = _full_poses(kernel, drives, True), kernel.site.voxels
    if not len(rows := np.flatnonzero(np.isfinite(poses[:, 0]))):
        return None
    rows = rows[key_rows(poses[rows])]
    cloud_at = kernel.frames.clouds(poses[rows], drives.observations, rows)
    scanned = mapped(kernel.frames, cloud_at, len(rows))
    places, hits = Numbering(old.keys).add(scanned.keys), np.zeros(len(old))
    is_new = places >= len(old)
    hits[places[~is_new]] = scanned.counts[~is_new]
    is_gone = are_seen_through(old, hits, cloud_at, len(rows), 1)
    kept, new = old[~is_gone], scanned[is_new & (scanned.counts >= FEWEST_POINTS)]
    voxels = replace(old, keys=np.r_[kept.keys, new.keys], sums=np.vstack([kept.sums, new.sums]))
    # A site that was given without a path is searched everywhere, and stays so.
    path = kernel.site.path
    path = thinned_path(np.vstack([path, poses[rows, :3]])) if len(path) else path
    parts = new, old[is_gone], old[~is_gone & (hits > 0)], old[~is_gone & (hits == 0)]
    came, went, _, unseen = (f"{len(each) * old.size**2:.0f} m²" for each in parts)
    note = f"about {came} of surface came, {went} went, {unseen} was not seen"
    site = replace(kernel.site, voxels=voxels, path=path)
    return replace(kernel, site=site), Change(note, *map(_shown, parts))

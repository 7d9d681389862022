"""Fits the 3-D lidars' kernel, at full poses that their scans have corrected."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import CLOUD_KIND, Layout
from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import compose
from kbr_filter.sensors.cloud.chain import key_rows
from kbr_filter.sensors.cloud.correction import Corrected, chain_links, corrected
from kbr_filter.sensors.cloud.decoder import usual_range
from kbr_filter.sensors.cloud.extrinsic import fitted_mount
from kbr_filter.sensors.cloud.frames import Frames
from kbr_filter.sensors.cloud.information import hold_at
from kbr_filter.sensors.cloud.kernel import MAP_SIGMA, RADII, CloudKernel
from kbr_filter.sensors.cloud.locating import Match, Site, novelty
from kbr_filter.sensors.cloud.mapping import least_size, mapped
from kbr_filter.sensors.cloud.revising import revised, thinned_path
from kbr_filter.sensors.cloud.rigs import alone, with_offsets
from kbr_filter.sensors.cloud.scans import FEWEST_POINTS, Scan, levelling, scan_of, tilting
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.sensors.learner import Correction, Drives, Learner, Pairs

# A voxel has this share of the usual range, within bounds in metres.
RANGE_SHARE, SIZES = 1 / 30, (0.08, 1.0)
# So many scans show the usual range and the usual tilt; and so many keyframes the mount.
SAMPLED_SCANS, MOUNTING_SCANS = 50, 120
# A tilt is steady if it is so many times as large as its changes.
STEADY = 3.0
# A held-out scan with more novelty at its true pose sees too little that training saw.
COVERED_NOVELTY = 0.25
# Each fold makes a map, so the folds of a large site share only so many keyframes.
TUNING_SCANS, MOST_ANCHORS = 1500, 2000
# In voxels and radians: the most error that a rough truth adds.
MOST_SIGMA = np.repeat([0.15, 0.005], 3)


@dataclass(frozen=True)
class CloudLearner(Learner):
    """The keyframes have the `states` and the full `poses`. Or the user's map is `saved`."""

    sensors: tuple[int, ...]
    notes: tuple[str, ...]
    frames: Frames
    headroom: float
    states: Array
    poses: Array
    saved: CloudKernel | None
    correction: Correction | None = None

    is_costly = True

    def _keys_among(self, states: Array) -> tuple[Array, Array]:
        """The rows that are keyframes, and their full poses."""
        places = self.frames.poses(states), self.frames.poses(self.states)
        gaps, rows = cKDTree(places[0]).query(places[1])
        is_key = gaps <= max(gaps.min(), 1e-6)
        return rows[is_key], self.poses[is_key]

    def fit(self, pairs: Pairs) -> CloudKernel:
        if self.saved:
            count = len(pairs.states)
            drives = Drives(*pairs[:2], np.empty((count, 0)), pairs.passes, (), np.zeros(count))
            return (revised(self.saved, drives) or (self.saved,))[0]
        rows, poses = self._keys_among(pairs.states)
        voxels = mapped(self.frames, self.frames.clouds(poses, pairs.observations, rows), len(rows))
        site = Site(voxels, thinned_path(poses[:, :3]), _usual_tilt(self.poses))
        kernel = CloudKernel(self.frames, site, self.headroom)
        some = np.arange(0, len(rows), len(rows) // MOST_ANCHORS + 1)
        return _anchored(kernel, poses[some], pairs.observations[rows[some]])

    def tuning_samples(self, states: Array) -> int:
        return len(states) * TUNING_SCANS // len(self.states)

    def covers(self, kernel: SensorKernel, state: Array, reading: Any) -> bool:
        return bool(kernel.score(reading, state[None]).novelty[0] < COVERED_NOVELTY)


def _matched(site: Site, scan: Scan, mean: Array, covariance: Array) -> Match:
    found = site.match(scan, mean, covariance, False)
    return found._replace(pose=hold_at(site.planes, scan, found.pose).kept(found.pose, mean))


def _anchored(kernel: CloudKernel, poses: Array, observations: Array) -> CloudKernel:
    """It gives poses as the truth had them, which is the frame of the user's own waypoints."""
    scans, frames = filter(None, map(kernel.read, observations)), kernel.frames
    found = [
        _matched(kernel.site, scan, at, np.diag(RADII**2))
        for scan, at in zip(scans, poses, strict=True)
    ]
    shifts = poses[:, :3] - [each.pose[:3] for each in found]
    shifts[:, 2] *= not frames.is_planar
    is_near = np.linalg.norm(shifts, axis=1) < 1
    return replace(
        kernel, frames=replace(frames, anchors=poses[is_near, :3], shifts=shifts[is_near])
    )


def _usual_tilt(poses: Array) -> Array:
    return tilting(Rotation.from_quat(poses[:, 3:]).inv().apply([0, 0, 1]).mean(axis=0))


def _scans(frames: Frames, drives: Drives, rows: Array, upright: Array) -> Callable[[int], Scan]:
    @lru_cache(maxsize=64)
    def scan_at(number: int) -> Scan:
        scan = scan_of(frames.points(drives.observations[rows[number]]), upright)
        assert scan
        return scan

    return scan_at


def _sized(layout: Layout, drives: Drives, frames: Frames, rows: Array) -> Frames:
    """`frames` are in metres."""
    poses, some = frames.poses(drives.states[rows]), rows[:: len(rows) // SAMPLED_SCANS + 1]
    reach = np.median([usual_range(frames.points(drives.observations[row])) for row in some])
    seen = [
        se3.apply(at, frames.points(drives.observations[row])[:40])
        for at, row in zip(poses, rows, strict=True)
    ]
    size = max(np.clip(RANGE_SHARE * reach, *SIZES), least_size(np.vstack(seen), "the drive"))
    return Frames.of(layout, np.median(poses[:, :3], axis=0), float(size))


def _levelled(frames: Frames, drives: Drives, keys: Array) -> Frames:
    """For a planar state: a tilt against the ground that never changes is the mount's."""
    if not frames.is_planar:
        return frames
    some = keys[:: len(keys) // SAMPLED_SCANS + 1]
    scans = map(_scans(frames, drives, some, np.eye(3)), range(len(some)))
    ups = np.array([levelling(each, np.eye(3))[2] for each in scans])
    up = np.median(ups, axis=0)
    if np.hypot(*up[:2]) < STEADY * np.median(np.linalg.norm(ups - up, axis=1)):
        return frames
    level = se3.from_matrix(tilting(up))
    return replace(frames, mount=np.r_[frames.mount[:3], compose(level, frames.mount)[3:]])


def _mounted(frames: Frames, drives: Drives, keys: Array) -> Frames:
    """With the mount that the moves show, on the stretch that turns most."""
    frames, given = _levelled(frames, drives, keys), frames.poses(drives.states[keys])
    turns = np.cumsum(np.abs(1 - np.abs(np.sum(given[1:, 3:] * given[:-1, 3:], axis=1))) ** 0.5)
    first = np.argmax(np.r_[0, turns[MOUNTING_SCANS:] - turns[:-MOUNTING_SCANS]])
    some, upright = slice(first, first + MOUNTING_SCANS), _usual_tilt(given)
    scan_at = _scans(frames, drives, keys[some], upright)
    links = chain_links(scan_at, given[some], drives.logs[keys[some]], upright)
    if (mount := fitted_mount(links, given[some], frames.is_planar)) is None:
        return frames
    mount = compose(np.r_[frames.size * mount[:3], mount[3:]], frames.mount)
    return _levelled(replace(frames, mount=mount), drives, keys)


def _rigged(frames: Frames, drives: Drives, keys: Array, site: Site | None = None) -> Frames:
    """With each lidar's mount. A saved map's `site` holds the first one where it is."""
    first = alone(frames, frames.sensors[0])
    keys = keys[[len(first.points(drives.observations[row])) >= FEWEST_POINTS for row in keys]]
    if site is None and len(keys):
        frames = replace(frames, mount=(first := _mounted(first, drives, keys)).mount)
    if len(frames.sensors) == 1 or not len(keys := keys[:MOUNTING_SCANS]):
        return frames
    poses = frames.poses(drives.states[keys])
    if site is None:
        voxels = mapped(first, first.clouds(poses, drives.observations, keys), len(keys))
        site = Site(voxels, poses[:, :3], _usual_tilt(poses))
    return with_offsets(frames, site, poses, drives.observations[keys])


def _followed(frames: Frames, drives: Drives, keys: Array, found: Corrected) -> Array:
    """All the states. Each moves as its keyframe did, and then to where its own scan fits."""
    given, states = frames.poses(drives.states), frames.states(found.poses)
    nearest = np.maximum(np.searchsorted(keys, np.arange(len(given)), "right") - 1, 0)
    moves = se3.between(given[keys[nearest]], given)
    moved = frames.states(se3.compose(frames.poses(states)[nearest], moves))
    voxels = mapped(frames, frames.clouds(found.poses, drives.observations, keys), len(keys))
    kernel = CloudKernel(frames, Site(voxels, found.poses[:, :3], _usual_tilt(found.poses)))
    for row in np.setdiff1d(np.arange(len(given)), keys):
        if scan := kernel.read(drives.observations[row]):
            match = _matched(
                kernel.site, scan, *kernel.prior(scan, moved[row], np.diag(kernel.radii**2))
            )
            if novelty(match.fit) < COVERED_NOVELTY:
                moved[row] = frames.states(match.pose[None])[0]
    return moved


def _note(layout: Layout, frames: Frames) -> str:
    names = " and ".join(layout.sensors[at].name for at in layout.of_kind(CLOUD_KIND))
    note = f"{names} is matched in 3-D, in voxels of {frames.size:.2f} m"
    way, turn = np.linalg.norm(frames.mount[:3]), Rotation.from_quat(frames.mount[3:]).magnitude()
    if way > 0.01 or turn > 0.02:
        note += f"; it sits {way:.2f} m and {np.degrees(turn):.1f} deg from where the log puts it"
    for at, offset in zip(frames.sensors, frames.offsets, strict=False):
        if turn := Rotation.from_quat(offset[3:]).magnitude():
            note += (
                f"; {layout.sensors[at].name} is turned by {np.degrees(turn):.1f} deg against tf"
            )
    return note


def cloud_learner(
    layout: Layout, drives: Drives, headroom: float, saved: CloudKernel | None
) -> CloudLearner | None:
    """`saved` is a map's kernel, which found the states."""
    if not (sensors := layout.of_kind(CLOUD_KIND)):
        return None
    frames = saved.frames if saved else Frames.of(layout, np.zeros(3), 1.0)
    counts = [len(frames.points(each)) for each in drives.observations]
    if not len(rows := np.flatnonzero(np.array(counts) >= FEWEST_POINTS)):
        raise KbrError(
            f"{layout.sensors[sensors[0]].name}: no cloud with a state has enough points"
        )
    frames = frames if saved else _sized(layout, drives, frames, rows)
    given, states = frames.poses(drives.states), drives.states
    keys = rows[key_rows(given[rows])]
    poses, sigma, moved, notes = given[keys], MAP_SIGMA, None, ["found in the map, by the smoother"]
    frames = _rigged(frames, drives, keys, saved.site if saved else None)
    if saved:
        saved = replace(saved, frames=frames)
    else:
        scan_at = _scans(frames, drives, keys, upright := _usual_tilt(poses))
        found = corrected(scan_at, poses, drives.logs[keys], upright, frames.is_planar)
        poses, sigma = found.poses, np.clip(found.sigma, MAP_SIGMA, MOST_SIGMA)
        states = _followed(frames, drives, keys, found) if found.is_moved else states
        moved = frames.size * float(
            np.median(np.linalg.norm((frames.poses(states) - given)[:, :3], axis=1))
        )
        notes = [
            f"the scans moved the true poses by {moved:.3f} m, as a median"
            if found.is_moved
            else "the scans agree with the true poses, which are left as they are"
        ]
        notes += [
            f"{drives.names[log]} is in another frame, and was moved by {frames.size * way:.2f} m"
            for log, way in found.shifts.items()
        ]
    correction = Correction(states, frames.in_metres(sigma), moved, tuple(notes))
    note = (_note(layout, frames),)
    return CloudLearner(sensors, note, frames, headroom, states[keys], poses, saved, correction)

"""Fits the scanners' kernel, at poses that their scans have corrected."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import Layout
from kbr_filter.geometry.se2 import between
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.sensors.learner import Correction, Drives, Learner, Pairs
from kbr_filter.sensors.lidar.beams import Laser, has_hits
from kbr_filter.sensors.lidar.drawn import redrawn, with_scanned
from kbr_filter.sensors.lidar.kernel import LidarKernel, map_sigma
from kbr_filter.sensors.lidar.mapping import distinct_rows, fit_walls, scanner_path, tiles_seen
from kbr_filter.sensors.lidar.occupancy import occupancy
from kbr_filter.sensors.lidar.places import fit_places, with_path
from kbr_filter.sensors.lidar.scanners import FEWEST_SCANS, Scanner, planar_axes, possible_scanners
from kbr_filter.sensors.lidar.truth.correction import correct

# Poses that the scans move by a median of so many metres were rough; or were of something else.
ROUGH_METRES, HOPELESS_METRES = 0.04, 1.0
# The beams' angles are fitted again until they change by less than this share.
MOST_REFITS, SETTLED_STEP = 4, 0.005
# A held-out scan with more novelty at its true pose sees too little that training saw.
COVERED_NOVELTY = 0.25
# A state is of another point than the odometry if it strays so far for each metre or radian.
OTHER_POINT = 0.15
# Each fold makes a map, so the folds of a large site share only so many distinct scans.
TUNING_SCANS = 4000
# Walls are in doubt beyond this median error, with an RMSE over this share of a blind guess's.
DOUBTFUL_METRES, DOUBTFUL_SHARE = 0.1, 0.3


@dataclass(frozen=True)
class LidarLearner(Learner):
    sensors: tuple[int, ...]
    notes: tuple[str, ...]
    lasers: tuple[Laser, ...]
    axes: Array
    correction: Correction | None = None
    drawn: LidarKernel | None = None

    def fit(self, pairs: Pairs) -> LidarKernel:
        poses, observations = pairs.states[:, self.axes], np.asarray(pairs.observations)
        scanned = np.flatnonzero(has_hits(self.lasers, observations))
        rows = scanned[distinct_rows(poses[scanned])]
        walls = fit_walls(self.lasers, poses[rows], observations[rows])
        path = scanner_path(self.lasers[0], poses, observations)
        if (drawn := self.drawn) is None or drawn.grid_map is None:
            return LidarKernel(self.lasers, self.axes, walls, fit_places(walls, path))
        both = with_scanned(drawn.walls, walls)
        grid = redrawn(drawn.grid_map, occupancy(walls).as_grid_map())
        places = with_path(drawn.places, both, path)
        return replace(drawn, walls=both, places=places, grid_map=grid, drawing=drawn.grid_map)

    def tuning_samples(self, states: Array) -> int:
        return len(states) * TUNING_SCANS // max(len(distinct_rows(states[:, self.axes])), 1)

    def complaint(self, median: float, share: float) -> str:
        """Nearby scans can agree though distant ones do not, and then the walls are a blur."""
        if self.drawn or median <= DOUBTFUL_METRES or share <= DOUBTFUL_SHARE:
            return ""
        return (
            "the scans' walls did not locate the held-out scans, so the scans are used as plain "
            "vectors; check that the true poses are in metres and radians, on the scans' clock"
        )

    def covers(self, kernel: SensorKernel, state: Array, reading: Any) -> bool:
        return bool(kernel.score(reading, state[None]).novelty[0] < COVERED_NOVELTY)


def _corrected(scanner: Scanner, drives: Drives) -> tuple[Scanner, Correction] | None:
    """The scanner and the poses that its scans show; None if they line up under no mount."""

    def correct_with(mounted: Scanner) -> tuple[Scanner, Correction]:
        laser = mounted.fullest(drives.observations)
        laser, correction = correct(laser, scanner.lasers[0], drives, scanner.is_mount_known)
        return mounted if scanner.is_mount_known else mounted.like(laser), correction

    mounted = scanner.mounted(drives)
    if not mounted and len(scanner.distinct_scans(drives)) < FEWEST_SCANS:
        return None
    found, correction = correct_with(mounted or scanner)
    if mounted and (scanner.is_step_known or (correction.moved or 0.0) < ROUGH_METRES):
        return found, correction
    # Rough poses hide a mount, and blur the beams' angles. The better ones show both.
    for _ in range(MOST_REFITS):
        step = found.lasers[0].step
        if not (again := found.mounted(drives._replace(states=correction.states))):
            return None
        found, correction = correct_with(again)
        if (correction.moved or 0.0) > HOPELESS_METRES:
            return None
        if abs(found.lasers[0].step / step - 1) < SETTLED_STEP:
            break
    return found, correction


def _mounted(
    candidates: Sequence[Scanner], drives: Drives
) -> tuple[list[Scanner], Correction | None]:
    """The scanner with the widest view corrects the poses, at which the others are mounted."""
    found, correction = [], None
    for each in sorted(
        candidates, key=lambda each: -abs(each.lasers[0].step) * each.lasers[0].count
    ):
        if correction is None:
            scanner, correction = _corrected(each, drives) or (None, None)
        else:
            scanner = each.mounted(drives._replace(states=correction.states))
        if scanner:
            found.append(scanner)
        elif each.is_declared:
            each.warn_of_misfit(drives)
    return sorted(found, key=lambda each: each.at), correction


def _is_of_the_base(drives: Drives) -> bool:
    """Whether the states move as the odometry's own point does; True if there is none."""
    moves = between(drives.states[:-1], drives.states[1:])
    known = np.isfinite(drives.increments[1:]).all(axis=1) & (np.diff(drives.logs) == 0)
    if not drives.increments.shape[1] or not known.any():
        return True
    wheels = drives.increments[1:][known]
    misses = between(moves * [0, 0, 0.5], moves)[known, :2] - wheels[:, :2]
    gains = np.linalg.lstsq(wheels[:, [0, 5]], misses, rcond=1e-3)[0]
    return bool(np.abs(gains).max() < OTHER_POINT)


def _in_map(drawn: LidarKernel, found: Sequence[Scanner], drives: Drives) -> LidarLearner:
    """The states were found with these mounts, so there is nothing to correct."""
    assert drawn.grid_map is not None
    sigma = map_sigma(drawn.grid_map)[np.argsort(drawn.axes)]
    correction = Correction(drives.states, sigma, None, ("found in the map, by the smoother",))
    sensors, notes = tuple(each.at for each in found), tuple(each.note for each in found)
    return LidarLearner(sensors, notes, drawn.lasers, drawn.axes, correction, drawn)


def lidar_learner(
    layout: Layout, drives: Drives, scans: dict[str, Any], drawn: LidarKernel | None = None
) -> LidarLearner | None:
    """`scans` is that section of the config. `drawn` is a map's kernel, which found the states."""
    if not (candidates := possible_scanners(layout, drives.observations, scans)):
        return None
    drives = drives.in_one_array()
    if drawn:
        return _in_map(drawn, candidates, drives)
    axes = planar_axes(layout)
    found, correction = _mounted(candidates, drives._replace(states=drives.states[:, axes]))
    if correction is None:
        return None
    lasers, poses = tuple(laser for each in found for laser in each.lasers), correction.states
    if not _is_of_the_base(drives._replace(states=poses)):
        # Nothing links the state to tf's base, so a mount that tf gives later is of no use.
        lasers = tuple(laser if laser.stated else replace(laser, slot=0) for laser in lasers)
    # A site that is too large is refused now, and not after the tuning.
    rows = distinct_rows(poses)
    tiles_seen(lasers, poses[rows], drives.observations[rows])
    order = np.argsort(axes)
    correction = correction._replace(states=poses[:, order], sigma=correction.sigma[order])
    sensors, notes = tuple(each.at for each in found), tuple(each.note for each in found)
    return LidarLearner(sensors, notes, lasers, axes, correction)

"""Finds the logs whose frame is not the first one's, as when each drive had a SLAM of its own."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrWarning
from kbr_filter.geometry.se2 import compose, inverse, minus
from kbr_filter.sensors.lidar import tracking
from kbr_filter.sensors.lidar.beams import MOST_HITS, Laser, beam_table, hits_of
from kbr_filter.sensors.lidar.icp import ON_WALLS, UNSEEN_CREDIT
from kbr_filter.sensors.lidar.mapping import distinct_rows, fit_walls
from kbr_filter.sensors.lidar.places import Places, fit_places
from kbr_filter.sensors.lidar.walls import Walls

# Of each log, so many scans judge an origin, and every so many of them propose some.
JUDGES, PROPOSING_STRIDE = 48, 4
# A scan backs an origin above this log likelihood, and contradicts it below half of what it would
# get in space that was never seen.
BACKING, CONTRADICTING = 0.65 * ON_WALLS, 0.5 * UNSEEN_CREDIT * ON_WALLS
# The share of the scans that must back another origin: if the given one is contradicted, and if
# it only puts the log where no other has been.
LEAST_BACKING, LEAST_UNPROMPTED_BACKING = 0.2, 0.6
# In radians. A look-alike aisle is a shifted copy, while another frame is nearly always turned.
LEAST_TURN = 0.03


class _Ballot(NamedTuple):
    """The shares of a log's scans that back an origin and that contradict it."""

    origin: Array
    backing: float
    against: float

    @property
    def is_sound(self) -> bool:
        return self.backing > 4 * self.against


def _ballot(walls: Walls, scans: Sequence[Array], poses: Array, origin: Array) -> _Ballot:
    placed = zip(scans, compose(origin, poses), strict=True)
    scores = np.array([tracking.score(walls.grid, hits, pose[None])[0] for hits, pose in placed])
    return _Ballot(origin, float(np.mean(scores > BACKING)), float(np.mean(scores < CONTRADICTING)))


def _likeliest(ballots: list[_Ballot], poses: Array) -> _Ballot:
    """Of those that are about as good as the best, the one that moves the log least."""
    most = max(each.backing - each.against for each in ballots)
    rivals = [each for each in ballots if each.backing - each.against >= most - 0.05]
    return min(rivals, key=lambda each: np.abs(minus(compose(each.origin, poses), poses)).sum())


class _Site:
    """The walls that some of the scans show."""

    def __init__(self, laser: Laser, poses: Array, observations: Array) -> None:
        rows = distinct_rows(poses)
        self.walls, self._path = (
            fit_walls([laser], poses[rows], observations[rows]),
            poses[rows, :2],
        )

    @cached_property
    def places(self) -> Places:
        return fit_places(self.walls, self._path)

    def best_origin(self, scans: Sequence[Array], poses: Array) -> _Ballot:
        origins = [
            compose(pose, inverse(poses[at]))
            for at in range(0, len(scans), PROPOSING_STRIDE)
            for pose in self.places.propose(self.walls.grid, scans[at], at // PROPOSING_STRIDE)
        ]
        return _likeliest([_ballot(self.walls, scans, poses, each) for each in origins], poses)

    def origin_of(self, scans: Sequence[Array], poses: Array, is_last: bool) -> Array | None:
        """Of a log that meets these walls. If it `is_last`, one that seems not to is sought."""
        given = _ballot(self.walls, scans, poses, np.zeros(3))
        if given.is_sound or not (given.against or is_last):
            return given.origin if given.is_sound else None
        best = self.best_origin(scans, poses)
        is_unprompted = (
            best.backing >= LEAST_UNPROMPTED_BACKING and abs(best.origin[2]) > LEAST_TURN
        )
        is_found = best.backing >= LEAST_BACKING if given.against else is_unprompted
        return best.origin if best.is_sound and is_found else None


def find_origins(
    laser: Laser, poses: Array, observations: Array, logs: Array, names: Sequence[str]
) -> Array:
    """Each log's origin in the first one's frame, from poses that agree within each of the `logs`.

    A log is placed by those that were placed just before it. One that meets none shares the frame.
    """
    origins, beams, waiting = np.zeros((len(names), 3)), beam_table([laser]), {}
    for log in np.unique(logs)[1:]:
        rows = (own := np.flatnonzero(logs == log))[:: len(own) // JUDGES + 1]
        scans = [hits_of(observations[row].astype(float), *beams, MOST_HITS) for row in rows]
        waiting[log] = scans, poses[rows]
    latest = [logs[0]]
    while waiting:
        is_last = not latest
        known = ~np.isin(logs, list(waiting)) if is_last else np.isin(logs, latest)
        site = _Site(laser, compose(origins[logs], poses)[known], observations[known])
        found = {log: site.origin_of(*each, is_last) for log, each in waiting.items()}
        latest = [log for log, origin in found.items() if origin is not None]
        for log in latest:
            origins[log] = found[log]
            del waiting[log]
        if is_last and not latest:
            break
    for log, each in waiting.items():
        given = _ballot(site.walls, *each, np.zeros(3))
        if given.against > max(given.backing, LEAST_BACKING):
            text = (
                f"{names[log]}: its scans contradict those of {names[logs[0]]}, and no other "
                "origin makes them agree; check that both are of one place and one floor"
            )
            warnings.warn(text, KbrWarning, stacklevel=2)
    return origins

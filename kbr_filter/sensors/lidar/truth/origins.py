"""Finds the logs whose frame is not the first one's, as when each drive had a SLAM of its own."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.errors import KbrWarning
from kbr_filter.sensors.lidar import tracking
from kbr_filter.sensors.lidar.fans import MOST_HITS, Fan, beam_table, hits_of
from kbr_filter.sensors.lidar.mapping import distinct_rows, fit_walls
from kbr_filter.sensors.lidar.matching import ON_WALLS, UNSEEN_CREDIT
from kbr_filter.sensors.lidar.places import fit_places
from kbr_filter.sensors.lidar.planar import compose, difference, inverted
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
    return min(
        rivals, key=lambda each: np.abs(difference(compose(each.origin, poses), poses)).sum()
    )


def _placed(
    fan: Fan, poses: Array, observations: Array, known: Array, logs: dict[int, Array]
) -> dict[int, Array | None]:
    """The origins of the `logs` that meet the `known` rows; None where they only contradict."""
    rows = np.flatnonzero(known)[distinct_rows(poses[known])]
    walls, places, beams = (
        fit_walls([fan], poses[rows], observations[rows]),
        None,
        beam_table([fan]),
    )
    found: dict[int, Array | None] = {}
    for log, own in logs.items():
        judges = own[:: len(own) // JUDGES + 1]
        scans = [hits_of(observations[row].astype(float), *beams, MOST_HITS) for row in judges]
        given = _ballot(walls, scans, poses[judges], np.zeros(3))
        if given.is_sound:
            found[log] = given.origin
            continue
        places = places or fit_places(walls, poses[rows, :2])
        origins = [
            compose(pose, inverted(poses[judges[at]]))
            for at in range(0, len(scans), PROPOSING_STRIDE)
            for pose in places.propose(walls.grid, scans[at], at // PROPOSING_STRIDE)
        ]
        ballots = [_ballot(walls, scans, poses[judges], each) for each in origins]
        best = _likeliest([given, *ballots], poses[judges])
        is_prompted = given.against > 0
        least = LEAST_BACKING if is_prompted else LEAST_UNPROMPTED_BACKING
        is_moved = is_prompted or abs(best.origin[2]) > LEAST_TURN
        if best.is_sound and best.backing >= least and is_moved:
            found[log] = best.origin
        elif given.against > max(given.backing, LEAST_BACKING):
            found[log] = None
    return found


def find_origins(
    fan: Fan, poses: Array, observations: Array, logs: Array, names: Sequence[str]
) -> Array:
    """Each log's origin in the first one's frame, from poses that agree within each of the `logs`.

    A log that meets no other is taken to share their frame.
    """
    origins, is_known = np.zeros((len(names), 3)), logs == logs[0]
    found: dict[int, Array | None] = {}
    while waiting := {log: np.flatnonzero(logs == log) for log in np.unique(logs[~is_known])}:
        found = _placed(fan, compose(origins[logs], poses), observations, is_known, waiting)
        if not (placed := {log: each for log, each in found.items() if each is not None}):
            break
        for log, origin in placed.items():
            origins[log], is_known[waiting[log]] = origin, True
    for log in (log for log, origin in found.items() if origin is None):
        text = (
            f"{names[log]}: its scans contradict those of {names[logs[0]]}, and no other origin "
            "makes them agree; check that both are of one place and one floor"
        )
        warnings.warn(text, KbrWarning, stacklevel=2)
    return origins

"""The truth as a measurement: full poses that suit both it and the scans. Lengths are in voxels."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter.arrays import Array
from kbr_filter.sensors.cloud.chain import DOUBT, REVISIT_REACH, Link, chained, revisits
from kbr_filter.sensors.cloud.graph import SPACE, solved
from kbr_filter.sensors.cloud.poses import PLANAR_AXES, TILT_AXES, size_of, turn_of
from kbr_filter.sensors.cloud.scans import Scan, levelling
from kbr_filter.sensors.poses import compose
from kbr_filter.sensors.rigid import from_matrix

# The truth's standard deviations: at first, and at the least. They are estimated in rounds.
FIRST_DOUBT, LEAST_DOUBT, ROUNDS = np.repeat([1.0, 0.05], 3), np.repeat([0.01, 0.0005], 3), 3
# A planar truth says nothing of the height, and the ground is only roughly level. A slope lasts for
# many scans, so its doubt is so many times the steepest that the links show.
TILT_DOUBT, SLOPE_MARGIN = np.array([1e3, 0.3, 0.3]), 3.0
# A link that sees no ground would leave the height free, but wheels stay on the ground.
ON_THE_GROUND = np.diag([0, 0, 0.3**-2, 0, 0, 0])
# A truth whose errors move the scans' points by less than this is left alone.
ROUGH = 0.25
# A log is in another frame if so many revisits are so far off, and one move mends most of that.
FEWEST_REVISITS, OTHER_FRAME = 3, 1.0


class Corrected(NamedTuple):
    """`shifts` say how far each log's frame was moved, by its number."""

    poses: Array
    is_moved: bool
    doubt: Array
    shifts: dict[int, float]


def _levelled(given: Array, scan_at: Callable[[int], Scan]) -> Array:
    turns = (turn_of(pose) @ levelling(scan_at(at), np.eye(3)) for at, pose in enumerate(given))
    return np.hstack([given[:, :3], [*map(from_matrix, turns)]])


def chain_links(
    scan_at: Callable[[int], Scan], given: Array, logs: Array, upright: Array
) -> list[Link]:
    """Within each log, and not across a leap."""
    leaps = np.linalg.norm(np.diff(given[:, :3], axis=0), axis=1) > REVISIT_REACH
    parts = np.split(np.arange(len(given)), np.flatnonzero(leaps | (np.diff(logs) != 0)) + 1)
    return [
        link._replace(start=rows[link.start], end=rows[link.end])
        for rows in parts
        for link in chained(map(scan_at, rows.tolist()), given[rows], upright)
    ]


def _frame_move(poses: Array, wanted: Array, is_planar: bool) -> Array | None:
    """The one move that takes the poses where they are wanted, if they are clearly elsewhere."""
    turn = (Rotation.from_quat(wanted[:, 3:]) * Rotation.from_quat(poses[:, 3:]).inv()).mean()
    turn = Rotation.from_rotvec(turn.as_rotvec() * [not is_planar, not is_planar, 1])
    move = np.r_[np.median(wanted[:, :3] - turn.apply(poses[:, :3]), axis=0), turn.as_quat()]
    seen = np.isin(range(6), PLANAR_AXES) | (not is_planar)
    moved = compose(np.tile(move, (len(poses), 1)), poses)
    old, new = (np.median(size_of(SPACE.minus(each, wanted) * seen)) for each in (poses, moved))
    return move if old > OTHER_FRAME and new < old / 3 else None


def _into_first_frame(
    poses: Array, given: Array, links: Sequence[Link], logs: Array, is_planar: bool
) -> dict[int, float]:
    """Move the `poses` and the `given` ones of logs in other frames; say by how much."""
    shifts = {}
    for log in np.unique(logs)[1:].tolist():
        own = [each for each in links if logs[each.start] < logs[each.end] == log]
        if len(own) < FEWEST_REVISITS:
            continue
        starts, ends, moves, _ = map(np.array, zip(*own, strict=True))
        if (move := _frame_move(poses[ends], compose(poses[starts], moves), is_planar)) is not None:
            rows = np.flatnonzero(logs == log)
            before, move = given[rows, :3], np.tile(move, (len(rows), 1))
            poses[rows], given[rows] = compose(move, poses[rows]), compose(move, given[rows])
            shifts[log] = float(np.median(np.linalg.norm(given[rows, :3] - before, axis=1)))
    return shifts


def corrected(
    scan_at: Callable[[int], Scan], given: Array, logs: Array, upright: Array, is_planar: bool
) -> Corrected:
    """Of the key scans. Planar poses gain their height and their tilt."""
    given = _levelled(given, scan_at) if is_planar else given.copy()
    links, seen = chain_links(scan_at, given, logs, upright), np.ones(6, bool)
    seen[TILT_AXES], unseen = not is_planar, np.r_[0, 0, TILT_DOUBT, 0]
    if is_planar:
        links = [each._replace(information=each.information + ON_THE_GROUND) for each in links]

    def solution(poses: Array, doubt: Array) -> Array:
        doubt = np.where(seen, doubt, unseen)
        return solved(poses, links, given, np.tile(doubt**-2, (len(poses), 1)))

    poses, doubt = solution(given, FIRST_DOUBT).copy(), FIRST_DOUBT
    pieces = np.cumsum(~np.isin(np.arange(len(given)), [each.end for each in links]))
    links += revisits(scan_at, poses, pieces, upright, is_planar)
    shifts = _into_first_frame(poses, given, links, logs, is_planar)
    for _ in range(ROUNDS):
        poses = solution(poses, doubt)
        errors = SPACE.minus(poses, given)
        steepest = np.abs(errors[:, 3:5]).max()
        unseen[3:5] = np.clip(SLOPE_MARGIN * steepest, LEAST_DOUBT[3:5], TILT_DOUBT[1:])
        errors *= seen
        doubt = np.clip(np.sqrt(np.mean(errors**2, axis=0)), LEAST_DOUBT, DOUBT.diagonal() ** 0.5)
    if np.percentile(size_of(errors), 75) > ROUGH:
        return Corrected(poses, True, doubt, shifts)
    poses = solution(poses, LEAST_DOUBT / 10) if is_planar else given
    return Corrected(poses, bool(shifts), LEAST_DOUBT, shifts)

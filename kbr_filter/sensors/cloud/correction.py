"""The truth as a measurement: full poses that suit both it and the scans. Lengths are in voxels."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array
from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import PLANAR_AXES, TILT_AXES, compose, from_matrix
from kbr_filter.registration.pose_graph import Edges
from kbr_filter.registration.rough_truth import FIXED, Roughness, Solution, Truth, solve
from kbr_filter.sensors.cloud.chain import REVISIT_REACH, SIGMA, Link, chained, revisits
from kbr_filter.sensors.cloud.icp import size_of
from kbr_filter.sensors.cloud.scans import Scan, levelling

# The truth's standard deviations: at first, and at the least. They are estimated in rounds.
FIRST_SIGMA, LEAST_SIGMA, ROUNDS = np.repeat([1.0, 0.05], 3), np.repeat([0.01, 0.0005], 3), 3
# A planar truth says nothing of the height, and the ground is only roughly level. A slope lasts for
# many scans, so its sigma is so many times the steepest that the links show.
TILT_SIGMA, SLOPE_MARGIN = np.array([1e3, 0.3, 0.3]), 3.0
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
    sigma: Array
    shifts: dict[int, float]


def _levelled(given: Array, scan_at: Callable[[int], Scan]) -> Array:
    turns = (se3.matrix(pose) @ levelling(scan_at(at), np.eye(3)) for at, pose in enumerate(given))
    return np.array([*map(from_matrix, turns, given[:, :3])])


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


def _solved(poses: Array, links: Sequence[Link], given: Array, sigmas: Array) -> Array:
    """From `poses` on, those that best suit the links and the `given` ones."""
    if not links:
        return given
    starts, ends, *measured = map(np.array, zip(*links, strict=True))
    edges, still = Edges(np.column_stack([starts, ends]), *measured), np.array(se3.IDENTITY)
    # The logs are in one frame by now, the mount is known, and the truth's errors are jitter.
    logs, persists, fixed = np.zeros(len(given), int), np.zeros(len(given), bool), np.full(6, FIXED)
    truth = Truth(se3, given, logs, persists, still, fixed, Roughness(sigmas, 2 * sigmas))
    return solve(Solution(poses, still[None], still, np.zeros(6)), edges, truth, True).poses


def _frame_move(poses: Array, wanted: Array, is_planar: bool) -> Array | None:
    """The one move that takes the poses where they are wanted, if they are clearly elsewhere."""
    turn = (Rotation.from_quat(wanted[:, 3:]) * Rotation.from_quat(poses[:, 3:]).inv()).mean()
    turn = Rotation.from_rotvec(turn.as_rotvec() * [not is_planar, not is_planar, 1])
    move = np.r_[np.median(wanted[:, :3] - turn.apply(poses[:, :3]), axis=0), turn.as_quat()]
    seen = np.isin(range(6), PLANAR_AXES) | (not is_planar)
    moved = compose(move, poses)
    old, new = (np.median(size_of(se3.minus(each, wanted) * seen)) for each in (poses, moved))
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
            before = given[rows, :3]
            poses[rows], given[rows] = compose(move, poses[rows]), compose(move, given[rows])
            shifts[log] = float(np.median(np.linalg.norm(given[rows, :3] - before, axis=1)))
    return shifts


def corrected(
    scan_at: Callable[[int], Scan], given: Array, logs: Array, upright: Array, is_planar: bool
) -> Corrected:
    """Of the keyframes. Planar poses gain their height and their tilt."""
    given = _levelled(given, scan_at) if is_planar else given.copy()
    links, seen = chain_links(scan_at, given, logs, upright), np.ones(6, bool)
    seen[TILT_AXES], unseen = not is_planar, np.r_[0, 0, TILT_SIGMA, 0]
    if is_planar:
        links = [each._replace(information=each.information + ON_THE_GROUND) for each in links]

    def solution(poses: Array, sigma: Array) -> Array:
        return _solved(poses, links, given, np.where(seen, sigma, unseen))

    poses, sigma = solution(given, FIRST_SIGMA).copy(), FIRST_SIGMA
    pieces = np.cumsum(~np.isin(np.arange(len(given)), [each.end for each in links]))
    links += revisits(scan_at, poses, pieces, upright, is_planar)
    shifts = _into_first_frame(poses, given, links, logs, is_planar)
    for _ in range(ROUNDS):
        poses = solution(poses, sigma)
        errors = se3.minus(poses, given)
        steepest = np.abs(errors[:, 3:5]).max()
        unseen[3:5] = np.clip(SLOPE_MARGIN * steepest, LEAST_SIGMA[3:5], TILT_SIGMA[1:])
        errors *= seen
        sigma = np.clip(np.sqrt(np.mean(errors**2, axis=0)), LEAST_SIGMA, SIGMA.diagonal() ** 0.5)
    if np.percentile(size_of(errors), 75) > ROUGH:
        return Corrected(poses, True, sigma, shifts)
    poses = solution(poses, LEAST_SIGMA / 10) if is_planar else given
    return Corrected(poses, bool(shifts), LEAST_SIGMA, shifts)

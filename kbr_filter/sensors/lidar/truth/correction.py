"""Takes the given poses as a measurement, beside the scans' matches and the odometry."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.base.arrays import Array
from kbr_filter.geometry import se2
from kbr_filter.geometry.se2 import as_points, between, compose, inverse, minus
from kbr_filter.registration import rough_truth
from kbr_filter.registration.pose_graph import Edges
from kbr_filter.registration.rough_truth import Roughness, Solution, Truth
from kbr_filter.sensors.learner import Correction, Drives
from kbr_filter.sensors.lidar.beams import Laser
from kbr_filter.sensors.lidar.truth.faults import describe_faults
from kbr_filter.sensors.lidar.truth.moves import by_odometry, matched, scatter
from kbr_filter.sensors.lidar.truth.origins import find_origins

# The graph has a keyframe for every so many metres or radians, at the pace of so many scans on
# either side.
KEY_SPACING, PACE_SCANS = 0.25, 3
# Scans that are further apart are not matched.
LONGEST_MOVE = 5.0
# A pause in the scans lasts over so many of their usual intervals.
LONGEST_PAUSE = 5.0
# Until revisits have shown the truth's error, it is taken to be at least this.
FIRST_SPREAD = np.array([0.2, 0.2, 0.03])
# A stated mount is about this good, unless it is plainly wrong.
MOUNT_SPREAD = np.array([0.01, 0.01, 0.004])
# Squared Mahalanobis lengths: of a jump in the truth, and of a match that is false.
JUMP, FALSE_MATCH = 60.0, 30.0
# A key is matched to scans about this far from it. Those so many keys away are another visit.
BASELINE, OTHER_VISIT, CANDIDATES = np.array([1.0, 1.0, 0.5]), 20, 16
# Of the keys in one box of x, y and yaw, only the first is revisited, which keeps the graph sparse.
REVISITED_BOX = (0.3, 0.3, 0.3)
# Rounds of matching end once nearly all poses move by less than this many metres.
FEWEST_ROUNDS, MOST_ROUNDS, SETTLED = 3, 10, 0.03


def _key_rows(poses: Array, logs: Array) -> Array:
    """By the pace around each scan. Its own step would favour those whose error points ahead."""
    rows = np.arange(len(poses))
    before = np.maximum(rows - PACE_SCANS, np.searchsorted(logs, logs))
    after = np.minimum(rows + PACE_SCANS, np.searchsorted(logs, logs, "right") - 1)
    moves = minus(poses[after], poses[before])
    paces = (np.hypot(*moves[:, :2].T) + np.abs(moves[:, 2])) / np.maximum(after - before, 1)
    marks = np.cumsum(np.minimum(paces / KEY_SPACING, 1.0)) // 1
    return np.flatnonzero((np.diff(marks, prepend=-1) > 0) | (np.diff(logs, prepend=-1) != 0))


def _pauses(t: Array, keys: Array) -> Array:
    """Whether the scans, at times `t`, break off between each two of those that are `keys`."""
    intervals = np.diff(t, prepend=t[0])
    counts = np.cumsum(intervals > LONGEST_PAUSE * np.median(intervals))
    return np.diff(counts[keys]) > 0


def _chain(
    laser: Laser, ranges: Array, poses: Array, keys: Drives, pauses: Array
) -> tuple[Edges, Array, Roughness]:
    """The edges from key to key, where the truth's error persists, and a guess at its size."""
    given, is_joined = between(poses[:-1], poses[1:]), np.diff(keys.logs) == 0
    # Without odometry, nothing says that a long move across a pause is a jump of the truth.
    is_blind = is_joined & pauses & ~np.isfinite(keys.increments[1:]).any(axis=1)
    rows = np.flatnonzero(is_joined & ~is_blind & (np.hypot(*given[:, :2].T) < LONGEST_MOVE))
    pairs, given, readings = rows[:, None] + [0, 1], given[rows], keys.increments[rows + 1]
    # Where the truth jumps, the odometry or else the move before is the better start.
    expected, guessed = np.roll(given, 1, axis=0), by_odometry(pairs, readings, given)
    expected[np.isin(rows, guessed.pairs[:, 0])] = guessed.moves
    edges, found = matched(laser, ranges, pairs, given, expected)
    changes = minus(edges.moves, given)
    stride = scatter(changes[found])
    squares, surprises = (
        np.sum((each / np.hypot(stride, SETTLED / 3)) ** 2, axis=1)
        for each in (changes, minus(edges.moves, expected))
    )
    is_jump, is_false = (squares > JUMP) & (surprises < squares / 2), squares > JUMP
    persists = np.isin(np.arange(len(poses)), rows[~is_jump] + 1) | np.r_[False, is_blind]
    spread = np.max([2 * stride, FIRST_SPREAD, scatter(changes[is_jump])], axis=0)
    wheels = by_odometry(pairs, readings, edges.moves)
    return edges.take(is_jump | ~is_false).join(wheels), persists, Roughness(spread, stride)


def _is_revisit(logs: Array, first: Array, second: Array) -> Array:
    return (np.abs(first - second) > OTHER_VISIT) | (logs[first] != logs[second])


def _neighbours(poses: Array, logs: Array, apart: float, seed: int) -> Array:
    """Two pairs for each key: with another visit if there is one, and with any nearby scan.

    Logs count as so many metres `apart`.
    """
    generator, keys = np.random.default_rng(seed), np.arange(len(poses))
    boxes = np.column_stack([poses // REVISITED_BOX, logs * apart])
    targets = np.unique(boxes, axis=0, return_index=True)[1]
    tree = cKDTree(np.column_stack([as_points(poses), logs * apart])[targets])

    def near(count: int) -> Array:
        aims = as_points(poses + generator.normal(size=poses.shape) * BASELINE)
        ranks = list(range(1, min(count, len(targets)) + 1))
        return targets[tree.query(np.column_stack([aims, logs * apart]), ranks)[1]]

    visits = near(CANDIDATES)
    revisited = visits[keys, _is_revisit(logs, visits, keys[:, None]).argmax(axis=1)]
    pairs = np.column_stack([np.r_[revisited, near(1)[:, 0]], np.tile(keys, 2)])
    return pairs[pairs[:, 0] != pairs[:, 1]]


def _roughness(solution: Solution, truth: Truth, pairs: Array) -> Roughness:
    """From poses that are matched directly, since the graph's own drift is not the truth's."""
    errors, is_revisit = solution.errors(truth), _is_revisit(truth.logs, *pairs.T)
    first, second = (pairs[is_revisit] if is_revisit.sum() > OTHER_VISIT else pairs).T
    stride = scatter(np.diff(errors, axis=0)[truth.persists[1:]])
    return Roughness(np.maximum(scatter(errors[first] - errors[second]), stride) / 2**0.5, stride)


def _tightened(
    laser: Laser, ranges: Array, graph: tuple[Solution, Edges, Truth], apart: float, rounds: int
) -> tuple[Solution, Edges, Truth]:
    """Match nearby scans, solve, and measure the truth's error, until the poses stay."""
    solution, edges, truth = graph
    for count in range(1, MOST_ROUNDS + 1):
        pairs, before = (
            _neighbours(solution.poses, truth.logs, apart, len(edges.pairs)),
            solution.poses,
        )
        more, found = matched(laser, ranges, pairs, between(*before[pairs.T]))
        edges = edges.join(more.take(found))
        solution = rough_truth.solve(solution, edges, truth)
        edges = edges.take(rough_truth.misfits(solution, edges, truth) < FALSE_MATCH)
        truth = truth._replace(roughness=_roughness(solution, truth, edges.pairs))
        moved = np.percentile(np.hypot(*(solution.poses - before)[:, :2].T), 98)
        if count >= rounds and moved < SETTLED + truth.roughness.spread[0] / 2:
            break
    return solution, edges, truth


def _in_one_frame(laser: Laser, solution: Solution, keys: Drives) -> Solution:
    at_scanner = replace(laser, x=0.0, y=0.0)
    origins = find_origins(at_scanner, solution.poses, keys.observations, keys.logs, keys.names)
    return solution._replace(
        poses=compose(origins[keys.logs], solution.poses),
        origins=compose(origins, solution.origins),
    )


def _at_every_step(laser: Laser, drives: Drives, keys: Array, solution: Solution) -> Array:
    """The robot's poses. A scan is matched to the key before it, and other steps move with it."""
    given, rows = compose(drives.states, solution.mount), np.arange(len(drives.states))
    first = np.searchsorted(drives.logs[keys], drives.logs)
    owners = np.clip(np.searchsorted(keys, rows, "right") - 1, first, len(keys) - 1)
    moves, ranges = between(given[keys[owners]], given), laser.ranges(drives.observations)
    pairs = np.column_stack([keys[owners], rows])[rows != keys[owners]]
    edges, _ = matched(laser, ranges, pairs, moves[pairs[:, 1]])
    moves[pairs[:, 1]] = edges.moves
    poses = compose(compose(solution.poses[owners], moves), inverse(solution.mount))
    return np.where((drives.logs[keys[owners]] == drives.logs)[:, None], poses, drives.states)


def _sigma(solution: Solution, edges: Edges, truth: Truth) -> Array:
    """An error that the truth makes on every visit to a place may as well be the scans'."""
    errors = solution.errors(truth)[~truth.closes_loops]
    moments = errors.T @ errors / max(len(errors), 1)
    unexplained = np.sqrt([*[np.linalg.eigvalsh(moments[:2, :2])[-1]] * 2, moments[2, 2]])
    shared = np.maximum(unexplained**2 - truth.roughness.spread**2, 0.0)
    unsolved = rough_truth.mean_variances(solution, edges, truth)
    # A truth that the scans confirm leaves no more doubt than they moved it by.
    moved = np.sqrt(np.mean(solution.errors(truth) ** 2, axis=0))
    most = np.array([math.hypot(*moved[:2])] * 2 + [moved[2]])
    return np.minimum(np.sqrt(truth.roughness.noise**2 + unsolved + shared), most)


def correct(
    laser: Laser, stated: Laser, drives: Drives, is_mount_known: bool
) -> tuple[Laser, Correction]:
    """The `drives` have x, y and yaw as their states.

    The `laser` is returned at its better mount.
    """
    scanned = np.flatnonzero(np.isfinite(laser.ranges(drives.observations)).any(axis=1))
    chosen = _key_rows(drives.states[scanned], drives.logs[scanned])
    rows, pauses = scanned[chosen], _pauses(drives.t[scanned], chosen)
    keys, mount = drives.take(rows), np.array([laser.x, laser.y, 0.0])
    ranges, poses = laser.ranges(keys.observations), compose(keys.states, mount)

    edges, persists, guess = _chain(laser, ranges, poses, keys, pauses)
    mount_spread = np.full(3, rough_truth.FIXED) if is_mount_known else MOUNT_SPREAD
    said = np.array([stated.x, stated.y, stated.facing - laser.facing])
    truth = Truth(se2, keys.states, keys.logs, persists, said, mount_spread, guess)
    solution = Solution(poses, np.zeros((len(drives.names), 3)), mount, np.zeros(3))
    graph = rough_truth.solve(solution, edges, truth, is_trusting=True), edges, truth
    if keys.logs[0] != keys.logs[-1]:
        solution, edges, truth = _tightened(laser, ranges, graph, 1e3, 1)
        graph = _in_one_frame(laser, solution, keys), edges, truth._replace(roughness=guess)
    solution, edges, truth = _tightened(laser, ranges, graph, 0.0, FEWEST_ROUNDS)
    solution = rough_truth.solve(solution, edges, truth)

    states = _at_every_step(laser, drives, rows, solution)
    sigma = _sigma(solution, edges, truth)
    x, y, turn = solution.mount.tolist()
    return replace(laser, x=x, y=y, first=laser.first + turn), Correction(
        states, sigma, *describe_faults(drives, states, solution, truth)
    )

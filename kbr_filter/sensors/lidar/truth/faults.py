"""Says how far the poses were moved, and what was wrong with them."""

import math

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.geometry.se2 import between, compose, minus
from kbr_filter.registration.rough_truth import Solution, Truth
from kbr_filter.sensors.learner import Drives

# A truth with a smaller spread, in metres and radians, is as good as the scans can tell.
CLEAN, CLEAN_TURN = 0.03, 0.012
# An error that keeps this share of itself from key to key is drift.
DRIFTING = 0.95
# A truth follows odometry if it does so, to this share of the way, on a fifth of the steps.
SAME_MOVE, FOLLOWING_SHARE = 0.005, 0.2


def _follows_odometry(drives: Drives) -> bool:
    if not drives.increments.shape[1]:
        return False
    moves, wheels = between(drives.states[:-1], drives.states[1:]), drives.increments[1:]
    own, other = np.hypot(*moves[:, :2].T), np.hypot(*wheels[:, :2].T)
    misses = np.abs(own - other) + np.abs(moves[:, 2] - wheels[:, 5])
    return bool(np.sum(misses < SAME_MOVE * own) > FOLLOWING_SHARE * np.count_nonzero(own))


def _cause(drives: Drives, truth: Truth) -> str:
    spread, persistence = truth.roughness.spread, truth.roughness.persistence
    jumps = np.sum(~truth.persists[1:] & (np.diff(truth.logs) == 0))
    if spread[0] < CLEAN and spread[2] < CLEAN_TURN:
        return ""
    if persistence[0] > DRIFTING:
        return "it drifts" + f", and jumps {jumps} time(s), as at a loop closure" * bool(jumps)
    if _follows_odometry(drives):
        return "it follows the odometry between corrections, as map -> odom does"
    return "it is noisy"


def describe_faults(
    drives: Drives, states: Array, solution: Solution, truth: Truth
) -> tuple[float, tuple[str, ...]]:
    """The truth's usual position error within its own frame, and the notes for the user."""
    shifted, notes = compose(solution.origins[drives.logs], drives.states), []
    for log in np.unique(drives.logs):
        own = drives.logs == log
        shift = np.sqrt(np.mean((shifted - drives.states)[own, :2] ** 2))
        if shift > 2 * max(truth.roughness.spread[0], CLEAN):
            x, y, turn = solution.origins[log]
            notes.append(
                f"{drives.names[log]} is in another frame, whose origin is at x {x:.2f} m, "
                f"y {y:.2f} m, turned by {math.degrees(math.remainder(turn, math.tau)):.1f} deg; "
                "its poses were moved into the first log's"
            )
    errors = minus(states, shifted)
    ways, turns = np.hypot(*errors[:, :2].T), np.degrees(np.abs(errors[:, 2]))
    moved = (
        f"matching the scans moved the poses by {np.median(ways):.3f} m and "
        f"{np.median(turns):.1f} deg, and one in twenty by over {np.percentile(ways, 95):.3f} m "
        f"or {np.percentile(turns, 95):.1f} deg"
    )
    cause = _cause(drives, truth)
    return float(np.median(ways)), (*notes, f"{moved}: {cause}" if cause else moved)

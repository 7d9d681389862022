"""Whether an angle was logged in degrees."""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.logs.roles import says_degrees

DEGREE = np.pi / 180
FULL_TURN = 2 * np.pi + 0.1


def _steadiness(headings: Array, positions: Array) -> float:
    """From 0 to 1: how well a heading keeps its angle to the way, forwards or backwards."""
    ways = np.diff(positions @ [1, 1j])
    doubled = ways * ways / (np.abs(ways) + 1e-12) * np.exp(-2j * headings[1:])
    return float(np.abs(doubled.sum()) / (np.abs(ways).sum() + 1e-12))


def is_in_degrees(name: str, angles: Array, positions: Array | None = None) -> bool | None:
    """None if it cannot be told. `positions` (n, 2) are given with a heading; all are finite."""
    if says_degrees(name):
        return True
    if len(angles) < 2:
        return None
    largest = np.percentile(np.abs(angles), 99)
    if positions is not None:
        radians, degrees = _steadiness(angles, positions), _steadiness(angles * DEGREE, positions)
        if radians > max(0.5, degrees + 0.2):
            return False
        if degrees > max(0.5, radians + 0.2) and largest > FULL_TURN:
            return True
    # Radians that count whole turns grow as large, but in small steps and without wrapping at 360.
    steps = np.abs(np.diff(angles))
    is_brisk = steps.any() and np.percentile(steps[steps > 0], 75) > 0.7
    if FULL_TURN < largest <= 361 and (is_brisk or np.any(np.abs(steps - 360) < 45)):
        return True
    return None

"""Telling a jump of an odometry pose, as when its driver restarts, from the robot's motion."""

import math
from collections.abc import Sequence

# A turn of one radian counts as this many metres of travel.
TURN_METRES = 0.3
# A step is a jump if it is this many times the recent ones, plus what a standing robot could add.
JUMP_FACTOR, SPURT_METRES, SPURT_SPEED = 5.0, 0.3, 3.0
# A step that ends at the origin is one if it is this many times the last, plus so many metres.
RESET_FACTOR, RESET_METRES = 3.0, 0.05
FADING = 0.98
# So many jumps in a row are the robot's real pace.
MOST_JUMPS = 3


def way_between(start: Sequence[float], end: Sequence[float]) -> float:
    """In metres, between two planar or two spatial poses."""
    if len(start) == 3:
        turn = abs(math.remainder(end[2] - start[2], math.tau))
        return math.hypot(end[0] - start[0], end[1] - start[1]) + TURN_METRES * turn
    dot = sum(a * b for a, b in zip(start[3:], end[3:], strict=True))
    cosine = abs(dot) / (math.hypot(*start[3:]) * math.hypot(*end[3:]))
    return math.dist(start[:3], end[:3]) + TURN_METRES * 2 * math.acos(min(cosine, 1.0))


class ResetDetector:
    """Is shown each step of an odometry pose in turn. A copy is a fork."""

    def __init__(self) -> None:
        # The last step, the largest of the recent ones, and their usual length in seconds.
        self._last = self._largest = self._seconds = math.inf
        self._jumps = 0

    def is_reset(self, start: Sequence[float], end: Sequence[float], seconds: float) -> bool:
        way, longer = way_between(start, end), seconds / self._seconds
        longer = longer if longer > 1 else 1.0
        spurt = way - JUMP_FACTOR * self._largest * longer
        is_jump = spurt > SPURT_METRES and spurt > SPURT_SPEED * seconds
        if not is_jump and way > RESET_FACTOR * self._last * longer + RESET_METRES:
            origin = (0.0,) * (len(end) - 1) + (float(len(end) > 3),)
            is_jump = way_between(origin, end) < way / 4
        self._jumps = self._jumps + 1 if is_jump else 0
        if 0 < self._jumps < MOST_JUMPS:
            return True
        is_first, seconds = self._last == math.inf, max(seconds, 1e-3)
        self._largest = way if is_first else max(way, FADING * self._largest)
        self._seconds = seconds if is_first else 0.9 * self._seconds + 0.1 * seconds
        self._last = way
        return False

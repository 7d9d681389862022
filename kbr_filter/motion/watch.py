"""Whether a planar track moves as the odometry says.

A scanner that has been turned or moved unannounced still fits its map, at a wrong pose. The track
then drives crabwise, or swings out in turns. So its way is regressed on odometry's, leg by leg.
"""

import cmath
import math

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.motion import kinematics
from kbr_filter.motion.model import Motion
from kbr_filter.motion.resets import TURN_METRES

# A leg is so many metres, and each one leaves this share of what the earlier ones showed.
LEG, KEPT = 0.25, 0.95
# A track with a larger standard deviation, in metres, shows too little of one leg.
WIDEST = 0.15
# A leg that misses by over so many times its length is a jump, and shows nothing.
JUMP = 3.0
# As evidence of agreement, the fit starts with so many squared metres and radians.
WAY_BENEFIT, TURN_BENEFIT = 0.125, 0.3
# The limits: on the angle between the two ways in radians, on the ratio of their lengths, and on
# the metres that a radian of turning adds. Each is widened by so many standard errors.
MOST_ANGLE, MOST_RATIO, MOST_LEVER, ERRORS = math.radians(8), 2.0, 0.2, 3.0


class OdometryWatch:
    """A copy is a fork. Ways are complex numbers, in the frame of their leg's start."""

    def __init__(self, motion: Motion) -> None:
        space = motion.space
        self._axes = [*space.position, *space.turning_axes]
        self._gains = np.ascontiguousarray(
            motion.constants[self._axes, kinematics.ODOMETRY_GAIN : -1]
        )
        self._start: list[float] | None = None
        self._way, self._turn, self._travel = 0j, 0.0, 0.0
        # The sums of products of odometry's way, its turn and the track's miss; and of the legs.
        self._products, self._legs = np.zeros((3, 3), complex), 0.0
        self.disagrees = self._swings = False

    def move(self, increment: Array | None) -> None:
        if increment is None:
            self._start = None
            return
        ahead, left, turn = self._gains.dot(increment).tolist()
        self._way += complex(ahead, left) * cmath.exp(1j * (self._turn + turn / 2))
        self._turn += turn
        self._travel += abs(ahead) + abs(left) + TURN_METRES * abs(turn)

    @property
    def is_due(self) -> bool:
        return self._start is None or self._travel >= LEG

    def observe(self, mean: Array, covariance: Array, fits: bool) -> None:
        """End a leg at the track. It has a say if it `fits` the readings, and is narrow."""
        (x, y, _), pose = self._axes, mean[self._axes].tolist()
        is_sure = fits and covariance[x, x] + covariance[y, y] < WIDEST**2
        if is_sure and self._start is not None:
            *start, yaw = self._start
            miss = (complex(*pose[:2]) - complex(*start)) * cmath.exp(-1j * yaw) - self._way
            if abs(miss) < JUMP * self._travel:
                self._add(np.array([self._way, cmath.exp(1j * self._turn) - 1, miss]))
        self._start = pose if is_sure else None
        self._way, self._turn, self._travel = 0j, 0.0, 0.0

    def _add(self, leg: Array) -> None:
        self._products = KEPT * self._products + np.outer(leg.conj(), leg)
        self._legs = KEPT * self._legs + 1
        (ways, shared, by_way), (_, turns, by_turn), (_, _, misses) = self._products.tolist()
        ways, turns = ways.real + WAY_BENEFIT, turns.real + TURN_BENEFIT
        size = ways * turns - abs(shared) ** 2
        gain = (turns * by_way - shared * by_turn) / size
        lever = (ways * by_turn - shared.conjugate() * by_way) / size
        left = (misses - by_way.conjugate() * gain - by_turn.conjugate() * lever).real
        left = max(left - WAY_BENEFIT * abs(gain) ** 2 - TURN_BENEFIT * abs(lever) ** 2, 0.0)
        # A track that disagrees gets no benefit of the doubt.
        noise = (not self.disagrees) * ERRORS**2 * left / (2 * max(self._legs - 2, 1e-9) * size)
        sigma, ratio = math.sqrt(noise * turns), abs(1 + gain)
        # A straight drive shows nothing of the lever, so it clears no suspicion.
        if turns > 2 * TURN_BENEFIT:
            self._swings = abs(lever) > MOST_LEVER + math.sqrt(noise * ways)
        self.disagrees = (
            abs(cmath.phase(1 + gain)) > MOST_ANGLE + sigma / max(ratio, 1e-9)
            or not 1 / MOST_RATIO - sigma < ratio < MOST_RATIO + sigma
            or self._swings
        )

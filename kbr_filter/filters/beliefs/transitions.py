"""How weights move among the samples: by a learned matrix, or along the recorded passes."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array, require_indices, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.compiled.jit import compiled
from kbr_filter.motion.odometry import periods_travelled

# Speeds along a pass, relative to the teacher's, and their chances.
SPEEDS = np.array([-1, 0, 0.5, 1, 1.5, 2, 3, 4, 5.5])
CHANCES = np.array([0.02, 0.1, 0.18, 0.3, 0.18, 0.1, 0.06, 0.04, 0.02])
# The same chances for factors on odometry's distance.
ODOMETRY_FACTORS = 1 + 0.15 * (SPEEDS - SPEEDS @ CHANCES)
# In a whole period: the chance of one sample more or less, and of a linked sample.
SLIP, SWITCH = 0.1, 0.1
# The speeds are mirrored with a chance that grows as the recent pace falls below the first.
BACKING_FROM, MOST_BACKING = 0.5, 0.9
# That pace follows what is seen at this rate, up to a speed, and but for jumps of so many periods.
PACE_RATE, FASTEST_SEEN, LONGEST_SEEN = 0.25, 2.0, 10.0


class Leg(NamedTuple):
    """A move of so many `periods`; and of so many `metres`, if odometry measured all of it.

    `pace` is the robot's recent speed along the passes, relative to the teacher's.
    """

    periods: float = 0.0
    metres: float | None = 0.0
    pace: float = 1.0


# Lines, targets and shares: the i-th sample moves to `targets[lines[i]]`, with the probabilities
# `shares[lines[i]]`.
Matrix = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Transfer:
    """Sample i moves in one `period` to the samples `targets[i]`, with probabilities `shares[i]`.

    With `travels`, which are odometry's in a period from each sample, odometry is the clock.
    """

    period: float
    targets: Array
    shares: Array
    travels: Array | None = None

    # It moves in whole periods.
    is_stepwise = True

    def __post_init__(self) -> None:
        require_shape("the transfer matrix", self.targets, None, None)
        require_shape("the transfer weights", self.shares, *self.targets.shape)
        require_indices("the transfer matrix", self.targets, len(self.targets))
        if self.travels is not None:
            require_shape("the samples' travels", self.travels, len(self.targets))
        if not (self.targets.size and self.period > 0 and (self.shares >= 0).all()):
            raise KbrError("the transfer matrix needs samples, a period, and weights of 0 or more")

    @property
    def count(self) -> int:
        return len(self.targets)

    def extended(
        self, leg: Leg, dt: float, increment: Array | None, rows: Array, masses: Array
    ) -> tuple[float, float | None]:
        """The fields of the `leg` after a move, for a belief of these `masses` on the `rows`."""
        if increment is None or self.travels is None:
            return leg.periods + dt / self.period, 0.0
        usual = float(masses.dot(self.travels.take(rows)))
        return leg.periods + periods_travelled(increment, usual), 0.0

    def matrix(self, rows: Array, leg: Leg) -> Matrix:
        return rows, self.targets, self.shares


@dataclass(frozen=True)
class Passes:
    """Samples in the order of time. `bounds` (n, 2) are the first and the last of each one's pass.

    It needs no tuning, so one pass is enough: weights move at a spread of speeds around the
    teacher's, or by what odometry measured. `clock` counts the seconds in which the teacher moved,
    and `arc` its odometry along `course`. `links` (n, k) are samples of nearly the same state, on
    any pass. The teacher drove one radius in `period` seconds.
    """

    period: float
    bounds: Array
    clock: Array
    arc: Array
    course: Array
    links: Array
    link_shares: Array

    is_stepwise = False

    def __post_init__(self) -> None:
        require_shape("the passes' bounds", self.bounds, None, 2)
        for name, length in {"clock": self.count, "arc": self.count, "course": 6}.items():
            require_shape(f"the passes' {name}", getattr(self, name), length)
        require_shape("the passes' links", self.links, self.count, None)
        require_shape("the links' shares", self.link_shares, *self.links.shape)
        require_indices("the passes' links", np.hstack([self.links, self.bounds]), self.count)
        steps = np.diff([self.clock, self.arc])
        if not (steps.size and steps.min() > 0 and self.period > 0):
            raise KbrError("the passes are not in order")

    @property
    def count(self) -> int:
        return len(self.bounds)

    def extended(
        self, leg: Leg, dt: float, increment: Array | None, rows: Array, masses: Array
    ) -> tuple[float, float | None]:
        periods = leg.periods + dt / self.period
        # A gyro alone says nothing of the way.
        if increment is None or leg.metres is None or not self.course.any():
            return periods, None if dt else leg.metres
        return periods, leg.metres + math.copysign(1, dt) * float(increment[:6] @ self.course)

    def pace_after(self, leg: Leg, start: int, end: int) -> float:
        """If that leg took the robot from one sample to another."""
        periods = (self.clock[end] - self.clock[start]) / self.period
        if leg.metres is not None or not leg.periods or abs(periods) > LONGEST_SEEN:
            return leg.pace
        seen = min(max(periods / leg.periods, -FASTEST_SEEN), FASTEST_SEEN)
        return float(leg.pace + PACE_RATE * min(abs(leg.periods), 1.0) * (seen - leg.pace))

    def matrix(self, rows: Array, leg: Leg) -> Matrix:
        along, moves = self.clock, SPEEDS * leg.periods * self.period
        whole, chances = min(abs(leg.periods), 1.0), CHANCES
        if leg.metres is not None:
            along, moves, whole = self.arc, ODOMETRY_FACTORS * leg.metres, float(leg.metres != 0)
        elif (backing := min(BACKING_FROM - leg.pace, MOST_BACKING)) > 0:
            moves, chances = np.r_[moves, -moves], np.r_[(1 - backing) * CHANCES, backing * CHANCES]
        switch = SWITCH * whole
        targets, shares = spread_along(
            along, self.bounds, rows, moves, (1 - switch) * chances, SLIP * whole
        )
        usual = targets[:, 4 * int(np.argmax(chances)) + 2]
        return (
            np.arange(len(rows)),
            np.hstack([targets, self.links[usual]]).astype(np.int32),
            np.hstack([shares, switch * self.link_shares[usual]]).astype(np.float32),
        )


@compiled
def spread_along(
    along: Array, bounds: Array, rows: Array, moves: Array, chances: Array, slip: float
) -> tuple[Array, Array]:
    """The samples (n, 4m) around where each of m moves takes each row, and their shares.

    `along` is each sample's place on the scale of the `moves`. No move leaves its row's `bounds`,
    and `slip` is the chance of one sample more, and of one less.
    """
    targets = np.empty((len(rows), 4 * len(moves)), np.int64)
    shares = np.empty(targets.shape)
    for n, row in enumerate(rows):
        first, last = bounds[row, 0], bounds[row, 1]
        for m in range(len(moves)):
            goal = along[row] + moves[m]
            below = min(max(np.searchsorted(along, goal) - 1, 0), len(along) - 2)
            late = min(max((goal - along[below]) / (along[below + 1] - along[below]), 0.0), 1.0)
            early, stay = 1 - late, 1 - 2 * slip
            parts = (
                early * slip,
                early * stay + late * slip,
                early * slip + late * stay,
                late * slip,
            )
            for k in range(4):
                targets[n, 4 * m + k] = min(max(below + k - 1, first), last)
                shares[n, 4 * m + k] = chances[m] * parts[k]
    return targets, shares

"""For readings that are older than their stamps: the belief stays behind, and odometry leads on."""

from dataclasses import dataclass, replace

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.motion.interface import MotionModel, Move


def _part(move: Move, seconds: float) -> Move:
    dt, increment = move
    return seconds, None if increment is None else increment * (seconds / dt)


@dataclass(frozen=True)
class Lag:
    """The belief is `seconds` behind, and is `owed` the moves since."""

    motion: MotionModel
    seconds: float
    owed: tuple[Move, ...] = ()

    def after(self, move: Move) -> tuple["Lag", Move]:
        """With one more move, and all that the belief is now due, as one."""
        owed, due = [*self.owed, move], []
        excess = sum(dt for dt, _ in owed) - self.seconds
        while owed and owed[0][0] <= excess:
            due.append(owed.pop(0))
            excess -= due[-1][0]
        if owed and excess > 0:
            due.append(_part(owed[0], excess))
            owed[0] = _part(owed[0], owed[0][0] - excess)
        known = [increment for _, increment in due if increment is not None]
        increment = np.sum(known, axis=0) if known else None
        return replace(self, owed=tuple(owed)), (sum(dt for dt, _ in due), increment)

    def caught_up(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        return self.motion.carried(mean, covariance, self.owed)

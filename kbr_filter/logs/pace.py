"""How often each feed of a log speaks, and which of them makes the steps."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from kbr_filter.sensors.alignment.ticks import SECOND

# So many of a feed's first stamps are timed.
TIMED_MESSAGES = 1000
# A wall clock passed this in 1973; a simulator would have to run for three years.
SIMULATED_BELOW_NS = 10**8 * SECOND
# A faster sensor, such as an IMU, sets the pace only if there is no other.
SHORTEST_PERIOD_NS = SECOND // 40


def timing(stamps: Iterable[int], stamped: bool) -> dict[str, Any]:
    """A feed's period, shortest interval and clock."""
    times = np.array(list(stamps), dtype=np.int64)
    gaps = np.diff(times)
    gaps = gaps[gaps > 0] if (gaps > 0).any() else np.array([SECOND])
    clock = "simulated" if np.median(times) < SIMULATED_BELOW_NS else "wall"
    return {
        "period_ns": int(np.median(gaps)),
        "shortest_ns": max(int(0.9 * gaps.min()), 1),
        "clock": clock if stamped else "none",
    }


def choose_pace(periods_ns: Sequence[int], is_wide: Sequence[bool], commands: int = 0) -> int:
    """The fastest camera or scanner, or else the fastest sensor that is not too fast.

    The last few are `commands`, which set the pace only if there is nothing else.
    """
    every = range(len(periods_ns) - commands or commands)
    moderate = [at for at in every if periods_ns[at] >= SHORTEST_PERIOD_NS]
    choices = (
        [at for at in every if is_wide[at]] or moderate or [max(every, key=periods_ns.__getitem__)]
    )
    fastest = min(periods_ns[at] for at in choices)
    return next(at for at in choices if periods_ns[at] <= 1.2 * fastest)

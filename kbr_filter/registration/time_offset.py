"""How late a sensor's stamps are, from how its readings turn against each other.

Turns are the same from any mount, and readings show them far more exactly than a place.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from kbr_filter.base.arrays import Array

# So many stretches of so many scans are matched: those in which the turn rate changes most.
STRETCHES, SCANS = 16, 30
# Delays are tried up to so many seconds, in steps of the smallest that counts.
LONGEST, SMALLEST = 1.0, 0.005
# A delay is clear if it leaves less than this share of the misfit.
CLEAR = 0.8


class Scans(NamedTuple):
    """One run's `values`, at rising times `t`. `headings` are the truth's, odometry's, or both."""

    t: Array
    values: Any
    headings: Sequence[Array]


class Stretch(NamedTuple):
    """With the matched planar `moves` (n − 1, 3) from scan to scan; NaN where there is no match."""

    scans: Scans
    rows: Array
    moves: Array


def liveliest(runs: Sequence[Scans]) -> list[tuple[Scans, Array]]:
    parts = [
        (run, np.arange(at, at + SCANS))
        for run in runs
        for at in range(0, len(run.t) - SCANS + 1, SCANS)
    ]

    def change(part: tuple[Scans, Array]) -> float:
        run, rows = part
        return float(np.std(np.diff(run.headings[-1][rows]))) if run.headings else 0.0

    return sorted(parts, key=change, reverse=True)[:STRETCHES]


def _delay(stretches: Sequence[Stretch], heading: int, middle: float) -> float:
    """Against one of the headings. A scan shows the turn at `middle` seconds after it began."""
    delays = np.arange(-round(LONGEST / SMALLEST), round(LONGEST / SMALLEST) + 1) * SMALLEST
    own, other = [], []
    for run, rows, moves in stretches:
        times = run.t[rows] + middle - delays[:, None]
        own.append(moves[:, 2])
        other.append(np.diff(np.interp(times, run.t, run.headings[heading])))
    seen, given = np.concatenate(own), np.hstack(other)
    known = np.isfinite(seen)
    if known.sum() < SCANS:
        return 0.0
    misfits = []
    for sign in (1, -1):
        # Interpolation smooths a heading's noise, which must not pass for a better fit.
        squares = gaussian_filter1d(sign * seen[known] - given[:, known], 1.0, axis=1) ** 2
        misfits.append(
            np.minimum(squares, np.percentile(squares, 95, axis=1)[:, None]).mean(axis=1)
        )
    misfit = min(misfits, key=np.min)
    # A fit that explains less than half of how the turns vary shows nothing.
    is_clear = misfit.min() < min(CLEAR * misfit[delays == 0].item(), np.var(seen[known]) / 2)
    return float(delays[misfit.argmin()]) if is_clear else 0.0


def time_offset(stretches: Sequence[Stretch], middle: float = 0.0) -> float:
    """The seconds by which the stamps are late against every heading; 0 unless that is clear."""
    if not (stretches and (first := stretches[0].scans).headings):
        return 0.0
    delays = [_delay(stretches, at, middle) for at in range(len(first.headings))]
    delay = min(delays, key=abs) if len({*np.sign(delays)}) == 1 else 0.0
    # A scan is over when the next one begins. A truth that lags further is itself at fault.
    is_possible = delay > -np.median(np.diff(first.t)) or len(delays) > 1
    return delay if is_possible and abs(delay) > SMALLEST else 0.0

"""When a scanner's beams really left, from how its scans turn against each other.

Turns are the same from any mount, and scans show them far more exactly than a place.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from kbr_filter.base.arrays import Array
from kbr_filter.geometry.se2 import compose
from kbr_filter.sensors.lidar.beams import Laser
from kbr_filter.sensors.lidar.deskew import resampled
from kbr_filter.sensors.lidar.scans import ScanDecoder, beam_times
from kbr_filter.sensors.lidar.truth.moves import LEAST_OVERLAP
from kbr_filter.sensors.lidar.truth.outlines import match_pairs

# So many stretches of so many scans are matched: those in which the turn rate changes most.
STRETCHES, SCANS = 16, 30
# Delays are tried up to so many seconds, in steps of the smallest that counts.
LONGEST, SMALLEST = 1.0, 0.005
# A delay is clear if it leaves less than this share of the misfit.
CLEAR = 0.8
# The order of the beams shows in so many pairs of scans, which are so many apart.
ORDER_PAIRS, ORDER_SPAN = 60, 3
# The order that the driver states yields only to one whose scans overlap this much better.
CLEARLY_BETTER = 1.005


class Scans(NamedTuple):
    """One run's scans, at rising times `t`. `headings` are the truth's, the odometry's, or both."""

    t: Array
    ranges: Array
    headings: Sequence[Array]


class _Stretch(NamedTuple):
    """With the matched `moves` (n − 1, 3) from scan to scan; NaN where there is no match."""

    scans: Scans
    rows: Array
    moves: Array


def _liveliest(runs: Sequence[Scans]) -> list[tuple[Scans, Array]]:
    parts = [
        (run, np.arange(at, at + SCANS))
        for run in runs
        for at in range(0, len(run.t) - SCANS + 1, SCANS)
    ]

    def change(part: tuple[Scans, Array]) -> float:
        run, rows = part
        return float(np.std(np.diff(run.headings[-1][rows]))) if run.headings else 0.0

    return sorted(parts, key=change, reverse=True)[:STRETCHES]


def _matched(laser: Laser, run: Scans, rows: Array) -> _Stretch:
    turns = np.diff(run.headings[-1][rows]) if run.headings else np.zeros(len(rows) - 1)
    # A scanner that hangs upside down turns the other way.
    starts = turns[:, None, None] * np.outer([1, 0, -1], [0, 0, 1])
    found = match_pairs(laser, run.ranges, np.column_stack([rows[:-1], rows[1:]]), starts)
    return _Stretch(
        run, rows, np.where(found.overlap[:, None] > LEAST_OVERLAP, found.moves, np.nan)
    )


def _deskewed(laser: Laser, ranges: Array, rates: Array, times: Array) -> Array:
    """The scans (n, beams) without the turning at these `rates`, as at the middle of the sweep."""
    turns = np.outer(times - times.mean(), [0, 0, 1])
    pairs = zip(ranges, np.nan_to_num(rates), strict=True)
    return np.array([resampled(laser, each, rate * turns, laser) for each, rate in pairs])


def _rates(stretch: _Stretch) -> Array:
    """Of turning, at each of its scans."""
    rates = np.pad(stretch.moves[:, 2] / np.diff(stretch.scans.t[stretch.rows]), 1, "edge")
    return (rates[1:] + rates[:-1]) / 2


def _matched_again(laser: Laser, stretch: _Stretch, times: Array) -> _Stretch:
    """A swept scan shows the turn at the time of its farthest walls, wherever those are."""
    ranges = _deskewed(laser, stretch.scans.ranges[stretch.rows], _rates(stretch), times)
    pairs = np.arange(len(ranges) - 1)[:, None] + [0, 1]
    found = match_pairs(laser, ranges, pairs, np.nan_to_num(stretch.moves)[:, None])
    return stretch._replace(moves=np.where(np.isnan(stretch.moves), np.nan, found.moves))


def _order(laser: Laser, seconds: float, stretches: Sequence[_Stretch]) -> int:
    """That under which scans that were taken at different turn rates overlap best."""
    pairs = []
    for stretch in stretches:
        (run, rows, moves), rates = stretch, _rates(stretch)
        for at in range(len(rates) - ORDER_SPAN):
            start, own = np.zeros(3), rates[[at, at + ORDER_SPAN]]
            for move in moves[at:][:ORDER_SPAN]:
                start = compose(start, move)
            if np.isfinite([*start, *own]).all():
                pairs.append((run.ranges[rows[[at, at + ORDER_SPAN]]], own, start))
    pairs = sorted(pairs, key=lambda each: -np.ptp(each[1]))[:ORDER_PAIRS]
    if not pairs:
        return 1
    scans, rates, starts = map(np.array, zip(*pairs, strict=True))

    def overlap(order: int) -> float:
        times = beam_times(np.linspace(0, 1, laser.count), seconds, order)
        ranges = _deskewed(laser, scans.reshape(-1, laser.count), rates.ravel(), times)
        rows = np.arange(len(ranges)).reshape(-1, 2)
        found = match_pairs(laser, ranges, rows, starts[:, None]).overlap.mean()
        return float(found * (CLEARLY_BETTER if order == 1 else 1.0))

    return max((1, 0, -1), key=overlap)


def _delay(stretches: Sequence[_Stretch], heading: int, middle: float) -> float:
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


def scan_timing(decoder: ScanDecoder, laser: Laser, runs: Sequence[Scans]) -> tuple[int, float]:
    """The beams' order, and the seconds by which the stamps are late against every heading."""
    stretches = [_matched(laser, *each) for each in _liveliest(runs)]
    order = _order(laser, decoder.seconds, stretches) if decoder.seconds else 0
    if not stretches or not runs[0].headings:
        return order, 0.0
    if order:
        times = beam_times(np.linspace(0, 1, laser.count), decoder.seconds, order)
        stretches = [_matched_again(laser, each, times) for each in stretches]
    middle = abs(order) * decoder.seconds / 2
    delays = [_delay(stretches, at, middle) for at in range(len(runs[0].headings))]
    delay = min(delays, key=abs) if len({*np.sign(delays)}) == 1 else 0.0
    # A scan is over when the next one begins. A truth that lags further is itself at fault.
    is_possible = delay > -np.median(np.diff(runs[0].t)) or len(delays) > 1
    return order, delay if is_possible and abs(delay) > SMALLEST else 0.0

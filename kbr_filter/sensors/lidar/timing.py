"""When a scanner's beams really left: their order in a sweep, and the stamps' delay."""

from collections.abc import Sequence

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.geometry.se2 import compose
from kbr_filter.registration.time_offset import Scans, Stretch, liveliest, time_offset
from kbr_filter.sensors.lidar.beams import Laser
from kbr_filter.sensors.lidar.deskew import resampled
from kbr_filter.sensors.lidar.scans import ScanDecoder, beam_times
from kbr_filter.sensors.lidar.truth.outlines import LEAST_OVERLAP, match_pairs

# The order of the beams shows in so many pairs of scans, which are so many apart.
ORDER_PAIRS, ORDER_SPAN = 60, 3
# The order that the driver states yields only to one whose scans overlap this much better.
CLEARLY_BETTER = 1.005


def _matched(laser: Laser, run: Scans, rows: Array) -> Stretch:
    turns = np.diff(run.headings[-1][rows]) if run.headings else np.zeros(len(rows) - 1)
    # A scanner that hangs upside down turns the other way.
    starts = turns[:, None, None] * np.outer([1, 0, -1], [0, 0, 1])
    found = match_pairs(laser, run.values, np.column_stack([rows[:-1], rows[1:]]), starts)
    return Stretch(run, rows, np.where(found.overlap[:, None] > LEAST_OVERLAP, found.moves, np.nan))


def _deskewed(laser: Laser, ranges: Array, rates: Array, times: Array) -> Array:
    """The scans (n, beams) without the turning at these `rates`, as at the middle of the sweep."""
    turns = np.outer(times - times.mean(), [0, 0, 1])
    pairs = zip(ranges, np.nan_to_num(rates), strict=True)
    return np.array([resampled(laser, each, rate * turns, laser) for each, rate in pairs])


def _rates(stretch: Stretch) -> Array:
    """Of turning, at each of its scans."""
    rates = np.pad(stretch.moves[:, 2] / np.diff(stretch.scans.t[stretch.rows]), 1, "edge")
    return (rates[1:] + rates[:-1]) / 2


def _matched_again(laser: Laser, stretch: Stretch, times: Array) -> Stretch:
    """A swept scan shows the turn at the time of its farthest walls, wherever those are."""
    ranges = _deskewed(laser, stretch.scans.values[stretch.rows], _rates(stretch), times)
    pairs = np.arange(len(ranges) - 1)[:, None] + [0, 1]
    found = match_pairs(laser, ranges, pairs, np.nan_to_num(stretch.moves)[:, None])
    return stretch._replace(moves=np.where(np.isnan(stretch.moves), np.nan, found.moves))


def _order(laser: Laser, seconds: float, stretches: Sequence[Stretch]) -> int:
    """That under which scans that were taken at different turn rates overlap best."""
    pairs = []
    for stretch in stretches:
        (run, rows, moves), rates = stretch, _rates(stretch)
        for at in range(len(rates) - ORDER_SPAN):
            start, own = np.zeros(3), rates[[at, at + ORDER_SPAN]]
            for move in moves[at:][:ORDER_SPAN]:
                start = compose(start, move)
            if np.isfinite([*start, *own]).all():
                pairs.append((run.values[rows[[at, at + ORDER_SPAN]]], own, start))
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


def scan_timing(decoder: ScanDecoder, laser: Laser, runs: Sequence[Scans]) -> tuple[int, float]:
    """The beams' order, and the seconds by which the stamps are late against every heading."""
    stretches = [_matched(laser, *each) for each in liveliest(runs)]
    order = _order(laser, decoder.seconds, stretches) if decoder.seconds else 0
    if order:
        times = beam_times(np.linspace(0, 1, laser.count), decoder.seconds, order)
        stretches = [_matched_again(laser, each, times) for each in stretches]
    return order, time_offset(stretches, abs(order) * decoder.seconds / 2)

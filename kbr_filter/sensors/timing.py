"""Each kind of lidar's timing, from the training runs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import Layout
from kbr_filter.data.measurements import Observations
from kbr_filter.registration.time_offset import Scans, Stretch, liveliest, time_offset
from kbr_filter.sensors.cloud.deskew import CloudSpeed
from kbr_filter.sensors.lidar.beams import Laser
from kbr_filter.sensors.lidar.scans import ScanDecoder
from kbr_filter.sensors.lidar.timing import scan_timing
from kbr_filter.sensors.source import Feed


def _at(run: Scans, rows: Array, values: object) -> Scans:
    return Scans(run.t[rows], values, [each[rows] for each in run.headings])


def _matched_clouds(run: Scans, rows: Array) -> Stretch:
    speed, moves = CloudSpeed(), np.full((len(rows), 3), np.nan)
    for at, row in enumerate(rows.tolist()):
        if speed.take(points := run.values[row].astype(float), 0 * points[:, 0], run.t[row]):
            moves[at] = speed.twist[[0, 1, 5]] * (run.t[row] - run.t[row - 1])
    return Stretch(run, rows, moves[1:])


def timed(feed: Feed, layout: Layout, sensor: int, runs: Sequence[Scans]) -> tuple[Feed, float]:
    """The feed as the runs show it to be, and its delay. Their values are whole observations."""
    decoder, own = feed.decoder, []
    if not isinstance(decoder, ScanDecoder):
        for run in runs:
            rows = (every := Observations.join([run.values])).rows_of(sensor)
            own.append(_at(run, rows, every.values(sensor, rows)))
        stretches = [_matched_clouds(*each) for each in liveliest(own) if own[0].headings]
        return feed, time_offset(stretches)
    if not layout.space.is_planar_pose:
        return feed, 0.0
    start = layout.channels[sensor].start
    laser = Laser(start, decoder.count, decoder.first, decoder.step, no_return=decoder.no_return)
    for run in runs:
        rows = np.isfinite(ranges := laser.ranges(run.values)).any(axis=1)
        own.append(_at(run, rows, ranges[rows]))
    order, delay = scan_timing(decoder, laser, own)
    return replace(feed, decoder=replace(decoder, order=order)), delay

"""How late each sensor's stamps are, against the truth and the odometry."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import Layout
from kbr_filter.data.runs import Run
from kbr_filter.geometry.states import PLANAR, SPATIAL, pose_space
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.logs.truth.clock import FEWEST_STEPS, clear_offset, readings_misfit
from kbr_filter.logs.truth.series import Interpolator, Times
from kbr_filter.motion.odometry import increments_of
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.lidar.beams import Laser
from kbr_filter.sensors.lidar.scans import ScanDecoder
from kbr_filter.sensors.lidar.timing import Scans, scan_timing
from kbr_filter.sensors.source import BAG, Feed, has_own_truth, is_scan


def _times(t: Array) -> Times:
    stamps = np.round(t * SECOND).astype(np.int64)
    return Times(stamps, stamps, True)


def _series(space: StateSpace, t: Array, values: Array) -> Interpolator:
    known = np.isfinite(values).all(axis=1)
    return Interpolator(space, _times(t[known]), values[known])


def _scans(run: Run, layout: Layout, laser: Laser, has_truth: bool) -> Scans:
    headings = []
    if has_truth:
        known = run.has_truth
        yaws = np.unwrap(run.states[known, layout.space.heading])
        headings.append(np.interp(run.t, run.t[known], yaws) if known.any() else 0 * run.t)
    if layout.motion_form.has_turn:
        headings.append(np.nancumsum(increments_of(run, layout.motion)[:, 5]))
    ranges = laser.ranges(run.observations)
    rows = np.isfinite(ranges).any(axis=1)
    return Scans(run.t[rows], ranges[rows], [each[rows] for each in headings])


def _of_scanner(
    layout: Layout, runs: Sequence[Run], entry: dict[str, Any], start: int
) -> tuple[dict[str, Any], float]:
    """Its entry with the order of its beams, and its delay."""
    feed = Feed.from_json(entry)
    decoder = feed.decoder
    assert isinstance(decoder, ScanDecoder)
    laser = Laser(start, decoder.count, decoder.first, decoder.step, no_return=decoder.no_return)
    has_states = any(run.has_truth.any() for run in runs)
    has_truth = has_own_truth(layout) and has_states
    order, delay = scan_timing(
        decoder, laser, [_scans(run, layout, laser, has_truth) for run in runs]
    )
    # The odometry alone cannot say which of the two has the wrong stamps.
    return replace(feed, decoder=replace(decoder, order=order)).to_json(), delay * has_states


def _by_readings(layout: Layout, run: Run, channels: Array) -> float:
    """The seconds by which those channels lag the state, if that is clear."""
    if run.has_truth.sum() < FEWEST_STEPS:
        return 0.0
    at, steps = _series(layout.space, run.t, run.states), _times(run.t)

    def states_at(rows: Array, offset: float) -> Array:
        return at(steps.at(rows).earlier(offset))

    return clear_offset(readings_misfit(layout, run.observations, states_at, channels), run.t)


def with_delays(layout: Layout, runs: Sequence[Run]) -> Layout:
    """The layout with the `delays` that are made up for, and the `lags` that are left alone.

    Only scans, or odometry, can carry a late reading on to its stamp. A table has one delay.
    """
    entries, ends = (
        [*layout.source["observations"]],
        np.cumsum([each.width for each in layout.sensors]),
    )
    longest, is_bag = max(runs, key=len), layout.source["kind"] == BAG
    delays, lags = np.zeros((2, len(entries)))
    for at, (sensor, end) in enumerate(zip(layout.sensors, ends.tolist(), strict=True)):
        if is_scan(entries[at]) and layout.space.is_planar_pose:
            entries[at], delays[at] = _of_scanner(layout, runs, entries[at], end - sensor.width)
        elif is_bag and not is_scan(entries[at]):
            lags[at] = _by_readings(layout, longest, np.arange(end - sensor.width, end))
    if not is_bag:
        lags[:] = _by_readings(layout, longest, np.arange(ends[-1]))
    if layout.motion_width:
        delays, lags = delays + np.maximum(lags, 0), np.minimum(lags, 0)
    found = {"observations": entries, "delays": delays.tolist(), "lags": lags.tolist()}
    return replace(layout, source=layout.source | found)


def earlier(run: Run, layout: Layout, seconds: float) -> Run:
    """The run with the states and the odometry of when its readings were taken."""
    if run.motion is None or not seconds:
        return run
    wanted, form = _times(run.t).earlier(seconds), layout.motion_form
    pose = pose_space(PLANAR if form.pose == len(PLANAR) else SPATIAL)
    speeds = StateSpace(tuple(f"speed_{axis}" for axis in form.axes or (0,)))
    parts = zip((pose, speeds), np.hsplit(run.motion, [form.pose]), strict=True)
    motion = np.hstack([_series(space, run.t, own)(wanted) for space, own in parts if own.size])
    states = _series(layout.space, run.t, run.states)(wanted)
    return Run(states, run.observations, t=run.t, motion=motion, name=run.name)

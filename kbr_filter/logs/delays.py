"""How late each sensor's stamps are, against the truth and the odometry."""

from collections.abc import Collection, Sequence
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
from kbr_filter.motion.odometry import body_increments, increments_of
from kbr_filter.registration.time_offset import Scans
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.source import BAG, Feed, has_own_truth, is_swept
from kbr_filter.sensors.timing import timed


def _times(t: Array) -> Times:
    stamps = np.round(t * SECOND).astype(np.int64)
    return Times(stamps, stamps, True)


def _series(space: StateSpace, t: Array, values: Array) -> Interpolator:
    known = np.isfinite(values).all(axis=1)
    return Interpolator(space, _times(t[known]), values[known])


def _turning(run: Run, layout: Layout, has_truth: bool) -> Scans:
    space, known, headings = layout.space, run.has_truth, []
    if has_truth and (space.quaternion or space.heading is not None):
        states, yaws = space.normalise(run.states[known])[:, space.canonical_order], 0 * run.t
        if known.any():
            steps = body_increments(space.canonical, states[:-1], states[1:])
            axis = -1 if space.quaternion else space.canonical.heading
            yaws = np.interp(run.t, run.t[known], np.cumsum(np.r_[0.0, steps[:, axis]]))
        headings.append(yaws)
    if layout.motion_form.has_turn:
        headings.append(np.nancumsum(increments_of(run, layout.motion)[:, 5]))
    return Scans(run.t, run.observations, headings)


def _of_lidar(
    layout: Layout, runs: Sequence[Run], entry: dict[str, Any], sensor: int
) -> tuple[dict[str, Any], float]:
    """Its entry as the runs show it to be, and its delay."""
    has_states = any(run.has_truth.any() for run in runs)
    turning = [_turning(run, layout, has_own_truth(layout) and has_states) for run in runs]
    feed, delay = timed(Feed.from_json(entry), layout, sensor, turning)
    # The odometry alone cannot say which of the two has the wrong stamps.
    return feed.to_json(), delay * has_states


def _by_readings(layout: Layout, run: Run, sensors: Collection[int]) -> float:
    """The seconds by which those sensors lag the state, if that is clear."""
    if run.has_truth.sum() < FEWEST_STEPS:
        return 0.0
    at, steps = _series(layout.space, run.t, run.states), _times(run.t)

    def states_at(rows: Array, offset: float) -> Array:
        return at(steps.at(rows).earlier(offset))

    return clear_offset(readings_misfit(layout, run.observations, states_at, sensors), run.t)


def with_delays(layout: Layout, runs: Sequence[Run]) -> Layout:
    """The layout with the `delays` that are made up for, and the `lags` that are left alone.

    Only a lidar, or odometry, can carry a late reading on to its stamp. A table has one delay.
    A direct sensor's model has its own.
    """
    if not layout.may_be_located:
        return layout
    entries = [*layout.source["observations"]]
    longest, is_bag = max(runs, key=len), layout.source["kind"] == BAG
    delays, lags = np.zeros((2, len(entries)))
    for at, entry in enumerate(entries):
        if is_swept(entry):
            entries[at], delays[at] = _of_lidar(layout, runs, entry, at)
        elif is_bag and (layout.sensors[at].kind or not layout.navigates):
            lags[at] = _by_readings(layout, longest, [at])
    if not (is_bag or layout.navigates):
        lags[:] = _by_readings(layout, longest, range(len(entries)))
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
    speeds = StateSpace(
        tuple(f"speed_{axis}" for axis in range(run.motion.shape[1] - form.pose or 1))
    )
    parts = zip((pose, speeds), np.hsplit(run.motion, [form.pose]), strict=True)
    motion = np.hstack([_series(space, run.t, own)(wanted) for space, own in parts if own.size])
    states = _series(layout.space, run.t, run.states)(wanted)
    return Run(states, run.observations, t=run.t, motion=motion, name=run.name)

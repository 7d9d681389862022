"""From a log's truth, as it was recorded, to the states at its steps."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.data.layout import Layout
from kbr_filter.data.measurements import Observations
from kbr_filter.data.runs import Run
from kbr_filter.logs.degrees import DEGREE, FULL_TURN, is_in_degrees
from kbr_filter.logs.truth.clock import estimate_offset, far_offset
from kbr_filter.logs.truth.faults import find_faults, repeats_of_a_slow_truth, sudden_readings
from kbr_filter.logs.truth.series import SCALAR, Interpolator, Times
from kbr_filter.motion.odometry import increments_of, travel
from kbr_filter.sensors.alignment.ticks import SECOND, span_text

# Seconds. No message arrives before it was sent, unless its clock is ahead.
EARLY = 0.05


class Truth(NamedTuple):
    """Samples in the layout's coordinates, whose angles are as logged; `labels` name them there.

    `exact` gives the states between samples, where that takes more than interpolating. `rows` are
    the steps that the samples belong to, in a table that has both on one row.
    """

    name: str
    times: Times
    states: Array
    labels: tuple[str, ...]
    exact: Callable[[Times], Array] | None = None
    rows: Array | None = None


class Corrections(NamedTuple):
    """The seconds that were added to the truth's stamps, and its angles that were in degrees.

    `unseen_offset` is the part that receive times did not show, which another log may share.
    """

    offset: float
    unseen_offset: float
    degrees: tuple[str, ...]


def _warn(log: str, text: str) -> None:
    warnings.warn(f"{log}: {text}", KbrWarning, stacklevel=3)


def _in_radians(log: str, truth: Truth, layout: Layout) -> tuple[Array, tuple[str, ...]]:
    space, states, converted = layout.space, truth.states.copy(), []
    for axis in space.angular:
        name, angles = space.names[axis], states[:, axis]
        positions = states[:, space.position[:2]] if axis == space.heading else None
        verdict = is_in_degrees(truth.labels[axis], angles, positions)
        if verdict or (verdict is None and name in layout.source.get("degrees", ())):
            _warn(log, f"{name} is in degrees, and is converted; estimates are in radians")
            angles *= DEGREE
            converted.append(name)
        elif verdict is None and FULL_TURN < np.abs(angles).max() <= 361:
            _warn(
                log,
                f"{name} reaches {np.abs(angles).max():.0f}; it is read as radians, not degrees",
            )
    return space.normalise(states), tuple(converted)


def _gaps(run: Run, layout: Layout, truth: Truth, steps: Times, increments: Array) -> Array:
    """A mask of the samples that cannot be true. Only a robot's pace is known to be even."""
    if not (layout.may_be_located or layout.space.has_position):
        return np.zeros(len(truth.states), bool)
    moves = (
        np.nan_to_num(travel(increments))
        if increments.shape[1]
        else sudden_readings(Observations.join([run.observations]), layout.sensors)
    )
    ways, log = Interpolator(SCALAR, steps, np.cumsum(moves)[:, None])(truth.times)[:, 0], run.name
    faults = find_faults(
        layout.space, np.diff(truth.times.stamps) / SECOND, truth.states, np.diff(ways)
    )
    kinds = ("frozen", "at the origin", "in a jump that the robot's pace rules out")
    found = [f"{mask.sum()} {kind}" for kind, mask in zip(kinds, faults, strict=True) if mask.any()]
    is_bad = np.any(faults, axis=0)
    if found:
        first = (truth.times.stamps[is_bad][0] - truth.times.stamps[0]) / SECOND
        _warn(
            log,
            f"{is_bad.sum()} of the {len(is_bad)} samples of {truth.name} are treated as gaps: "
            f"{', '.join(found)}; the first is {first:.1f} s into the log",
        )
    return is_bad


def _lag(times: Times) -> float:
    return float(np.median(times.receives - times.stamps)) / SECOND


def _earliness(truth: Truth, at: Interpolator, steps: Times) -> float:
    """The offset that shows in stamps after their own arrival. tf is post-dated on purpose."""
    is_early = _lag(truth.times) < -EARLY < _lag(steps) < 1 and not at.uses_receives(steps)
    return _lag(truth.times) if is_early and not truth.name.startswith("tf:") else 0.0


def _estimated_offset(
    layout: Layout,
    truth: Truth,
    at: Interpolator,
    steps: Times,
    run: Run,
    increments: Array,
    usual: float,
) -> float:
    hints = [_lag(truth.times) - _lag(steps)] if truth.times.stamped and steps.stamped else []
    t, truth_t = ((each.stamps - steps.stamps[0]) / SECOND for each in (steps, truth.times))
    is_ordered = all((np.diff(each) >= 0).all() for each in (t, truth_t))
    if layout.motion_form.has_speed and is_ordered and truth.rows is None:
        places = truth.states[:, layout.space.position]
        ways = np.linalg.norm(np.diff(places, axis=0, prepend=places[:1]), axis=1)
        odometer = np.cumsum(np.linalg.norm(np.nan_to_num(increments[:, :3]), axis=1))
        hints.append(far_offset(t, odometer, truth_t, np.cumsum(ways)))

    def states_at(rows: Array, offset: float) -> Array:
        return at(steps.at(rows).earlier(offset))

    return estimate_offset(layout, t, run.observations, increments, states_at, usual, hints)


def states_at_steps(
    truth: Truth, layout: Layout, steps: Times, run: Run, offset: float | None
) -> tuple[Array, Corrections]:
    """The states (n, dim) of `run`, with NaN in the truth's gaps. An `offset` of None is found."""
    log, space = run.name, layout.space
    if not len(truth.states):
        if truth.rows is not None:
            return np.full((len(run), space.dim), np.nan), Corrections(0.0, 0.0, ())
        raise KbrError(f"{log}: the state {truth.name} has no valid sample")
    states, degrees = _in_radians(log, truth, layout)
    truth = truth._replace(states=states)
    if (copies := repeats_of_a_slow_truth(space, states)).any():
        _warn(
            log, f"{truth.name} is frozen between its updates; {copies.sum()} copies are left out"
        )
        truth = Truth(truth.name, truth.times.at(~copies), states[~copies], truth.labels)
    increments = increments_of(run, layout.motion)
    is_bad = _gaps(run, layout, truth, steps, increments)
    at = Interpolator(space, truth.times, truth.states, is_bad)
    early = _earliness(truth, at, steps)
    if offset is None:
        # Without odometry, an older model may have taken a sensor's own lag for the clock's.
        usual = early + float(layout.source.get("unseen_offset", 0.0)) * bool(layout.motion_width)
        offset = _estimated_offset(layout, truth, at, steps, run, increments, usual)
        if offset:
            lead = f"{abs(offset):.2f} s {'ahead of' if offset < 0 else 'behind'}"
            _warn(
                log,
                f"the clock of {truth.name} is {lead} the sensors', so an offset of "
                f"{offset:+.2f} s is added; --state-offset sets another",
            )
    if truth.rows is not None and not offset:
        result = np.full((len(run), space.dim), np.nan)
        result[truth.rows[~is_bad]] = truth.states[~is_bad]
        return result, Corrections(0.0, 0.0, degrees)
    result = at(wanted := steps.earlier(offset))
    if truth.exact:
        result = np.where(np.isfinite(result), truth.exact(wanted), np.nan)
    if not np.isfinite(result).all(axis=1).any():
        observed, own = ", ".join(sensor.name for sensor in layout.sensors), truth.times.stamps
        raise KbrError(
            f"{log}: the state and the observations never overlap in time: "
            f"{truth.name} spans {span_text(own.min(), own.max())}, "
            f"and {observed} {span_text(steps.stamps.min(), steps.stamps.max())}; "
            "record them together, stamped by one clock, or give --state-offset"
        )
    return result, Corrections(offset, offset - early, degrees)

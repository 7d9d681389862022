"""The training logs as one table, with what is derived from their order in time."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.compiled.neighbours import stay_bounds
from kbr_filter.data.layout import Layout, Sensor
from kbr_filter.data.measurements import Observations
from kbr_filter.data.runs import Run
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.motion.odometry import body_increments, increments_of, travel
from kbr_filter.sensors.kinds import PlainKernel

MIN_SAMPLES = 20
VELOCITY_HALF_WINDOW = 2


@dataclass(frozen=True)
class Table:
    """Arrays with a row per item, which are indexed together."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def _take(self, rows: Array | slice) -> dict[str, Any]:
        return {field.name: getattr(self, field.name)[rows] for field in fields(self)}


@dataclass(frozen=True)
class Steps(Table):
    """Every step of the logs; `stretch` numbers the unbroken ones. NaN is unknown.

    `observations` are kept, whole, only for the sensors that have a kernel of their own.
    """

    t: Array
    stretch: Array
    states: Array
    features: Array
    increments: Array
    observations: Observations

    def __getitem__(self, rows: Array | slice) -> "Steps":
        return Steps(**self._take(rows))

    @property
    def has_truth(self) -> Array:
        return np.isfinite(self.states[:, 0])


@dataclass(frozen=True)
class Samples(Table):
    """The steps that have truth, with their state and body velocity one period later.

    `row` is the place among the steps, and no transition leaves a `segment`. `travels` are how far
    odometry moves in that period.
    """

    row: Array
    segment: Array
    states: Array
    velocities: Array
    features: Array
    successors: Array
    next_velocities: Array
    travels: Array

    def __getitem__(self, rows: Array | slice) -> "Samples":
        return Samples(**self._take(rows))

    def join(self, other: "Samples") -> "Samples":
        return Samples(
            *map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        )


@dataclass(frozen=True)
class Corpus:
    """`scales` are the tangent coordinates' units, in which the training states span about 1.

    The `sensors` are the layout's, if the steps keep their observations.
    """

    space: StateSpace
    vectors: PlainKernel
    period: float
    scales: Array
    steps: Steps
    samples: Samples
    sensors: tuple[Sensor, ...]

    @property
    def wraps(self) -> Array:
        return self.vectors.encoder.angles

    @property
    def has_odometry(self) -> bool:
        return self.steps.increments.shape[1] > 0

    @property
    def frame(self) -> "Corpus":
        """The corpus without its rows, light enough to send to another process."""
        return replace(self, steps=self.steps[:0], samples=self.samples[:0])


def build_corpus(
    runs: list[Run],
    layout: Layout,
    vectors: PlainKernel,
    keep_observations: bool = False,
    period: float = 0.0,
) -> Corpus:
    """By default the `period` is the runs' own."""
    space = layout.space.canonical
    steps = _join(runs, layout, vectors, keep_observations)
    observed = np.isfinite(steps.features).any(axis=1) | steps.observations.have_values()
    require_truth(steps.states, observed)
    steps = _without_standstills(space, steps)
    period = period or period_of(steps.t, steps.stretch)
    samples = _samples(space, steps, period)
    sensors = layout.sensors if keep_observations else ()
    corpus = Corpus(space, vectors, period, _scales(space, samples), steps, samples, sensors)
    return replace(corpus, samples=_with_borrowed_successors(corpus))


def true_states(runs: list[Run], layout: Layout) -> Array:
    """Of all the runs, in canonical order. A row is NaN unless it is whole."""
    states = np.concatenate([run.states for run in runs])
    states = layout.space.normalise(np.where(np.isfinite(states), states, np.nan))
    states[np.isnan(states).any(axis=1)] = np.nan
    return np.ascontiguousarray(states[:, layout.space.canonical_order])


def _join(runs: list[Run], layout: Layout, vectors: PlainKernel, keep_observations: bool) -> Steps:
    kept = [run.observations if keep_observations else run.observations[:, :0] for run in runs]
    return Steps(
        np.concatenate([run.t for run in runs]),
        np.repeat(np.arange(len(runs)), [len(run) for run in runs]),
        true_states(runs, layout),
        np.concatenate([vectors.encoder.encode(run.observations) for run in runs]),
        np.concatenate([increments_of(run, layout.motion, with_imu=True) for run in runs]),
        Observations.join(kept),
    )


def require_truth(states: Array, observed: Array) -> None:
    known = np.isfinite(states[:, 0])
    usable = int((known & observed).sum())
    if usable < MIN_SAMPLES:
        raise KbrError(
            f"only {usable} of {len(states)} rows have both a state and an observation; "
            f"training needs at least {MIN_SAMPLES}"
        )
    if not np.ptp(states[known], axis=0).any():
        raise KbrError("the state never changes; train on a log in which it does")


def _intervals(t: Array, stretch: Array) -> Array:
    intervals = np.diff(t)[(np.diff(stretch) == 0) & (np.diff(t) > 0)]
    if not len(intervals):
        raise KbrError("time never advances between rows that have a state; check the time column")
    return intervals


def _gap_limit(intervals: Array) -> float:
    return 1.5 * float(np.percentile(intervals, 90))


def period_of(t: Array, stretch: Array) -> float:
    intervals = _intervals(t, stretch)
    return float(intervals[intervals <= _gap_limit(intervals)].mean())


def _without_standstills(space: StateSpace, steps: Steps) -> Steps:
    """Cut the middle out of stays that last far longer than the robot's usual pace explains."""
    rows = np.flatnonzero(steps.has_truth)
    extent = np.ptp(space.minus(steps.states[rows], steps.states[rows[0]]), axis=0)
    extent[space.to_tangent(space.position)] = extent[space.to_tangent(space.position)].max(
        initial=0
    )
    extent[space.turning_axes] = 2 * np.pi
    points = space.embed(steps.states[rows], np.where(extent > 0, extent, 1.0))
    bounds = stay_bounds(points, 0.02)
    longest = int(max(100, 10 * np.median(np.diff(bounds))))
    keep, breaks = np.ones(len(steps), bool), np.diff(steps.stretch, prepend=0) != 0
    for stay in np.flatnonzero(np.diff(bounds) > 2 * longest):
        first, last = rows[bounds[stay] + longest // 2], rows[bounds[stay + 1] - longest // 2]
        keep[first:last], breaks[last] = False, True
    return replace(steps, stretch=np.cumsum(breaks))[keep]


def _samples(space: StateSpace, steps: Steps, period: float) -> Samples:
    row = np.flatnonzero(steps.has_truth)
    t, states, stretch = steps.t[row], steps.states[row], steps.stretch[row]
    dt = np.diff(t)
    joined = (np.diff(stretch) == 0) & (dt >= 0) & (dt <= _gap_limit(_intervals(t, stretch)))
    segment = np.cumsum(np.concatenate([[0], ~joined]))
    first = np.searchsorted(segment, segment, side="left")
    last = np.searchsorted(segment, segment, side="right") - 1
    clock = np.concatenate([[0.0], np.cumsum(np.where(joined, dt, 0.0))])

    path = np.zeros((len(row), space.tangent_dim))
    path[1:] = np.cumsum(body_increments(space, states[:-1], states[1:]) * joined[:, None], axis=0)
    low = np.maximum(np.arange(len(row)) - VELOCITY_HALF_WINDOW, first)
    high = np.minimum(np.arange(len(row)) + VELOCITY_HALF_WINDOW, last)
    velocities = (path[high] - path[low]) / np.maximum(clock[high] - clock[low], period)[:, None]

    # The successor lies between two samples, unless the steps are even.
    after = np.minimum(np.searchsorted(clock, clock + 0.999 * period), last)
    before = np.maximum(after - 1, first)
    share = (clock + period - clock[before]) / np.maximum(clock[after] - clock[before], 1e-12)
    stride = space.minus(states[after], states[before]) * np.minimum(share, 1.5)[:, None]
    successors = space.plus(states[before], stride)
    successors[share > 1.5] = np.nan
    travels = np.zeros(len(row))
    if steps.increments.shape[1]:
        odometer = np.cumsum(np.nan_to_num(travel(steps.increments)))[row]
        travels = (
            (odometer[high] - odometer[low]) * period / np.maximum(clock[high] - clock[low], period)
        )
        # Where training stood still, a robot that moves must get past those samples.
        travels = np.maximum(travels, 0.1 * travels.mean())
    return Samples(
        row,
        segment,
        states,
        velocities,
        steps.features[row],
        successors,
        velocities[after],
        travels,
    )


def _scales(space: StateSpace, samples: Samples) -> Array:
    states = samples.states
    spreads = space.minus(states, space.mean(states, np.full(len(states), 1 / len(states))))
    scales = np.sqrt(np.mean(spreads**2, axis=0))
    speeds = np.sqrt(np.mean(samples.velocities**2, axis=0))
    if space.quaternion:
        scales[-3:], speeds[-3:] = scales[-3:].max(), speeds[-3:].max()
    if space.has_position:
        position = space.position
        scales[position] = scales[position].max()
        if (speed := speeds[position].max()) > 0:
            # A turn counts as much as the distance that the robot covers in the same time.
            turns = space.turning_axes
            scales[turns] = np.clip(scales[position[0]] * speeds[turns] / speed, 1.0, 30.0)
    return np.where(scales > 1e-9 * scales.max(), scales, scales.max())


def _with_borrowed_successors(corpus: Corpus) -> Samples:
    """A sample at the end of a segment moves as the nearest one that has a successor does."""
    space, samples = corpus.space, corpus.samples
    missing = np.isnan(samples.successors[:, 0])
    if missing.all():
        raise KbrError("no two rows with a state follow each other, so motion cannot be learned")
    donors, points = np.flatnonzero(~missing), space.embed(samples.states, corpus.scales)
    donors = donors[cKDTree(points[donors], balanced_tree=False).query(points[missing])[1]]
    successors = samples.successors.copy()
    strides = space.minus(samples.successors[donors], samples.states[donors])
    successors[missing] = space.plus(samples.states[missing], strides)
    return replace(samples, successors=successors)

"""A camera's belief: weights on the training frames, which move along the passes that took them.

It needs no tuning, so one pass is enough. Weights move at a spread of speeds around the teacher's,
or by the distance that odometry measured.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kbr_filter.arrays import Array, require_indices, require_shape
from kbr_filter.compiled.numbering import numbered
from kbr_filter.errors import KbrError
from kbr_filter.filters.belief import Belief, Moments, Verdict
from kbr_filter.filters.beliefs.frame_loops import heaviest_place, spread_along
from kbr_filter.filters.beliefs.route import Route
from kbr_filter.filters.beliefs.samples import pull_back
from kbr_filter.sensors.kernel import FrameKernel, Readings, SensorKernel

HELD, FLOOR = 64, 1e-4
# Speeds, relative to the teacher's, and their chances.
SPEEDS = np.array([-1, 0, 0.5, 1, 1.5, 2, 3, 4, 5.5])
CHANCES = np.array([0.02, 0.1, 0.18, 0.3, 0.18, 0.1, 0.06, 0.04, 0.02])
# The same chances for factors on odometry's distance.
ODOMETRY_FACTORS = 1 + 0.15 * (SPEEDS - SPEEDS @ CHANCES)
# In a step of a whole frame: the chance of one frame more or less, and of a linked frame.
SLIP, SWITCH = 0.1, 0.1
# While the view does not change, the robot has not moved more than this many spacings.
UNNOTICED = 0.5
# The estimate is the mean within this many spacings of the heaviest place.
MODE = 4.0
# Another place is beyond this many spacings.
FAR = 8.0
# The best of a shortlist from other places is often this much ahead, in log likelihood.
CHANCE_LEAD = 2.0


def beyond_chance(lead: float, chance: float) -> float:
    """The track's lead, forgiving a deficit as large as `chance`."""
    return float(max(lead, min(lead + chance, 0.0)))


@dataclass(frozen=True)
class FrameModel(Route):
    """Frames in the order of time. `bounds` (n, 2) are the first and the last of each one's pass.

    `clock` counts the seconds in which the teacher moved, and `arc` its odometry along `course`.
    `links` (n, k) are frames of nearly the same pose, on any pass. One of `scales` is a spacing,
    which the teacher drove in `period` seconds. `floor` is added to the belief's variances.
    """

    bounds: Array
    clock: Array
    arc: Array
    course: Array
    links: Array
    link_shares: Array
    scales: Array
    period: float
    floor: Array

    def __post_init__(self) -> None:
        super().__post_init__()
        count, d = len(self.states), self.space.tangent_dim
        for name, shape in {"bounds": (count, 2), "clock": (count,), "arc": (count,)}.items():
            require_shape(f"the frames' {name}", getattr(self, name), *shape)
        for name, shape in {"course": (6,), "scales": (d,), "floor": (d,)}.items():
            require_shape(f"the frames' {name}", getattr(self, name), *shape)
        require_shape("the frames' links", self.links, count, None)
        require_shape("the links' shares", self.link_shares, *self.links.shape)
        require_indices("the frames' links", np.hstack([self.links, self.bounds]), count)
        if count < 2 or min(np.diff(self.clock).min(), np.diff(self.arc).min(), self.period) <= 0:
            raise KbrError("the frames are not in order")

    @cached_property
    def places(self) -> Array:
        """Each frame's position in spacings."""
        position = self.space.position
        if not position:
            return self.space.embed(self.states, self.scales)
        return self.states[:, position] / self.scales[position]

    def transition(self, rows: Array, seconds: float, metres: float | None) -> tuple[Array, Array]:
        """For each of the rows, the frames (n, k) that it may have reached, and their shares."""
        along, moves = (
            (self.clock, SPEEDS * seconds)
            if metres is None
            else (self.arc, ODOMETRY_FACTORS * metres)
        )
        pace = min(abs(seconds) / self.period, 1.0) if metres is None else float(metres != 0)
        switch = SWITCH * pace
        targets, shares = spread_along(
            along, self.bounds, rows, moves, (1 - switch) * CHANCES, SLIP * pace
        )
        usual = targets[:, 4 * int(np.argmax(CHANCES)) + 2]
        return (
            np.hstack([targets, self.links[usual]]),
            np.hstack([shares, switch * self.link_shares[usual]]),
        )

    def moments(self, rows: Array, masses: Array, steps: Array) -> Moments:
        """The mean of the heaviest place, since that of two would be neither; the spread of all."""
        places, states = self.places[rows], self.space.plus(self.states[rows], steps)
        mean = self.space.mean(states, heaviest_place(places, masses, np.arange(len(rows)), MODE))
        offsets = self.space.minus(states, mean)
        return mean, (offsets.T * masses) @ offsets + np.diag(self.floor)

    def lead(self, rows: Array, track: int, log_likelihood: Array) -> float:
        """Of the best frame near the frame `track`, over the best one far from it."""
        squares = np.sum((self.places[rows] - self.places[track]) ** 2, axis=1)
        own = log_likelihood[squares <= MODE**2].max()
        return beyond_chance(
            own - log_likelihood[squares > FAR**2].max(initial=-np.inf), CHANCE_LEAD
        )

    def belief(self, kernels: Sequence[SensorKernel]) -> Belief:
        return FrameBelief(self, [kernel.for_one_filter() for kernel in kernels])


class Weights(NamedTuple):
    """`masses` on frames `rows`. `steps` (n, d) lead from each frame's state to the robot's."""

    rows: Array
    masses: Array
    steps: Array


class _Record(NamedTuple):
    """A step's belief; and if it took new evidence, the move since the last step that did."""

    weights: Weights
    move: tuple[float, float | None] | None


class FrameBelief(Belief):
    """It keeps its last posterior, and moves that by all the motion since whenever it is asked."""

    _held = HELD
    _posterior: Weights | None
    _moved: Weights | None
    _moments: Moments | None
    _took: tuple[float, float | None] | None
    _seconds: float
    _metres: float
    _has_odometry: bool

    def __init__(self, model: FrameModel, kernels: Sequence[SensorKernel]) -> None:
        self._model, self._kernels = model, kernels
        self._cameras = {
            at: each for at, each in enumerate(kernels) if isinstance(each, FrameKernel)
        }
        self.reset(None)

    def reset(self, prior: Moments | None) -> None:
        self._prior, self._turn, self._took = prior, 0, None
        self._novelty = [math.nan] * len(self._kernels)
        self._settle(None if prior is None else self._near(*prior))

    def predict(self, dt: float, increment: Array | None) -> None:
        self._seconds += dt
        if increment is None:
            self._has_odometry = self._has_odometry and not dt
        else:
            self._metres += math.copysign(1, dt) * float(increment @ self._model.course)
        self._prior, self._moved, self._moments, self._took = (
            None if dt else self._prior,
            None,
            None,
            None,
        )

    def update(self, readings: Readings) -> Verdict:
        fresh = [
            at
            for at, each in enumerate(readings)
            if each is not None and not self._is_repeat(at, each)
        ]
        repeated = [at for at in self._cameras if readings[at] is not None and at not in fresh]
        if repeated and not set(fresh) & set(self._cameras):
            limit = UNNOTICED * self._model.period
            self._seconds, self._moved, self._moments = (
                min(max(self._seconds, -limit), limit),
                None,
                None,
            )
        lead = [math.nan] * len(readings)
        if fresh or self._posterior is None:
            for at, each in self._condition(readings, fresh or repeated).items():
                lead[at] = each
        return Verdict(
            [
                each if readings[at] is not None else math.nan
                for at, each in enumerate(self._novelty)
            ],
            lead,
        )

    @property
    def weights(self) -> Weights:
        if self._moved is None:
            self._moved = self._predicted()
        return self._moved

    def moments(self) -> Moments:
        if self._moments is None:
            is_lost = self._posterior is None
            self._moments = self._prior or (
                self._model.anywhere if is_lost else self._model.moments(*self.weights)
            )
        return self._moments

    def particles(self) -> tuple[Array, Array]:
        rows, masses, steps = self.weights
        return self._model.space.plus(self._model.states[rows], steps), masses

    def record(self) -> _Record:
        return _Record(self.weights, self._took)

    def smooth(self, records: list[_Record]) -> list[Moments]:
        """Forward-backward smoothing over the steps that took evidence. The others follow."""
        model, later, smoothed = self._model, None, []
        pending: list[_Record] = []
        for record in reversed(records):
            pending.append(record)
            if record.move is None:
                continue
            weights = record.weights
            if later is not None and later.move is not None:
                moves = model.transition(weights.rows, *later.move)
                masses = pull_back(weights.masses, *moves, later.weights.rows, later.weights.masses)
                weights = weights._replace(masses=masses)
            later = record._replace(weights=weights)
            gap = model.space.minus(model.moments(*weights)[0], model.moments(*record.weights)[0])
            covariance = model.moments(*weights)[1]
            smoothed += [
                (model.space.plus(model.moments(*each.weights)[0], gap), covariance)
                for each in pending
            ]
            pending = []
        first = smoothed[-1] if smoothed else model.anywhere
        return ([*smoothed, *[first] * len(pending)])[::-1]

    def _is_repeat(self, at: int, reading: object) -> bool:
        return at in self._cameras and self._cameras[at].is_repeat(reading)

    def _settle(self, posterior: Weights | None) -> None:
        self._posterior, self._moved = posterior, posterior
        self._seconds, self._metres, self._has_odometry = 0.0, 0.0, True
        self._moments = None

    @property
    def _move(self) -> tuple[float, float | None]:
        return self._seconds, self._metres if self._has_odometry else None

    def _evenly(self, phase: float) -> Array:
        return np.unique(
            ((np.arange(HELD) + phase) * len(self._model.states) / HELD).astype(np.int64)
        )

    def _predicted(self) -> Weights:
        if self._posterior is None:
            rows = self._evenly(0.5)
            return Weights(
                rows,
                np.full(len(rows), 1 / len(rows)),
                np.zeros((len(rows), len(self._model.scales))),
            )
        rows, masses, steps = self._posterior
        targets, shares = self._model.transition(rows, *self._move)
        reached, slots = numbered(targets)
        sums = np.bincount(slots.ravel(), (shares * masses[:, None]).ravel())
        kept = np.argsort(-sums, kind="stable")[: self._held]
        return Weights(
            reached[kept], sums[kept] / sums[kept].sum(), np.tile(masses @ steps, (len(kept), 1))
        )

    def _condition(self, readings: Readings, heard: list[int]) -> dict[int, float]:
        """Returns the lead of each sensor that was `heard`."""
        model, cameras, self._turn = (
            self._model,
            [at for at in heard if at in self._cameras],
            self._turn + 1,
        )
        held, is_tracking = self.weights, self._posterior is not None
        proposed = [self._cameras[at].shortlist(readings[at]) for at in cameras]
        rows = np.unique(
            np.concatenate([held.rows, *(proposed or [self._evenly(0.618 * self._turn % 1)])])
        )
        prior = np.full(len(rows), FLOOR / len(model.states))
        prior[np.searchsorted(rows, held.rows)] += held.masses if is_tracking else 0
        matches = [self._cameras[at].match(readings[at], rows) for at in cameras]
        shown = [each.steps for each in matches] or [np.tile(held.steps[0], (len(rows), 1))]
        steps = sum(shown[1:], shown[0]) / len(shown)
        scores = {}
        if others := [at for at in heard if at not in cameras]:
            states = model.space.plus(model.states[rows], steps)
            scores = {at: self._kernels[at].score(readings[at], states) for at in others}
        fits = {at: each.log_likelihood for at, each in zip(cameras, matches, strict=True)}
        fits |= {at: each.log_likelihood for at, each in scores.items()}
        log_likelihood = sum(fits.values())
        masses = prior * np.exp(log_likelihood - np.max(log_likelihood))
        kept = np.argsort(-masses, kind="stable")[: self._held]
        posterior = Weights(rows[kept], masses[kept] / masses[kept].sum(), steps[kept])
        self._novelty = self._novelty.copy()
        for at in cameras:
            self._novelty[at] = self._cameras[at].novelty(readings[at], *posterior[:2])
        for at, each in scores.items():
            self._novelty[at] = self._kernels[at].pooled_novelty(
                each.novelty[kept] @ posterior.masses
            )
        self._prior, self._took = None, self._move
        self._settle(posterior)
        return self._leads(rows, prior if is_tracking else masses, fits)

    def _leads(self, rows: Array, masses: Array, fits: dict[int, Array]) -> dict[int, float]:
        track = rows[np.argmax(masses)]
        return {at: self._model.lead(rows, track, each) for at, each in fits.items()}

    def _near(self, mean: Array, covariance: Array) -> Weights:
        model = self._model
        offsets = model.space.minus(model.states, mean)
        squares = np.sum(
            offsets * np.linalg.solve(covariance + np.diag(model.scales**2), offsets.T).T, axis=1
        )
        rows = np.argsort(squares, kind="stable")[: self._held]
        masses = np.exp((squares[rows[0]] - squares[rows]) / 2)
        return Weights(rows, masses / masses.sum(), np.zeros(offsets[rows].shape))

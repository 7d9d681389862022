"""The local filter's belief for ambiguous sensors: an active set that leaves the training path.

Thousands of states move like the tracker's hypotheses, but none is linearised, so the belief
keeps its shape where one reading fits many places.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from kbr_filter.arrays import Array
from kbr_filter.compiled import manifold
from kbr_filter.errors import KbrError
from kbr_filter.filters.belief import Belief, Moments, Verdict
from kbr_filter.filters.kbr import particles
from kbr_filter.filters.kbr.samples import MAX_ACTIVE
from kbr_filter.filters.kbr.tracker import TrackerModel
from kbr_filter.filters.motion.model import NO_ODOMETRY
from kbr_filter.sensors.vectors import embedding

MAX_DIMENSION = 3
NEWCOMERS = 8
TABLE_SLOTS = 2**17
# How many particles of each step the smoother keeps.
RECORDED = 96


@dataclass(frozen=True)
class CloudModel:
    """`count` particles on a tracker's motion and field; newcomers get `floor` of the weight."""

    tracker: TrackerModel
    voxel: float
    count: int
    floor: float

    def __post_init__(self) -> None:
        space = self.tracker.samples.motion.space
        if space.quaternion or space.dim > MAX_DIMENSION:
            raise KbrError(f"the cloud belief takes states of at most {MAX_DIMENSION} coordinates")
        if not (
            2 * NEWCOMERS <= self.count <= MAX_ACTIVE and self.voxel > 0 and 0 < self.floor < 1
        ):
            raise KbrError(
                f"a cloud has {2 * NEWCOMERS} to {MAX_ACTIVE} particles, and a floor below 1"
            )

    @cached_property
    def normals(self) -> Array:
        """Noise is a window into these, which is far quicker than drawing it anew."""
        return np.random.default_rng(0).normal(size=32 * self.count)

    def belief(self) -> "CloudBelief":
        return CloudBelief(self)


class _Record(NamedTuple):
    states: Array
    dt: float
    increment: Array | None
    features: Array | None


class CloudBelief(Belief):
    def __init__(self, model: CloudModel) -> None:
        self._model, self._tracker, self._samples = model, model.tracker, model.tracker.samples
        self._motion, field = self._samples.motion, model.tracker.field
        self._rows = np.arange(model.count, dtype=np.int64)
        self._keys = np.zeros(TABLE_SLOTS, np.int64)
        entry = field.points.shape[1] + 3, field.channels.shape[1]
        self._table = np.zeros((TABLE_SLOTS, *entry), np.float32)
        self.reset(None)

    def reset(self, prior: Moments | None) -> None:
        self._generator = generator = np.random.default_rng(0)
        count, space = self._model.count, self._motion.space
        rows = ((self._rows + 0.5) * (len(self._samples.states) / count)).astype(int)
        rows, offsets = generator.permutation(rows), generator.normal(size=(count, space.dim))
        if prior is None:
            self._states = space.plus(self._samples.states[rows], offsets * self._tracker.radii)
        else:
            offsets = (offsets - offsets.mean(axis=0)) @ np.linalg.cholesky(prior[1]).T
            self._states = space.plus(prior[0], offsets)
        self._velocities = self._samples.velocities[rows]
        self._weights = np.full(count, 1 / count)
        self._move: tuple[float, Array | None] = (0.0, None)
        self._features: Array | None = None
        self._moments: Moments | None = None

    def predict(self, dt: float, increment: Array | None) -> None:
        if self._weights @ self._weights * self._model.count > 2:
            chosen = self._draw(self._model.count, self._generator.random())
            self._states, self._velocities = (
                self._states.take(chosen, 0),
                self._velocities.take(chosen, 0),
            )
            self._weights = np.full(len(chosen), 1 / len(chosen))
        normals, motion = self._model.normals, self._motion
        start = int(self._generator.random() * (len(normals) - 2 * self._states.size))
        odometry = NO_ODOMETRY if increment is None else increment
        self._states, self._velocities = particles.move(
            self._states,
            self._velocities,
            float(dt),
            odometry,
            motion.kinds,
            motion.constants,
            normals[start:],
        )
        self._move, self._features, self._moments = (dt, increment), None, None

    def update(self, features: Array) -> Verdict:
        self._admit_newcomers()
        tracker = self._tracker
        self._weights, novelty = particles.weigh(
            self._motion.space.embed(self._states, tracker.scales),
            self._weights,
            features,
            tracker.field.arrays,
            tracker.noise,
            self._model.voxel,
            tracker.reach,
            tracker.temper,
            self._keys,
            self._table,
        )
        self._features, self._moments = features, None
        return Verdict(novelty)

    def moments(self) -> Moments:
        if self._moments is None:
            self._moments = self._moments_of(self._states, self._weights)
        return self._moments

    def remoteness(self) -> float:
        tracker = self._tracker
        arguments = tracker.field.arrays, self.moments()[0], self._motion.kinds, tracker.scales
        return embedding.distance_to_cells(*arguments) / tracker.reach

    def particles(self) -> tuple[Array, Array]:
        return self._states, self._weights

    def fork(self) -> "CloudBelief":
        twin = copy.copy(self)
        twin._generator = copy.deepcopy(self._generator)
        return twin

    def record(self) -> _Record:
        return _Record(self._states[self._draw(RECORDED, 0.5)], *self._move, self._features)

    def smooth(self, records: list[_Record]) -> list[Moments]:
        """Two-filter smoothing: each direction's particles are weighed by the other's density.

        Each direction also has a more cautious pass, which goes wrong in other places.
        """
        tracker = replace(self._tracker, temper=self._tracker.temper / 2)
        cautious = replace(self._model, tracker=tracker)
        passes = zip(
            (record.states for record in records),
            cautious.belief()._forward(records),
            self._model.belief()._backward(records),
            cautious.belief()._backward(records),
            strict=True,
        )
        return [self._combine(np.vstack(each[:2]), np.vstack(each[2:])) for each in passes]

    def _forward(self, records: list[_Record]) -> Iterator[Array]:
        for record in records:
            self.predict(record.dt, record.increment)
            if record.features is not None:
                self.update(record.features)
            yield self.record().states

    def _backward(self, records: list[_Record]) -> list[Array]:
        """Per step, particles that know only the later observations."""
        states = []
        for record in reversed(records):
            states.append(self.record().states)
            if record.features is not None:
                self.update(record.features)
            self.predict(-record.dt, record.increment)
        return states[::-1]

    def _combine(self, ahead: Array, behind: Array) -> Moments:
        points = [
            self._motion.space.embed(states, self._tracker.radii) for states in (ahead, behind)
        ]
        # The heavy tail keeps both passes' modes when they disagree.
        overlap = (1 + cdist(*points, "sqeuclidean") / 4) ** -2
        weights = np.concatenate([overlap.sum(axis=1), overlap.sum(axis=0)])
        return self._moments_of(np.vstack([ahead, behind]), weights / weights.sum())

    def _moments_of(self, states: Array, weights: Array) -> Moments:
        d = states.shape[1]
        mean, covariance = np.empty(d), np.empty((d, d))
        manifold.moments(
            states, np.arange(len(states)), weights, self._motion.kinds, mean, covariance
        )
        return mean, covariance

    def _draw(self, count: int, phase: float) -> Array:
        """Systematic resampling."""
        reached = np.minimum((self._weights.cumsum() * count + phase).astype(int), count)
        reached[-1] = count
        return np.repeat(self._rows, np.diff(reached, prepend=0))

    def _admit_newcomers(self) -> None:
        """A few training samples replace particles, so that a lost filter recovers."""
        places = self._generator.random(2 * NEWCOMERS)
        slots = (places[:NEWCOMERS] * self._model.count).astype(int)
        rows = (places[NEWCOMERS:] * len(self._samples.states)).astype(int)
        self._states, self._velocities = self._states.copy(), self._velocities.copy()
        self._states[slots] = self._samples.states[rows]
        self._velocities[slots] = self._samples.velocities[rows]
        weights = self._weights.copy()
        weights[slots] = self._model.floor / NEWCOMERS
        self._weights = weights / weights.sum()

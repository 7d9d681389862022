"""The local filter's belief for ambiguous sensors: an active set that leaves the training path.

Thousands of states move like the tracker's hypotheses, but none is linearised, so the belief
keeps its shape where one reading fits many places.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from kbr_filter.arrays import Array, require_shape
from kbr_filter.compiled import manifold
from kbr_filter.errors import KbrError
from kbr_filter.filters.belief import Belief, Moments, Verdict
from kbr_filter.filters.beliefs import particle_loops as particles
from kbr_filter.filters.beliefs.route import Route
from kbr_filter.filters.beliefs.samples import MAX_ACTIVE
from kbr_filter.filters.motion.model import NO_ODOMETRY
from kbr_filter.sensors.kernel import Readings, SensorKernel

MAX_DIMENSION = 3
# Training samples that replace particles at each step, so that a lost filter recovers.
INJECTED = 8
# How many particles of each step the smoother keeps.
RECORDED = 96


@dataclass(frozen=True)
class CloudModel(Route):
    """`count` particles, which start within `radii` of the samples.

    The samples that are injected at each step get `floor` of the weight.
    """

    radii: Array
    count: int
    floor: float

    def __post_init__(self) -> None:
        super().__post_init__()
        space = self.space
        require_shape("the particles' radii", self.radii, space.tangent_dim)
        if space.quaternion or space.dim > MAX_DIMENSION:
            raise KbrError(f"the cloud belief takes states of at most {MAX_DIMENSION} coordinates")
        if not (2 * INJECTED <= self.count <= MAX_ACTIVE and 0 < self.floor < 1):
            raise KbrError(
                f"a cloud has {2 * INJECTED} to {MAX_ACTIVE} particles, and a floor below 1"
            )

    @cached_property
    def normals(self) -> Array:
        """Noise is a window into these, which is far quicker than drawing it anew."""
        return np.random.default_rng(0).normal(size=32 * self.count)

    def belief(self, kernels: Sequence[SensorKernel]) -> "CloudBelief":
        return CloudBelief(self, [kernel.for_one_filter() for kernel in kernels])


class _Record(NamedTuple):
    states: Array
    dt: float
    increment: Array | None
    readings: Readings | None


class CloudBelief(Belief):
    """The likelihood is raised to the given `power`."""

    def __init__(
        self, model: CloudModel, kernels: Sequence[SensorKernel], power: float = 1.0
    ) -> None:
        self._model, self._motion, self._kernels, self._power = model, model.motion, kernels, power
        self.reset(None)

    def reset(self, prior: Moments | None) -> None:
        self._generator = generator = np.random.default_rng(0)
        count, space = self._model.count, self._motion.space
        rows = ((np.arange(count) + 0.5) * (len(self._model.states) / count)).astype(int)
        rows, offsets = generator.permutation(rows), generator.normal(size=(count, space.dim))
        if prior is None:
            self._states = space.plus(self._model.states[rows], offsets * self._model.radii)
        else:
            offsets = (offsets - offsets.mean(axis=0)) @ np.linalg.cholesky(prior[1]).T
            self._states = space.plus(prior[0], offsets)
        self._velocities = self._model.velocities[rows]
        self._weights = np.full(count, 1 / count)
        self._move: tuple[float, Array | None] = (0.0, None)
        self._readings: Readings | None = None
        self._moments: Moments | None = None

    def predict(self, dt: float, increment: Array | None) -> None:
        if self._weights @ self._weights * self._model.count > 2:
            chosen = particles.draw(self._weights, self._model.count, self._generator.random())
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
        self._move, self._readings, self._moments = (dt, increment), None, None

    def update(self, readings: Readings) -> Verdict:
        injected = self._inject_samples()
        scores = [
            None if reading is None else kernel.score(reading, self._states)
            for kernel, reading in zip(self._kernels, readings, strict=True)
        ]
        log_likelihood = self._power * sum(each.log_likelihood for each in scores if each)
        lead = [
            particles.lead(self._weights, each.log_likelihood, injected) if each else math.nan
            for each in scores
        ]
        self._weights = weights = particles.reweigh(self._weights, np.asarray(log_likelihood))
        self._readings, self._moments = readings, None
        return Verdict(
            [
                kernel.pooled_novelty(float(weights @ each.novelty)) if each else math.nan
                for kernel, each in zip(self._kernels, scores, strict=True)
            ],
            lead,
        )

    def moments(self) -> Moments:
        if self._moments is None:
            self._moments = self._moments_of(self._states, self._weights)
        return self._moments

    def remoteness(self) -> float:
        return min(kernel.remoteness(self.moments()[0]) for kernel in self._kernels)

    def particles(self) -> tuple[Array, Array]:
        return self._states, self._weights

    def fork(self) -> "CloudBelief":
        twin = copy.copy(self)
        twin._generator = copy.deepcopy(self._generator)
        return twin

    def record(self) -> _Record:
        return _Record(
            self._states[particles.draw(self._weights, RECORDED, 0.5)], *self._move, self._readings
        )

    def smooth(self, records: list[_Record]) -> list[Moments]:
        """Two-filter smoothing: each direction's particles are weighed by the other's density.

        Each direction also has a more cautious pass, which goes wrong in other places.
        """
        fresh = partial(CloudBelief, self._model, self._kernels)
        passes = zip(
            (record.states for record in records),
            fresh(power=0.5)._forward(records),
            fresh()._backward(records),
            fresh(power=0.5)._backward(records),
            strict=True,
        )
        return [self._combine(np.vstack(each[:2]), np.vstack(each[2:])) for each in passes]

    def _forward(self, records: list[_Record]) -> Iterator[Array]:
        for record in records:
            self.predict(record.dt, record.increment)
            if record.readings is not None:
                self.update(record.readings)
            yield self.record().states

    def _backward(self, records: list[_Record]) -> list[Array]:
        """Per step, particles that know only the later observations."""
        states = []
        for record in reversed(records):
            states.append(self.record().states)
            if record.readings is not None:
                self.update(record.readings)
            self.predict(-record.dt, record.increment)
        return states[::-1]

    def _combine(self, ahead: Array, behind: Array) -> Moments:
        points = [self._motion.space.embed(states, self._model.radii) for states in (ahead, behind)]
        weights = particles.agreement(*points)
        return self._moments_of(np.vstack([ahead, behind]), weights / weights.sum())

    def _moments_of(self, states: Array, weights: Array) -> Moments:
        d = states.shape[1]
        mean, covariance = np.empty(d), np.empty((d, d))
        manifold.moments(
            states, np.arange(len(states)), weights, self._motion.kinds, mean, covariance
        )
        return mean, covariance

    def _inject_samples(self) -> Array:
        """Returns the particles that they replaced."""
        places = self._generator.random(2 * INJECTED)
        slots = (places[:INJECTED] * self._model.count).astype(int)
        rows = (places[INJECTED:] * len(self._model.states)).astype(int)
        self._states, self._velocities = self._states.copy(), self._velocities.copy()
        self._states[slots] = self._model.states[rows]
        self._velocities[slots] = self._model.velocities[rows]
        weights = self._weights.copy()
        weights[slots] = self._model.floor / INJECTED
        self._weights = weights / weights.sum()
        return slots

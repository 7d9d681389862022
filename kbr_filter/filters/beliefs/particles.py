"""A belief as particles: weighted states that move freely, and so can leave the training path.

None is linearised, so the belief keeps its shape where one reading fits many places.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.filters.belief import Belief, Moments, Verdict
from kbr_filter.filters.beliefs import particle_loops as loops
from kbr_filter.filters.beliefs.route import MAX_ACTIVE, Route
from kbr_filter.filters.beliefs.samples import SampleBelief, Sampling
from kbr_filter.filters.paper.pairs import Rule
from kbr_filter.filters.paper.particles import ParticleRule
from kbr_filter.filters.search import (
    ANOTHER_PLACE,
    SAME_PLACE,
    TIED,
    Search,
    blind_lead,
    sought_lead,
)
from kbr_filter.geometry import manifold
from kbr_filter.motion.model import NO_ODOMETRY
from kbr_filter.sensors.answers import Moves, Pinpoint, Readings
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.sensors.sample_kernel import SampleKernel, sample_kernels

MAX_DIMENSION = 3
# Rivals replace so many particles at each step; or this share of them, if they come from a guide.
BLIND_RIVALS, GUIDED_SHARE = 8, 0.1
# The most log weight that one reading gives a particle. A weak sensor's outlier must move little.
WEAK_GAIN, DECISIVE_GAIN = 4.0, 100.0
# Those from a guide start at speeds between these, relative to the teacher's.
GUIDED_SPEEDS = -1.0, 2.0
# Particles of each step that the smoother keeps, and around which the heaviest place is sought.
RECORDED, CENTRES = 96, 20


@dataclass(frozen=True)
class ParticleModel(Route):
    """`count` particles. Rivals start within `radii` of a sample, and get `floor` of the weight.

    They come from the `guide`, if there is one. `blur` (d,) is added to the variances. `cruise`
    (d,) is the teacher's usual velocity, for a sensor that shows how the robot moved. With a
    `rule`, that weighs them, each with the reading that would be taken there.
    """

    radii: Array
    count: int
    floor: float
    guide: Sampling | None = None
    blur: Array | None = None
    cruise: Array | None = None
    rule: Rule | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        space = self.space
        for each in (self.radii, self.blur, self.cruise):
            if each is not None:
                require_shape("the particles' constants", each, space.tangent_dim)
        if self.guide:
            self.guide.require_route(self)
        if space.quaternion or space.dim > MAX_DIMENSION:
            raise KbrError(f"the cloud belief takes states of at most {MAX_DIMENSION} coordinates")
        if not (2 * BLIND_RIVALS <= self.count <= MAX_ACTIVE and 0 < self.floor < 1):
            raise KbrError(
                f"a cloud has {2 * BLIND_RIVALS} to {MAX_ACTIVE} particles, and a floor below 1"
            )

    @cached_property
    def normals(self) -> Array:
        """Noise is a window into these, which is far quicker than drawing it anew."""
        return np.random.default_rng(0).normal(size=32 * self.count)

    def belief(self, kernels: Sequence[SensorKernel]) -> "ParticleBelief":
        return ParticleBelief(self, [each.for_one_filter() for each in sample_kernels(kernels)])


class _Particles(NamedTuple):
    states: Array
    velocities: Array
    weights: Array


class _Record(NamedTuple):
    """A step's particles, the move that led to them, and its observation."""

    states: Array
    dt: float
    increment: Array | None
    readings: Readings | None


class ParticleBelief(Belief):
    """It holds a cloud, and owes it the seconds for which a sensor may yet show the move."""

    _owed: float
    _now: _Particles | None
    _moments: Moments | None

    def __init__(self, model: ParticleModel, kernels: Sequence[SampleKernel]) -> None:
        self._model, self._motion, self._kernels = model, model.motion, kernels
        guide = SampleBelief(model, model.guide, kernels) if model.guide else None
        self._search = Search(model.space, kernels, guide)
        self._rule = model.rule and ParticleRule(model.rule, kernels, model.motion)
        self.reset(None)

    def reset(self, prior: Moments | None) -> None:
        self._generator = generator = np.random.default_rng(0)
        model, count, space = self._model, self._model.count, self._motion.space
        rows = ((np.arange(count) + 0.5) * (len(model.states) / count)).astype(int)
        rows, offsets = generator.permutation(rows), generator.normal(size=(count, space.dim))
        if prior is None:
            states = space.plus(model.states[rows], offsets * model.radii)
        else:
            offsets = (offsets - offsets.mean(axis=0)) @ np.linalg.cholesky(prior[1]).T
            states = space.plus(prior[0], offsets)
        self._search.reset(prior)
        self._settle(_Particles(states, model.velocities[rows], np.full(count, 1 / count)))
        self._has_track, self._is_pinned = prior is not None, False
        self._step: tuple[float, Array | None, Readings | None] = (0.0, None, None)
        self._last_readings: Readings = (None,) * len(self._kernels)

    def predict(self, dt: float, increment: Array | None) -> None:
        self._search.predict(dt, increment)
        self._step = dt, increment, None
        if increment is None and self._model.cruise is not None:
            self._owed, self._now, self._moments = self._owed + dt, None, None
        else:
            self._settle(self._moved(self._particles, dt, increment))

    def update(self, readings: Readings) -> Verdict:
        novelty, lead = self._weigh(readings)
        self._is_pinned = False
        for at in (at for at in self._search.seekers if readings[at] is not None):
            # Where the scores say little, they must not pull the cloud away.
            selection_bias = self._kernels[at].selection_bias(novelty[at])
            found = self._kernels[at].pinpoint(readings[at], self.moments)
            if found and self._rule:
                found = self._rule.pinpoint(at, readings[at], found, self._around(found.state))
            if found and self._pin(found, selection_bias):
                novelty[at], lead[at] = min(novelty[at], found.novelty), lead[at] + selection_bias
        return Verdict(novelty, lead)

    def _around(self, state: Array) -> Moments:
        """The belief if that state is at its place, and else a proposal there."""
        if not self._search.are_apart(state[None], self.moments()[0])[0]:
            return self.moments()
        return state, np.diag(self._model.radii**2)

    def _pin(self, found: Pinpoint, gain: float) -> bool:
        """Draw that place's particles there, and add to their log weight. Say if it now leads."""
        (states, velocities, weights), space = self._particles, self._motion.space
        is_near = self._search.squares_from(np.vstack([found.state, states]), 0)[1:] < SAME_PLACE**2
        is_near[np.argsort(weights, kind="stable")[:BLIND_RIVALS]] = True
        mass = max(weights[is_near].sum(), self._model.floor)
        mass *= math.exp(gain + TIED * (mass < 0.5))
        states, weights = states.copy(), np.where(is_near, mass / is_near.sum(), weights)
        noise = self._noise(space.dim * is_near.sum()).reshape(-1, space.dim)
        states[is_near] = space.plus(found.state, noise @ np.linalg.cholesky(found.covariance).T)
        self._settle(_Particles(states, velocities, weights / weights.sum()))
        self._is_pinned = bool(mass > weights.sum() / 2)
        return self._is_pinned

    def _weigh(self, readings: Readings) -> tuple[list[float], list[float]]:
        guide, kernels = self._search.guide, self._kernels
        self._step, guided = (*self._step[:2], readings), guide and guide.update(readings)
        fresh, lead = [], [math.nan] * len(kernels)
        novelty = list(guided.novelty) if guided else lead.copy()
        for at in (at for at, each in enumerate(readings) if each is not None):
            if (patience := kernels[at].unchanged_for(readings[at])) is None:
                fresh.append(at)
            else:
                self._slow_down(patience)
        if not fresh:
            return novelty, lead
        particles, rivals = self._with_rivals(self._moved_as_seen(readings, fresh))
        scores = {at: kernels[at].score(readings[at], particles.states) for at in fresh}
        fits = {at: each.log_likelihood for at, each in scores.items()}
        total = np.sum(list(fits.values()), axis=0)
        if self._search.is_decisive:
            particles = self._judge_sought(particles, rivals, fits, novelty, lead)
        else:
            for at, each in fits.items():
                lead[at] = blind_lead(particles.weights, np.exp(each - each.max()), rivals)
        if self._rule:
            heard = {at: readings[at] for at in fresh}
            total = self._rule.log_factors(heard, particles.states, particles.weights, total)
        gain = DECISIVE_GAIN if self._search.is_decisive else WEAK_GAIN
        self._settle(particles._replace(weights=loops.reweigh(particles.weights, total, gain)))
        self._has_track = True
        for at in () if guided else fresh:
            novelty[at] = kernels[at].pooled_novelty(float(self._held.weights @ scores[at].novelty))
        return novelty, lead

    def moments(self) -> Moments:
        if self._moments is None:
            self._moments = self._moments_of(*self.particles())
        return self._moments

    def remoteness(self) -> float:
        return min(kernel.remoteness(self.moments()[0]) for kernel in self._kernels)

    def particles(self) -> tuple[Array, Array]:
        return self._particles.states, self._particles.weights

    def fork(self) -> "ParticleBelief":
        twin = copy.copy(self)
        twin._search, twin._generator = self._search.fork(), copy.deepcopy(self._generator)
        return twin

    def record(self) -> _Record:
        states, weights = self.particles()
        return _Record(states[loops.draw(weights, RECORDED, 0.5)], *self._step)

    def smooth(self, records: list[_Record]) -> list[Moments]:
        """Two-filter smoothing: each direction's particles are weighed by the other's density."""
        behind = ParticleBelief(self._model, self._kernels)._backward(records)
        return [
            self._combine(own.states, other) for own, other in zip(records, behind, strict=True)
        ]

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
        weights = loops.agreement(*points)
        return self._moments_of(np.vstack([ahead, behind]), weights / weights.sum())

    def _settle(self, particles: _Particles) -> None:
        self._held, self._now, self._owed, self._moments = particles, particles, 0.0, None

    @property
    def _particles(self) -> _Particles:
        if self._now is None:
            self._now = self._moved(self._held, self._owed, None)
        return self._now

    def _resampled(self, particles: _Particles) -> _Particles:
        """Decisive readings resample by the weights' roots, so a place that is behind lives on."""
        weights, count = particles.weights, self._model.count
        if not self._search.is_decisive and weights @ weights * count <= 2:
            return particles
        chances = np.sqrt(weights) / np.sqrt(weights).sum() if self._search.is_decisive else weights
        rows = loops.draw(chances, count, self._generator.random())
        left = weights[rows] / chances[rows]
        return _Particles(
            particles.states.take(rows, 0), particles.velocities.take(rows, 0), left / left.sum()
        )

    def _noise(self, count: int) -> Array:
        normals = self._model.normals
        return normals[int(self._generator.random() * (len(normals) - count)) :][:count]

    def _moved(self, particles: _Particles, dt: float, increment: Array | None) -> _Particles:
        states, velocities, weights = self._resampled(particles)
        odometry, motion = NO_ODOMETRY if increment is None else increment, self._motion
        constants = motion.kinds, motion.constants, self._noise(2 * states.size)
        return _Particles(*loops.move(states, velocities, float(dt), odometry, *constants), weights)

    def _slow_down(self, periods: float) -> None:
        """The robot has driven at most so many periods at the teacher's speed, in the time owed."""
        guide, cruise = self._model.guide, self._model.cruise
        if guide is None or cruise is None or not self._owed:
            return
        period, speeds = guide.transition.period, np.abs(self._speeds(self._held, cruise))
        shares = np.minimum(periods * period / (abs(self._owed) * speeds + 1e-12), 1.0)
        self._held = self._held._replace(velocities=self._held.velocities * shares[:, None])
        self._owed = math.copysign(min(abs(self._owed), period), self._owed)
        self._now = self._moments = None

    @staticmethod
    def _speeds(particles: _Particles, cruise: Array) -> Array:
        return particles.velocities @ cruise / (cruise @ cruise)

    def _moved_as_seen(self, readings: Readings, fresh: list[int]) -> _Particles:
        """A reading shows the move that led to it, which a backward pass takes after it."""
        later = readings if self._owed > 0 else self._last_readings
        self._last_readings = readings
        if (cruise := self._model.cruise) is not None and self._owed and self._has_track:
            for at in (at for at in fresh if later[at] is not None):
                if seen := self._kernels[at].moves(later[at], abs(self._owed) * cruise):
                    return self._following(seen, cruise)
        return self._particles

    def _following(self, seen: Moves, cruise: Array) -> _Particles:
        """Each particle takes a speed near its own, and a turn, by how well they fit."""
        particles, seconds = self._resampled(self._held), abs(self._owed)
        count, step = len(particles.weights), seen.speeds[1] - seen.speeds[0]
        uniform, own = self._generator.random((3, count)), self._speeds(particles, cruise)
        likelihood = np.exp(seen.log_likelihood - seen.log_likelihood.max()) + 1e-12
        rows, columns = loops.draw_moves(likelihood, seen.speeds, own, seen.agility, uniform)
        velocities = np.outer(seen.speeds[columns] + step * (uniform[2] - 0.5), cruise)
        velocities[:, self._motion.space.heading] = seen.turns[rows] / seconds
        strides = velocities * self._owed + self._noise(3 * count).reshape(-1, 3) * seen.noise
        loops.displace(particles.states, strides, self._motion.kinds)
        return _Particles(strides, velocities, particles.weights)

    def _with_rivals(self, particles: _Particles) -> tuple[_Particles, Array]:
        """Returns the particles that they replaced, too."""
        model, generator, guide = self._model, self._generator, self._search.guide
        if guide is None:
            places = generator.random(2 * BLIND_RIVALS)
            slots = (places[:BLIND_RIVALS] * model.count).astype(int)
            rows = (places[BLIND_RIVALS:] * len(model.states)).astype(int)
            states, velocities = model.states[rows], model.velocities[rows]
        else:
            count = math.ceil(GUIDED_SHARE * model.count) if self._has_track else model.count
            slots = np.argsort(particles.weights, kind="stable")[:count]
            states, velocities = guide.draw(count)
            states = model.space.plus(states, self._noise(3 * count).reshape(-1, 3) * model.radii)
            velocities = generator.uniform(*GUIDED_SPEEDS, (count, 1)) * (
                velocities if model.cruise is None else model.cruise
            )
        particles = _Particles(*(each.copy() for each in particles))
        particles.states[slots], particles.velocities[slots] = states, velocities
        particles.weights[slots] = model.floor / len(slots)
        return particles._replace(weights=particles.weights / particles.weights.sum()), slots

    def _judge_sought(
        self,
        particles: _Particles,
        rivals: Array,
        fits: dict[int, Array],
        novelty: list[float],
        lead: list[float],
    ) -> _Particles:
        """Fill in each sensor's `lead`, and hold back the rivals from other places."""
        search, total = self._search, np.sum(list(fits.values()), axis=0)
        posterior = np.log(particles.weights + 1e-300) + total
        posterior[rivals if self._has_track else rivals[:0]] = -np.inf
        squares = search.squares_from(particles.states, int(posterior.argmax()))
        far = rivals[squares[rivals] > ANOTHER_PLACE**2]
        # Rivals replace the lightest particles, so only those from a sure match live to add up.
        sureness = 0.0
        for at, each in fits.items():
            chance = self._kernels[at].selection_bias(novelty[at])
            lead[at] = sought_lead(each, squares, chance)
            sureness = max(sureness, self._kernels[at].selection_bias(1.0) - chance)
        if self._has_track and (heard := [lead[at] for at in search.seekers if at in fits]):
            search.observe(min(heard))
            particles.weights[far] *= math.exp(sureness - search.entry_penalty)
        return particles

    def _moments_of(self, states: Array, weights: Array) -> Moments:
        d = states.shape[1]
        if self._search.is_decisive:
            centres = loops.draw(weights, CENTRES, 0.5)
            mean, covariance = self._search.estimate(states, weights, centres)
        else:
            mean, covariance, kinds = np.empty(d), np.empty((d, d)), self._motion.kinds
            manifold.moments(states, np.arange(len(states)), weights, kinds, mean, covariance)
        blur = None if self._is_pinned else self._model.blur
        return mean, covariance if blur is None else covariance + np.diag(blur)

"""A camera's belief about a planar pose: particles, which can leave the path that training drove.

The belief over frames runs beside it and proposes new ones. Without odometry, the particles move
as the camera says that the view has moved.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kbr_filter.arrays import Array, require_shape
from kbr_filter.errors import KbrError
from kbr_filter.filters.belief import Belief, Moments, Verdict
from kbr_filter.filters.beliefs import particle_loops as particles
from kbr_filter.filters.beliefs.frame_loops import draw_moves, drive, heaviest_place
from kbr_filter.filters.beliefs.frames import (
    FAR,
    HELD,
    MODE,
    UNNOTICED,
    FrameBelief,
    FrameModel,
    beyond_chance,
)
from kbr_filter.filters.beliefs.samples import MAX_ACTIVE
from kbr_filter.sensors.kernel import FrameKernel, Moves, Readings, SensorKernel

# Proposals join as this share of the particles, with this share of the weight.
PROPOSED_SHARE, PROPOSED_MASS = 0.1, 1e-3
# Noise after a spacing of driving without odometry: in the teacher's speeds, spacings and radians.
ACCELERATION, SIDESTEP, TURN_NOISE = 0.25, 0.15, 0.04
# This share of the particles gets three times the noise.
WILD_SHARE = 0.1
# Speeds that the camera judges, relative to the teacher's.
SEEN_STEP = 0.25
SEEN_SPEEDS = np.arange(-1.5, 3.1, SEEN_STEP)
# The most that the cloud can be ahead of far proposals, in log weight.
LONGEST_LEAD = 16.0
# The best of many far proposals is this much ahead by chance, in log likelihood.
CHANCE_GAIN = 4.0
# With less doubt than this, a match of frames is taken to be right.
SURE_MATCH = 0.3
# A warped frame errs by this share of the way from where it was taken.
OFF_PATH = 0.3
MODE_CENTRES, RECORDED = 20, 96


@dataclass(frozen=True)
class FrameCloudModel(FrameModel):
    """`count` particles. The robot drives in the direction `ahead`, an angle from its heading."""

    count: int
    ahead: float
    cloud_floor: Array

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.space.is_planar_pose and RECORDED <= self.count <= MAX_ACTIVE):
            raise KbrError(
                f"a camera's cloud has {RECORDED} to {MAX_ACTIVE} particles, of a planar pose"
            )
        require_shape("the cloud's floor", self.cloud_floor, 3)

    def belief(self, kernels: Sequence[SensorKernel]) -> Belief:
        return FrameCloud(self, [kernel.for_one_filter() for kernel in kernels])


class _Cloud(NamedTuple):
    """States (n, 3), with speeds (n,) relative to the teacher's."""

    states: Array
    speeds: Array
    weights: Array


class _Record(NamedTuple):
    """A step's particles, the move that led to them, and its observation."""

    states: Array
    dt: float
    increment: Array | None
    readings: Readings | None


class _Proposer(FrameBelief):
    """Only its heaviest frames are ever drawn, and the cloud judges the sensors itself."""

    _held = HELD // 2

    def _leads(self, rows: Array, masses: Array, fits: dict[int, Array]) -> dict[int, float]:
        return {}


class FrameCloud(Belief):
    """It keeps its last posterior, and moves that over the `_blind` seconds without odometry."""

    _posterior: _Cloud | None
    _moved: _Cloud | None
    _moments: Moments | None
    _blind: float

    def __init__(self, model: FrameCloudModel, kernels: Sequence[SensorKernel]) -> None:
        self._model, self._kernels = model, kernels
        self._cameras = {
            at: each for at, each in enumerate(kernels) if isinstance(each, FrameKernel)
        }
        self._frames = _Proposer(model, kernels)
        self._position, self._heading = model.space.position, model.space.heading
        self._axes = (*self._position, *model.space.angular)
        self._spacing = model.scales[self._position[0]]
        self.reset(None)

    def reset(self, prior: Moments | None) -> None:
        self._frames.reset(prior)
        self._generator, self._prior = np.random.default_rng(0), prior
        self._step: tuple[float, Array | None, Readings | None] = (0.0, None, None)
        self._settle(None)
        self._last_view: object = None
        self._lead = 0.0 if prior is None else LONGEST_LEAD
        if prior is not None:
            offsets = (
                self._generator.normal(size=(self._model.count, 3)) @ np.linalg.cholesky(prior[1]).T
            )
            self._settle(self._fresh(self._model.space.plus(prior[0], offsets)))

    def predict(self, dt: float, increment: Array | None) -> None:
        self._frames.predict(dt, increment)
        self._step, self._moments = (dt, increment, None), None
        self._prior = None if dt else self._prior
        if increment is None or self._posterior is None:
            self._blind, self._moved = self._blind + dt, None
            return
        cloud, motion = self._driven(None), self._model.motion
        normals = np.tile(self._noise(3), 2).ravel()
        still = np.zeros_like(cloud.states)
        states = particles.move(
            cloud.states, still, float(dt), increment, motion.kinds, motion.constants, normals
        )[0]
        self._settle(cloud._replace(states=states))

    def update(self, readings: Readings) -> Verdict:
        verdict = self._frames.update(readings)
        self._step = (*self._step[:2], readings)
        seen = [at for at in self._cameras if readings[at] is not None]
        fresh = [at for at in seen if not self._cameras[at].is_repeat(readings[at])]
        heard = [at for at, each in enumerate(readings) if each is not None and at not in seen]
        if seen and not fresh:
            self._note_same_view()
        if fresh or heard or self._posterior is None:
            doubt = min((verdict.novelty[at] for at in fresh), default=1.0)
            leads = self._condition(readings, fresh, heard, min(doubt, 1.0) ** 2)
            return verdict._replace(lead=[leads.get(at, math.nan) for at in range(len(readings))])
        return verdict

    def moments(self) -> Moments:
        if self._moments is None:
            is_lost = self._posterior is None
            self._moments = self._prior or (
                self._model.anywhere if is_lost else self._moments_of(*self.particles())
            )
        return self._moments

    def remoteness(self) -> float:
        return min(camera.remoteness(self.moments()[0]) for camera in self._cameras.values())

    def particles(self) -> tuple[Array, Array]:
        if self._posterior is None:
            return self._frames.particles()
        return self._cloud.states, self._cloud.weights

    def fork(self) -> "FrameCloud":
        twin = copy.copy(self)
        twin._frames, twin._generator = copy.copy(self._frames), copy.deepcopy(self._generator)
        return twin

    def record(self) -> _Record:
        states, weights = self.particles()
        return _Record(states[particles.draw(weights, RECORDED, 0.5)], *self._step)

    def smooth(self, records: list[_Record]) -> list[Moments]:
        """Two-filter smoothing: each direction's particles are weighed by the other's density."""
        backward, smoothed = FrameCloud(self._model, self._kernels), []
        for record in reversed(records):
            both = record.states, backward.record().states
            weights = particles.agreement(
                *(self._model.space.embed(each, self._model.scales) for each in both)
            )
            if backward._posterior is None:
                weights[len(record.states) :] = 0
            smoothed.append(self._moments_of(np.vstack(both), weights / weights.sum()))
            if record.readings is not None:
                backward.update(record.readings)
            backward.predict(-record.dt, record.increment)
        return smoothed[::-1]

    def _settle(self, posterior: _Cloud | None) -> None:
        self._posterior, self._moved, self._blind = posterior, posterior, 0.0
        self._moments = None

    @property
    def _cloud(self) -> _Cloud:
        if self._moved is None:
            self._moved = self._driven(None)
        return self._moved

    def _note_same_view(self) -> None:
        """Without odometry, that caps the way since the view was new, and so the speed."""
        if self._posterior is not None and self._blind:
            fastest = UNNOTICED * self._model.period / abs(self._blind)
            speeds = np.clip(self._posterior.speeds, -fastest, fastest)
            self._posterior = self._posterior._replace(speeds=speeds)
            self._blind = math.copysign(min(abs(self._blind), self._model.period), self._blind)
            self._moved, self._moments = None, None

    def _noise(self, rows: int) -> Array:
        count = self._model.count
        scale = np.where(self._generator.random(count) < WILD_SHARE, 3.0, 1.0)
        return self._generator.standard_normal((rows, count)) * scale

    def _fresh(self, states: Array) -> _Cloud:
        return _Cloud(
            states,
            self._generator.uniform(0, 2, len(states)),
            np.full(len(states), 1 / len(states)),
        )

    def _resampled(self, cloud: _Cloud) -> _Cloud:
        """By the roots of the weights, so that a place which is behind for now keeps particles."""
        chances = np.sqrt(cloud.weights)
        rows = particles.draw(chances / chances.sum(), self._model.count, self._generator.random())
        weights = cloud.weights[rows] / chances[rows]
        return _Cloud(cloud.states[rows], cloud.speeds[rows], weights / weights.sum())

    def _strides(self, speeds: Array) -> Array:
        """As complex numbers in the robot's frame, over the time without odometry."""
        return speeds * (
            self._spacing * self._blind / self._model.period * np.exp(1j * self._model.ahead)
        )

    def _driven(self, seen: Moves | None) -> _Cloud:
        """The last posterior, moved over the time without odometry."""
        assert self._posterior is not None
        if not self._blind:
            is_grown = len(self._posterior.weights) > self._model.count
            return self._resampled(self._posterior) if is_grown else self._posterior
        states, speeds, weights = self._resampled(self._posterior)
        driven, noise = abs(self._blind) / self._model.period, self._noise(4)
        width = ACCELERATION * math.sqrt(driven)
        if seen is None:
            speeds = np.clip(speeds + width * noise[0], SEEN_SPEEDS[0], SEEN_SPEEDS[-1])
            usual_turn = math.sqrt(self._model.motion.speed_variance[self._heading]) * abs(
                self._blind
            )
            turns = min(usual_turn, math.pi) * noise[1]
        else:
            speeds, turns = self._draw_moves(seen, speeds, width)
            turns += (TURN_NOISE * math.sqrt(driven) + 0.1 * np.abs(turns)) * noise[1]
        slips = SIDESTEP * self._spacing * math.sqrt(driven) * (noise[2] + 1j * noise[3])
        drive(states, self._axes, self._strides(speeds), turns, slips)
        return _Cloud(states, speeds, weights)

    def _draw_moves(self, seen: Moves, speeds: Array, width: float) -> tuple[Array, Array]:
        """For each particle a speed near its own, and a turn, by how well they explain the view."""
        likelihood = np.exp(seen.log_likelihood - seen.log_likelihood.max()) + 1e-12
        uniform = self._generator.random((3, len(speeds)))
        rows, columns = draw_moves(likelihood, SEEN_SPEEDS, speeds, width + SEEN_STEP / 4, uniform)
        return SEEN_SPEEDS[columns] + SEEN_STEP * (uniform[2] - 0.5), seen.turns[rows]

    def _proposals(self, count: int) -> _Cloud:
        states, masses = self._frames.particles()
        spread = self._model.scales * np.where(np.arange(3) == self._heading, 0.2, 1.0)
        offsets = self._generator.standard_normal((count, 3)) * spread
        chosen = states[particles.draw(masses, count, self._generator.random())]
        return self._fresh(self._model.space.plus(chosen, offsets))

    def _seen_moves(self, camera: FrameKernel, view: object) -> Moves | None:
        """A view shows the move that led to it, which a backward pass takes after it."""
        later, self._last_view = view if self._blind > 0 else self._last_view, view
        if not self._blind or later is None:
            return None
        strides = math.copysign(1, self._blind) * self._strides(SEEN_SPEEDS)
        seen = camera.moves(later, np.column_stack([strides.real, strides.imag]))
        return seen._replace(turns=math.copysign(1, self._blind) * seen.turns) if seen else None

    def _prior_cloud(self, readings: Readings, fresh: list[int]) -> _Cloud:
        if self._posterior is None:
            return self._proposals(self._model.count)
        at = next(iter(self._cameras))
        seen = self._seen_moves(self._cameras[at], readings[at]) if at in fresh else None
        proposals = self._proposals(round(PROPOSED_SHARE * self._model.count))
        proposals = proposals._replace(weights=PROPOSED_MASS * proposals.weights)
        return _Cloud(*map(np.concatenate, zip(self._driven(seen), proposals, strict=True)))

    def _condition(
        self, readings: Readings, fresh: list[int], others: list[int], doubt: float
    ) -> dict[int, float]:
        """Returns each sensor's lead."""
        cloud, count = self._prior_cloud(readings, fresh), self._model.count
        fits = {
            at: self._kernels[at].score(readings[at], cloud.states).log_likelihood
            for at in fresh + others
        }
        log_likelihood = sum(fits.values(), np.zeros(len(cloud.states)))
        weights = cloud.weights * np.exp(log_likelihood - log_likelihood.max()) + 1e-300
        places = cloud.states[:, self._position] @ [1, 1j]
        is_far = np.abs(places - places[np.argmax(weights[:count])]) > FAR * self._spacing
        leads = {
            at: beyond_chance(
                each[~is_far].max() - each[is_far].max(initial=-np.inf), CHANCE_GAIN * doubt
            )
            for at, each in fits.items()
        }
        if is_far[count:].sum() > 0.9 * len(is_far[count:]) and doubt < SURE_MATCH:
            # The belief over frames has a sure match somewhere else.
            leads |= dict.fromkeys(fresh, -math.inf)
        if self._posterior is not None and fresh:
            is_far[:count] = False
            weights = self._handicapped(is_far, weights, log_likelihood, doubt)
        self._prior = None
        self._settle(cloud._replace(weights=weights / weights.sum()))
        return leads

    def _handicapped(
        self, is_far: Array, weights: Array, log_likelihood: Array, doubt: float
    ) -> Array:
        """Proposals from far away must first wear down the lead that the cloud has built up.

        Off the taught path no frame matches for a while, and a chance match must not win then.
        `doubt` falls from 1 to 0 as the frames' fine detail shows that theirs is no chance match.
        """
        own = math.log(weights[: self._model.count].sum()) + log_likelihood.max()
        rival = (
            log_likelihood[is_far].max() - CHANCE_GAIN * doubt
            if is_far.mean() > PROPOSED_SHARE / 3
            else log_likelihood.min()
        )
        self._lead = min(max(self._lead + own - rival, 0.0), LONGEST_LEAD)
        return weights * np.where(is_far, math.exp(-self._lead), 1.0)

    def _moments_of(self, states: Array, weights: Array) -> Moments:
        space, places = self._model.space, states.take(self._position, axis=1)
        centres = particles.draw(weights, MODE_CENTRES, 0.5)
        mean = space.mean(states, heaviest_place(places, weights, centres, MODE * self._spacing))
        offsets = space.minus(states, mean)
        floor, camera = self._model.cloud_floor.copy(), next(iter(self._cameras.values()))
        floor[self._position] += (OFF_PATH * camera.spacings_away(mean) * self._spacing) ** 2
        return mean, (offsets.T * weights) @ offsets + np.diag(floor)

"""The local filter's continuous belief, which can follow odometry and leave the training path.

It is a few Gaussian hypotheses. The belief over samples runs beside it and proposes new ones,
which is how it starts from nothing and recovers after being carried away.
"""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kbr_filter.arrays import Array, require_shape
from kbr_filter.filters.belief import Belief, Moments, Verdict
from kbr_filter.filters.kbr import tracks
from kbr_filter.filters.kbr.samples import SampleModel
from kbr_filter.filters.kbr.track_smoother import smooth_tracks
from kbr_filter.filters.motion.model import NO_ODOMETRY
from kbr_filter.sensors.vectors.field import ObservationField

# Hypotheses kept, and newcomers drawn per step: while searching, and once the leader has settled.
SEARCHING, SETTLED = (16, 6), (2, 1)
SETTLING_STEPS = 40
# The running share of gated observations above which the search opens again.
DOUBT_LIMIT = 0.45


@dataclass(frozen=True)
class TrackerModel:
    """`noise` is each group's covariance, and `radii` a newcomer's standard deviations.

    Errors are correlated in time, so an update takes `caution` times the noise, and hypotheses
    are weighed by the likelihood to the power `temper`. `reach` bounds the covered area.
    """

    samples: SampleModel
    field: ObservationField
    scales: Array
    noise: Array
    radii: Array
    caution: float
    temper: float
    reach: float

    def __post_init__(self) -> None:
        space, (groups, widest) = self.samples.motion.space, self.field.channels.shape
        require_shape("the state scales", self.scales, space.tangent_dim)
        require_shape("the newcomers' radii", self.radii, space.tangent_dim)
        require_shape("the sensor noise", self.noise, groups, widest, widest)
        require_shape("the field's angle mask", self.field.wraps, len(self.samples.wraps))
        require_shape("the cells", self.field.points, None, space.embedded_dim)

    def hypothesis(self, mean: Array, covariance: Array, age: float = 0.0) -> Array:
        """A row of the bank, with an unknown velocity."""
        d = len(covariance)
        joint = np.diag(np.concatenate([np.zeros(d), self.samples.motion.speed_variance]))
        joint[:d, :d] = covariance
        return np.concatenate([[0.0, age], mean, np.zeros(d), joint.ravel()])

    @cached_property
    def newcomer(self) -> Array:
        return self.hypothesis(self.samples.states[0], np.diag(self.radii**2))

    def move(self, bank: Array, dt: float, increment: Array | None) -> Array:
        motion = self.samples.motion
        odometry = NO_ODOMETRY if increment is None else increment
        return tracks.predict(bank, float(dt), odometry, motion.kinds, motion.constants)

    def condition(self, bank: Array, features: Array) -> tuple[Array, float, bool]:
        return tracks.update(
            bank,
            features,
            self.field.arrays,
            self.noise,
            self.samples.motion.kinds,
            self.scales,
            self.radii,
            self.caution,
            self.temper,
        )

    def summarise(self, bank: Array) -> tuple[Moments, float]:
        """The bank's moments, and its leader's distance from the training data."""
        motion, d = self.samples.motion, len(self.radii)
        mean, covariance = np.empty(motion.space.dim), np.empty((d, d))
        distance = tracks.summarise(
            bank, self.field.arrays, motion.kinds, self.scales, mean, covariance
        )
        return (mean, covariance), distance

    def belief(self) -> "TrackerBelief":
        return TrackerBelief(self)


class TrackRecord(NamedTuple):
    """A step's bank, the moves that led to it, and its observation."""

    bank: Array
    dt: float
    increment: Array | None
    features: Array | None


class TrackerBelief(Belief):
    def __init__(self, model: TrackerModel) -> None:
        self._model = model
        self._samples = model.samples.belief()
        self.reset(None)

    def reset(self, prior: Moments | None) -> None:
        model = self._model
        self._samples.reset(prior)
        bank = np.empty((0, len(model.newcomer)))
        if prior is not None:
            bank = model.hypothesis(*prior, age=SETTLING_STEPS)[None]
        self._doubt = 0.0
        self._set(TrackRecord(bank, 0.0, None, None))

    def predict(self, dt: float, increment: Array | None) -> None:
        self._samples.predict(dt, increment)
        self._set(
            TrackRecord(self._model.move(self._last.bank, dt, increment), dt, increment, None)
        )

    def update(self, features: Array) -> Verdict:
        self._samples.update(features)
        bank = self._last.bank
        if len(bank):
            bank, novelty, accepted = self._model.condition(bank, features)
            self._doubt += 0.2 * (1 - accepted - self._doubt)
            bank = self._recruit(bank, float(bank[0, tracks.AGE]))
        else:
            bank, novelty, accepted = self._model.condition(self._recruit(bank, 0.0), features)
        self._set(TrackRecord(bank, self._last.dt, self._last.increment, features))
        return Verdict(novelty, accepted)

    def moments(self) -> Moments:
        return self._summarise()[0]

    def remoteness(self) -> float:
        return self._summarise()[1] / self._model.reach

    def particles(self) -> tuple[Array, Array] | None:
        bank = self._last.bank
        is_sure = len(bank) and np.exp(bank[1:, tracks.WEIGHT]).sum() < 0.05
        return None if is_sure else self._samples.particles()

    def fork(self) -> "TrackerBelief":
        twin = copy.copy(self)
        twin._samples = copy.copy(self._samples)
        return twin

    def record(self) -> TrackRecord:
        return self._last

    def smooth(self, records: list[TrackRecord]) -> list[Moments]:
        return smooth_tracks(self._model, records)

    def _set(self, record: TrackRecord) -> None:
        self._last = record
        self._summary: tuple[Moments, float] | None = None

    def _summarise(self) -> tuple[Moments, float]:
        if self._summary is None:
            bank = self._last.bank
            self._summary = (
                self._model.summarise(bank) if len(bank) else (self._samples.moments(), 0.0)
            )
        return self._summary

    def _recruit(self, bank: Array, age: float) -> Array:
        model, samples = self._model, self._samples
        is_settled = age >= SETTLING_STEPS and self._doubt < DOUBT_LIMIT
        capacity, draws = SETTLED if is_settled else SEARCHING
        return tracks.recruit(
            bank,
            samples.rows,
            samples.masses,
            model.samples.states,
            model.samples.velocities,
            model.newcomer,
            model.samples.motion.kinds,
            model.radii,
            capacity,
            draws if len(bank) else capacity,
            -tracks.HANDICAP * min(age / SETTLING_STEPS, 1.0),
            samples.phase,
        )

"""The local filter's continuous belief, which can follow odometry and leave the training path.

It is a few Gaussian hypotheses. The belief over samples runs beside it and proposes new ones,
which is how it starts from nothing and recovers after being carried away.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kbr_filter.arrays import Array, require_shape
from kbr_filter.filters.belief import Belief, Moments, Verdict
from kbr_filter.filters.kbr.bank import HANDICAP, Bank, draw
from kbr_filter.filters.kbr.hypotheses import Hypotheses, TrackRecord
from kbr_filter.filters.kbr.route import Route
from kbr_filter.filters.kbr.samples import SampleModel, Transfer
from kbr_filter.filters.kbr.track_smoother import smooth_tracks
from kbr_filter.sensors.kernel import Readings, SensorKernel

# Hypotheses kept, and samples drawn per step: while searching, and once the leader has settled.
SEARCHING, SETTLED = (16, 6), (2, 1)
SETTLING_STEPS = 40
# The running share of gated observations above which the search opens again.
GATED_LIMIT = 0.45


@dataclass(frozen=True)
class TrackerModel(Route):
    """`radii` are a new hypothesis's standard deviations."""

    transfer: Transfer
    radii: Array

    def __post_init__(self) -> None:
        super().__post_init__()
        require_shape("the hypotheses' radii", self.radii, self.space.tangent_dim)
        require_shape("the transfer matrix", self.transfer.targets, len(self.states), None)

    @cached_property
    def samples(self) -> SampleModel:
        return SampleModel(self.motion, self.states, self.velocities, self.transfer)

    def belief(self, kernels: Sequence[SensorKernel]) -> "TrackerBelief":
        return TrackerBelief(self, kernels)


class TrackerBelief(Belief):
    def __init__(self, model: TrackerModel, kernels: Sequence[SensorKernel]) -> None:
        self._model, self._kernels = model, kernels
        self._steps = Hypotheses(model.motion, kernels, model.radii, False)
        self._samples = model.samples.belief(kernels)
        self._moments: Moments | None = None
        self.reset(None)

    def reset(self, prior: Moments | None) -> None:
        self._samples.reset(prior)
        bank = self._steps.none
        if prior is not None:
            bank = self._steps.single(*prior)._replace(ages=np.full(1, float(SETTLING_STEPS)))
        self._gated = 0.0
        self._set(TrackRecord(bank, 0.0, None, None))

    def predict(self, dt: float, increment: Array | None) -> None:
        self._samples.predict(dt, increment)
        bank = self._steps.predict(self._last.bank, dt, increment)
        self._set(TrackRecord(bank, dt, increment, None))

    def update(self, readings: Readings) -> Verdict:
        self._samples.update(readings)
        bank = self._last.bank
        if len(bank.ages):
            bank, verdict = self._steps.update(bank, readings)
            self._gated += 0.2 * (1 - verdict.accepted - self._gated)
            bank = self._with_samples(bank, bank.ages.item(0))
        else:
            bank, verdict = self._steps.update(self._with_samples(bank, 0.0), readings)
        self._set(TrackRecord(bank, self._last.dt, self._last.increment, readings))
        return verdict

    def moments(self) -> Moments:
        if self._moments is None:
            bank = self._last.bank
            self._moments = self._steps.moments(bank) if len(bank.ages) else self._samples.moments()
        return self._moments

    def remoteness(self) -> float:
        states = self._last.bank.states
        return min(each.remoteness(states[0]) for each in self._kernels) if len(states) else 0.0

    def particles(self) -> tuple[Array, Array] | None:
        weights = self._last.bank.log_weights
        is_sure = len(weights) and np.exp(weights[1:]).sum() < 0.05
        return None if is_sure else self._samples.particles()

    def fork(self) -> "TrackerBelief":
        twin = copy.copy(self)
        twin._samples = copy.copy(self._samples)
        return twin

    def record(self) -> TrackRecord:
        return self._last

    def smooth(self, records: list[TrackRecord]) -> list[Moments]:
        anywhere = self._model.samples.moments(*self._model.samples.everywhere)
        return [each or anywhere for each in smooth_tracks(self._steps, records)]

    def _set(self, record: TrackRecord) -> None:
        self._last = record
        self._moments = None

    def _with_samples(self, bank: Bank, age: float) -> Bank:
        model, samples = self._model, self._samples
        is_settled = age >= SETTLING_STEPS and self._gated < GATED_LIMIT
        capacity, draws = SETTLED if is_settled else SEARCHING
        count = draws if len(bank.ages) else capacity
        rows = draw(samples.rows, samples.masses, count, samples.phase)
        weight = -HANDICAP * min(age / SETTLING_STEPS, 1.0)
        states, velocities = model.states.take(rows, 0), model.velocities.take(rows, 0)
        return self._steps.admit(bank, self._steps.start(states, weight, velocities), capacity)

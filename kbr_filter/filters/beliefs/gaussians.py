"""The local filter's continuous belief, which can follow odometry and leave the training path.

It is a few Gaussian hypotheses. New ones come from a sensor's own search, or else from the belief
over samples, which then runs beside it. That is how it starts from nothing and recovers after
being carried away.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kbr_filter.arrays import Array, require_shape
from kbr_filter.errors import KbrError
from kbr_filter.filters.belief import Belief, Moments, Verdict
from kbr_filter.filters.beliefs.bank import HANDICAP, Bank, draw, take
from kbr_filter.filters.beliefs.gaussian_smoother import smooth_tracks
from kbr_filter.filters.beliefs.hypotheses import Hypotheses, TrackRecord
from kbr_filter.filters.beliefs.route import Route
from kbr_filter.filters.beliefs.samples import SampleModel, Transfer
from kbr_filter.sensors.kernel import Readings, SensorKernel

# Hypotheses kept, and samples drawn per step: while searching, and once the leader has settled.
SEARCHING, SETTLED = (16, 6), (2, 1)
SETTLING_STEPS = 40
# The running share of gated observations above which the search opens again.
GATED_LIMIT = 0.45
# A sensor's own search goes on for this many steps more than it needs to try every place. It
# opens again when the leader's novelty passes this share of the sensor's limit.
CONFIRMING_STEPS, DOUBTFUL_SHARE = 4, 0.5
KEPT_IN_SEARCH = 8
# Until the leader has settled, a proposal's handicap follows at this rate how well it fits.
TRUST_RATE = 0.2


@dataclass(frozen=True)
class TrackerModel(Route):
    """`radii` are a new hypothesis's standard deviations.

    There is no `transfer` if every sensor has a search of its own.
    """

    transfer: Transfer | None
    radii: Array

    def __post_init__(self) -> None:
        super().__post_init__()
        require_shape("the hypotheses' radii", self.radii, self.space.tangent_dim)
        if self.transfer:
            require_shape("the transfer matrix", self.transfer.targets, len(self.states), None)

    @cached_property
    def samples(self) -> SampleModel | None:
        if self.transfer is None:
            return None
        return SampleModel(self.motion, self.states, self.velocities, self.transfer)

    def belief(self, kernels: Sequence[SensorKernel]) -> "TrackerBelief":
        return TrackerBelief(self, kernels)


class TrackerBelief(Belief):
    _move: tuple[float, Array | None]
    _readings: Readings | None
    _moments: Moments | None

    def __init__(self, model: TrackerModel, kernels: Sequence[SensorKernel]) -> None:
        self._model, self._kernels = model, kernels
        self._searching = [at for at, kernel in enumerate(kernels) if kernel.search_turns]
        self._limits = [kernel.novelty_limit or 1.0 for kernel in kernels]
        self._sweep_steps = CONFIRMING_STEPS + max(kernel.search_turns for kernel in kernels)
        self._is_boundless = not all(kernel.is_bounded for kernel in kernels)
        self._steps = Hypotheses(model.motion, kernels, model.radii)
        self._samples = model.samples.belief(kernels) if model.samples else None
        self.reset(None)

    def reset(self, prior: Moments | None) -> None:
        if self._samples:
            self._samples.reset(prior)
        bank = self._steps.none
        if prior is not None:
            bank = self._steps.single(*prior)._replace(ages=np.full(1, float(SETTLING_STEPS)))
        self._gated, self._is_doubtful, self._searches = 0.0, False, 0
        self._trust = float(prior is not None)
        self._bank, self._move, self._readings, self._moments = bank, (0.0, None), None, None

    def predict(self, dt: float, increment: Array | None) -> None:
        if self._samples:
            self._samples.predict(dt, increment)
        self._bank = self._steps.predict(self._bank, dt, increment)
        self._move, self._readings, self._moments = (dt, increment), None, None

    def update(self, readings: Readings) -> Verdict:
        if self._samples:
            self._samples.update(readings)
        if searching := [at for at in self._searching if readings[at] is not None]:
            bank, verdict = self._update_by_search(readings, searching)
        else:
            bank, verdict = self._update_by_samples(readings)
        self._bank, self._readings, self._moments = bank, readings, None
        return verdict

    def moments(self) -> Moments:
        if self._moments is None:
            if len(self._bank.ages):
                self._moments = self._steps.moments(self._bank)
            else:
                self._moments = self._samples.moments() if self._samples else self._model.anywhere
        return self._moments

    def remoteness(self) -> float:
        states = self._bank.states
        if self._is_boundless or not len(states):
            return 0.0
        return min([each.remoteness(states[0]) for each in self._kernels])

    def particles(self) -> tuple[Array, Array] | None:
        bank = self._bank
        if len(bank.ages) and np.exp(bank.log_weights[1:]).sum() < 0.05:
            return None
        if self._searching and len(bank.ages):
            return bank.states, np.exp(bank.log_weights)
        states = self._model.states
        return self._samples.particles() if self._samples else (states, np.ones(len(states)))

    def fork(self) -> "TrackerBelief":
        twin = copy.copy(self)
        twin._samples = copy.copy(self._samples)
        return twin

    def record(self) -> TrackRecord:
        return TrackRecord(self._bank, *self._move, self._readings)

    def smooth(self, records: list[TrackRecord]) -> list[Moments]:
        return [each or self._model.anywhere for each in smooth_tracks(self._steps, records)]

    def _update_by_search(self, readings: Readings, searching: list[int]) -> tuple[Bank, Verdict]:
        bank = self._bank
        age = bank.ages.item(0) if len(bank.ages) else 0.0
        if self._is_doubtful or age < self._sweep_steps:
            weight = -HANDICAP * max(self._trust, min(age / SETTLING_STEPS, 1.0))
            bank = take(bank, np.arange(min(len(bank.ages), KEPT_IN_SEARCH)))
            for at in searching:
                states = self._kernels[at].propose(readings[at], self._searches)
                bank = self._steps.admit(bank, self._steps.start(states, weight), SEARCHING[0])
            self._searches += 1
        bank, verdict = self._steps.update(bank, readings)
        novelty = min([verdict.novelty[at] / self._limits[at] for at in searching])
        self._is_doubtful = novelty > DOUBTFUL_SHARE
        fit = max(2 - 2 * novelty, 0.0) if self._is_doubtful else 1.0
        self._trust += TRUST_RATE * (fit - self._trust)
        return bank, verdict

    def _update_by_samples(self, readings: Readings) -> tuple[Bank, Verdict]:
        bank = self._bank
        if not len(bank.ages):
            return self._steps.update(self._with_samples(bank, 0.0), readings)
        bank, verdict = self._steps.update(bank, readings)
        self._gated += 0.2 * (1 - verdict.accepted - self._gated)
        if self._searching and not self._is_doubtful and self._searches:
            # The other sensor has the place, and is only between two readings.
            return bank, verdict
        return self._with_samples(bank, bank.ages.item(0)), verdict

    def _with_samples(self, bank: Bank, age: float) -> Bank:
        model, samples = self._model, self._samples
        if samples is None:
            raise KbrError("the model is damaged (it has no transfer); copy or train it again")
        is_settled = age >= SETTLING_STEPS and self._gated < GATED_LIMIT
        capacity, draws = SETTLED if is_settled else SEARCHING
        count = draws if len(bank.ages) else capacity
        rows = draw(samples.rows, samples.masses, count, samples.phase)
        weight = -HANDICAP * min(age / SETTLING_STEPS, 1.0)
        states, velocities = model.states.take(rows, 0), model.velocities.take(rows, 0)
        return self._steps.admit(bank, self._steps.start(states, weight, velocities), capacity)

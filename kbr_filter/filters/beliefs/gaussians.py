"""A belief as a few Gaussian hypotheses, which can follow odometry and leave the training path."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.filters.belief import Belief, Moments, Verdict, with_shared_errors
from kbr_filter.filters.beliefs.bank import Bank, take
from kbr_filter.filters.beliefs.gaussian_smoother import smooth_tracks
from kbr_filter.filters.beliefs.hypotheses import Hypotheses, Refiner, TrackRecord
from kbr_filter.filters.beliefs.route import Route
from kbr_filter.filters.beliefs.samples import SampleBelief, Sampling
from kbr_filter.filters.navigation.aided import Aided, needs_aiding
from kbr_filter.filters.paper.factorised import Factorised, LinearisedPairs
from kbr_filter.filters.paper.pairs import DrawnPairs, Rule
from kbr_filter.filters.search import ALIVE, ENTRY_PENALTY, SAME_PLACE, TIED, Search
from kbr_filter.motion.inertial import Imu
from kbr_filter.sensors.answers import Readings
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.sensors.sample_kernel import sample_kernels

# Hypotheses kept, and those drawn from the guide in a step: while searching, and once settled.
SEARCHING, SETTLED = (16, 6), (2, 1)
# Those that stay when a sensor's own search brings new ones.
KEPT_IN_SEARCH = 8
# A rival of fewer steps keeps the search open.
YOUNG = 3
# How quickly the running share of gated observations follows them. It serves as their novelty.
GATED_RATE = 0.2
# The guide rules out a place from this squared Mahalanobis distance on.
RULED_OUT = 25.0


@dataclass(frozen=True)
class GaussianModel(Route):
    """`radii` are a new hypothesis's standard deviations.

    The `guide` proposes them, from the first kernel, unless every sensor has a search of its own.
    With a `rule`, that updates each hypothesis, on pairs that are drawn near it. An `imu` moves
    them, where it is heard.
    """

    guide: Sampling | None
    radii: Array
    rule: Rule | None = None
    imu: Imu | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_shape("the hypotheses' radii", self.radii, self.space.tangent_dim)
        if self.guide:
            self.guide.require_route(self)

    def belief(self, kernels: Sequence[SensorKernel]) -> "GaussianBelief":
        return GaussianBelief(self, kernels)

    def refiner(self, kernel: SensorKernel) -> Refiner:
        if self.rule is None or kernel.is_direct:
            return kernel.refine
        if self.rule.errors is None:
            return DrawnPairs(kernel, self.space, self.rule).refine
        return LinearisedPairs(kernel, Factorised(self.rule)).refine


class GaussianBelief(Belief):
    _move: tuple[float, Array | None]
    _readings: Readings | None
    _moments: Moments | None

    def __init__(self, model: GaussianModel, kernels: Sequence[SensorKernel]) -> None:
        self._model, self._kernels = model, kernels
        guide = SampleBelief(model, model.guide, kernels[:1]) if model.guide else None
        self._search = Search(model.space, kernels, guide)
        self._limits = [kernel.novelty_limit or 1.0 for kernel in kernels]
        self._bounded = sample_kernels(kernels) if all(each.is_bounded for each in kernels) else []
        refiners = [model.refiner(each) for each in kernels]
        is_aided = needs_aiding(model.imu, kernels)
        motion = Aided(model.motion, model.imu, kernels) if is_aided else model.motion
        self._steps = Hypotheses(motion, refiners, model.radii, self._search.is_decisive)
        self.reset(None)

    def reset(self, prior: Moments | None) -> None:
        self._search.reset(prior)
        self._bank = (
            self._steps.none
            if prior is None
            else self._steps.single(*prior)._replace(ages=np.full(1, np.inf))
        )
        self._gated, self._move, self._readings, self._moments = 0.0, (0.0, None), None, None
        self._novelty = 0.0

    def predict(self, dt: float, increment: Array | None) -> None:
        self._search.predict(dt, increment)
        self._bank = self._steps.predict(self._bank, dt, increment)
        self._move, self._readings, self._moments = (dt, increment), None, None

    def update(self, readings: Readings) -> Verdict:
        if guide := self._search.guide:
            guide.update(readings)
        if seekers := [at for at in self._search.seekers if readings[at] is not None]:
            self._bank, verdict = self._update_by_search(readings, seekers)
        elif readings[0] is None:
            # Only sensors that measure the state were heard, and those start no track.
            silence = [math.nan] * len(readings)
            verdict = Verdict(silence, silence, False)
            if len(self._bank.ages):
                self._bank, verdict = self._steps.update(self._bank, readings, self._search)
        else:
            self._bank, verdict = self._update_by_guide(readings)
        self._readings, self._moments = readings, None
        if readings[-1] is not None:
            self._novelty = verdict.novelty[-1]
        return verdict

    def moments(self) -> Moments:
        if self._moments is None:
            if len(self._bank.ages):
                self._moments = with_shared_errors(
                    self._steps.moments(self._bank), self._kernels, self._novelty
                )
            else:
                guide = self._search.guide
                self._moments = guide.moments() if guide else self._model.anywhere
        return self._moments

    def velocity(self) -> Moments | None:
        if not (self._model.imu and len(self._bank.ages)):
            return None
        return self._bank.hidden[0, :6], self._bank.covariances[0, 6:12, 6:12]

    def remoteness(self) -> float:
        states = self._bank.states
        if not (self._bounded and len(states)):
            return 0.0
        return min([each.remoteness(states[0]) for each in self._bounded])

    def particles(self) -> tuple[Array, Array] | None:
        bank, guide, states = self._bank, self._search.guide, self._model.states
        if len(bank.ages) and np.exp(bank.log_weights[1:]).sum() < 0.05:
            return None
        if self._search.is_decisive and len(bank.ages):
            return bank.states, np.exp(bank.log_weights)
        return guide.particles() if guide else (states, np.ones(len(states)))

    def fork(self) -> "GaussianBelief":
        twin = copy.copy(self)
        twin._search = self._search.fork()
        return twin

    def record(self) -> TrackRecord:
        return TrackRecord(self._bank, *self._move, self._readings, self._novelty)

    def smooth(self, records: list[TrackRecord]) -> list[Moments]:
        smoothed = smooth_tracks(self._steps, Search(self._model.space, self._kernels), records)
        return [
            with_shared_errors(own, self._kernels, each.novelty) if own else self._model.anywhere
            for own, each in zip(smoothed, records, strict=True)
        ]

    def _update_by_search(self, readings: Readings, seekers: list[int]) -> tuple[Bank, Verdict]:
        before, search, steps = self._bank, self._search, self._steps
        search.allow_for_a_lift(readings)
        if search.is_open:
            before = self._with_sought(readings)
        way = 0.0
        if len(before.ages) > 1 or search.unproven_way > 0:
            velocity = steps.motion.velocity(before.hidden[0])
            way = math.hypot(*velocity / steps.radii) * self._move[0]
            search.unproven_way -= way
        bank, verdict = steps.update(before, readings, search, way)
        has_changed = bank.ages.item(0) != before.ages.item(0) + 1 and bool(
            search.are_apart(bank.states[:1], before.states[0])
        )
        if has_changed and not search.was_carried(readings, before.states[0]):
            verdict = verdict._replace(left=steps.moments(take(before, np.arange(1))))
        novelty, entry_penalty = (
            min([verdict.novelty[at] / self._limits[at] for at in seekers]),
            search.entry_penalty,
        )
        # Rivals stay in the bank and keep what they win, so a deficit must not count twice.
        search.observe(math.inf, novelty, bank.ages.item(0))
        if search.is_settled and not has_changed:
            return bank, verdict
        apart = search.are_apart(bank.states, bank.states[0])
        # A newcomer that fits as well as a track that is not settled may have done so all along.
        # One that fits better goes ahead of the old rivals, which would else crowd it out.
        gains = bank.log_weights + entry_penalty
        is_tied = apart & (bank.ages == 1) & (gains > -1e-9)
        lifted = np.where(is_tied, np.minimum(gains - TIED, 0.0), -np.inf)
        weights = np.maximum(bank.log_weights, lifted)
        ages = bank.ages[apart & (weights > -ALIVE)]
        # So many rivals may have crowded out another.
        is_open = has_changed or len(ages) > KEPT_IN_SEARCH // 2 or (ages < YOUNG).any()
        lead = search.note_rivals(len(ages) > 0, is_open)
        search.follow(readings, bank.states[0], before.states[0] if has_changed else None, novelty)
        leads = [lead if at in seekers else own for at, own in enumerate(verdict.lead)]
        verdict = verdict._replace(lead=leads)
        order = 1 + np.lexsort((bank.ages[1:], -weights[1:]))
        return take(bank._replace(log_weights=weights), np.r_[0, order]), verdict

    def _with_sought(self, readings: Readings) -> Bank:
        bank, steps = self._bank, self._steps
        kept = np.arange(min(len(bank.ages), KEPT_IN_SEARCH))
        alive = kept[bank.log_weights[kept] > -ALIVE]
        states, leads = self._search.proposals(readings, bank.states[alive])
        if leads is None:
            return steps.admit(take(bank, kept), self._newcomers(states), SEARCHING[0])
        # A rival that is out by one bad match must not bar a place that ties all along the trail.
        kept = alive if (leads > -TIED).any() else kept
        tried = steps.start(states, leads)._replace(ages=np.ones(len(leads)))
        return steps.admit(take(bank, kept), tried, SEARCHING[0])

    def _newcomers(self, states: Array) -> Bank:
        """The sensors' proposals. One that the guide rules out is far behind, and no newcomer."""
        search, space = self._search, self._model.space
        rivals = self._steps.start(states, -search.entry_penalty)
        if search.guide is None or not len(self._bank.ages):
            return rivals
        (mean, covariance), radii = search.guide.moments(), self._steps.radii
        offsets = space.minus(rivals.states, mean)
        spread = covariance + np.diag((SAME_PLACE * radii) ** 2)
        is_out = (offsets * np.linalg.solve(spread, offsets.T).T).sum(axis=1) > RULED_OUT
        weights = np.where(is_out, -ENTRY_PENALTY, rivals.log_weights)
        return rivals._replace(log_weights=weights, ages=is_out.astype(float))

    def _update_by_guide(self, readings: Readings) -> tuple[Bank, Verdict]:
        """The guide has seen these readings, so its rivals join after them."""
        search, is_first = self._search, not len(self._bank.ages)
        bank = self._with_rivals(self._bank) if is_first else self._bank
        bank, verdict = self._steps.update(bank, readings, search)
        if search.is_decisive and not search.is_open:
            # The other sensor has the place, and is only between two readings.
            return bank, verdict
        self._gated += GATED_RATE * (1 - verdict.accepted - self._gated)
        # One weak reading's lead is mostly noise, so a track earns its place by lasting.
        search.observe(math.inf, self._gated, bank.ages.item(0))
        return bank if is_first else self._with_rivals(bank), verdict

    def _with_rivals(self, bank: Bank) -> Bank:
        if (guide := (search := self._search).guide) is None:
            raise KbrError("the model is damaged (it has no transfer); copy or train it again")
        capacity, count = SEARCHING if search.is_open else SETTLED
        states, velocities = guide.draw(count if len(bank.ages) else capacity)
        rivals = self._steps.start(states, -search.entry_penalty, velocities)
        return self._steps.admit(bank, rivals, capacity)

"""A belief as weights on the training samples, which may have many modes but stays on their path.

It keeps an active set, whose size does not depend on the length of the training log.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.filters.belief import Belief, Moments, Verdict
from kbr_filter.filters.beliefs import sample_loops as loops
from kbr_filter.filters.beliefs.particle_loops import draw
from kbr_filter.filters.beliefs.route import MAX_ACTIVE, Route
from kbr_filter.filters.beliefs.transitions import Leg, Matrix, Passes, Transfer
from kbr_filter.filters.paper.pairs import Rule
from kbr_filter.filters.search import Search, sought_lead
from kbr_filter.geometry import manifold
from kbr_filter.sensors.answers import Comparison, Readings
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.sensors.sample_kernel import sample_kernels

# The prior's floor, from which a lost filter recovers, and the blind rivals that stand for it.
FLOOR, BLIND_RIVALS = 1e-4, 96
FIRST_SAMPLES = 50_000
# After this many periods without an observation, the belief is as good as unknown.
LONGEST_COAST = 200
# After a misfit, the pace goes this share of the way back to the teacher's.
MISFIT_RATE = 0.15
GOLDEN = (5**0.5 - 1) / 2
PERIOD, NO_LEG = Leg(1.0), Leg()


@dataclass(frozen=True)
class Sampling:
    """The belief keeps about `active` samples, and `blur` (d,) is added to its variances.

    The update is the weighted rule with this `ridge`, where 0 stands for an infinite one.
    """

    transition: Transfer | Passes
    active: int
    ridge: float
    blur: Array | None = None

    def __post_init__(self) -> None:
        if not 2 <= self.active <= MAX_ACTIVE:
            raise KbrError(f"a model needs 2 to {MAX_ACTIVE} active samples")

    def require_route(self, route: Route) -> None:
        if self.transition.count != len(route.states):
            raise KbrError("the transfer matrix does not fit the samples")
        if self.blur is not None:
            require_shape("the samples' blur", self.blur, route.space.tangent_dim)


@dataclass(frozen=True)
class SampleModel(Route):
    """A `rule` takes the place of the sampling's own."""

    sampling: Sampling
    rule: Rule | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.sampling.require_route(self)

    def belief(self, kernels: Sequence[SensorKernel]) -> "SampleBelief":
        return SampleBelief(self, self.sampling, kernels, self.rule)


class Weights(NamedTuple):
    """`masses` on the samples `rows`. `steps` (n, d) lead from each one's state to the robot's."""

    rows: Array
    masses: Array
    steps: Array | None = None


class _Record(NamedTuple):
    """A step's weights, the legs that led to them from the step before, and the leg since."""

    held: Weights
    legs: tuple[Leg, ...] | None
    owed: Leg


def pull_back(earlier: Weights, matrix: Matrix, later: Weights, floor: float) -> Weights:
    """One backward step of smoothing: w(i) = α(i) Σⱼ A(i, j) w⁺(j) / μ(j).

    α are the `earlier` masses, A is the `matrix`, and μ = αA + `floor`, whose mass goes back as α.
    """
    lines, targets, shares = matrix
    targets, flows = targets[lines], earlier.masses[:, None] * shares[lines]
    reached, slots = np.unique(np.concatenate([later.rows, targets.ravel()]), return_inverse=True)
    ends = slots[len(later.rows) :].reshape(flows.shape)
    predicted = np.bincount(ends.ravel(), flows.ravel(), len(reached))
    wanted = np.bincount(slots[: len(later.rows)], later.masses, len(reached))
    pulled = (flows * (wanted / (predicted + floor))[ends]).sum(axis=1)
    return earlier._replace(masses=pulled + max(1 - pulled.sum(), 0.0) * earlier.masses)


class SampleBelief(Belief):
    """It holds weights, and owes them the leg that they have not yet been moved by."""

    def __init__(
        self,
        route: Route,
        sampling: Sampling,
        kernels: Sequence[SensorKernel],
        rule: Rule | None = None,
    ) -> None:
        self._route, self._sampling, self._transition = route, sampling, sampling.transition
        self._kernels, self._rule = (
            [each.for_one_filter() for each in sample_kernels(kernels)],
            rule,
        )
        self._search = Search(route.space, kernels)
        self._sums = np.zeros(len(route.states))
        self.reset(None)

    def reset(self, prior: Moments | None) -> None:
        self._phase, self._prior = 0.5, prior
        self._held = self._everywhere if prior is None else self._near(*prior)
        self._owed = NO_LEG
        # Those since the last prediction began; None once the past says nothing of the present.
        self._legs: tuple[Leg, ...] | None = None
        self._novelty = [math.nan] * len(self._kernels)

    def predict(self, dt: float, increment: Array | None) -> None:
        transition, (rows, masses, _) = self._transition, self._held
        periods, metres = transition.extended(self._owed, dt, increment, rows, masses)
        count = int(min(periods + 0.5, LONGEST_COAST + 1)) if transition.is_stepwise else 0
        if dt:
            self._prior = None
        if count > LONGEST_COAST:
            self._held, self._legs, self._owed = self._everywhere, None, NO_LEG
            return
        self._legs, self._owed = (PERIOD,) * count, Leg(periods - count, metres, self._owed.pace)
        for _ in range(count):
            self._held = self._pushed(self._held, PERIOD, self._next_phase())

    def update(self, readings: Readings) -> Verdict:
        if not self._search.is_decisive:
            return self._update_blindly(readings[0])
        fresh, lead, accepted = [], [math.nan] * len(self._kernels), True
        for at, kernel in enumerate(self._kernels):
            if readings[at] is None:
                continue
            if (patience := kernel.unchanged_for(readings[at])) is None:
                fresh.append(at)
            else:
                periods = min(max(self._owed.periods, -patience), patience)
                self._owed = self._owed._replace(periods=periods)
        if fresh:
            lead, accepted = self._condition(readings, fresh)
        heard = zip(self._novelty, readings, strict=False)
        return Verdict([math.nan if each is None else own for own, each in heard], lead, accepted)

    def moments(self) -> Moments:
        return self._prior or self._moments_of(self._held, self._owed)

    def particles(self) -> tuple[Array, Array]:
        weights = self._ahead(self._held, self._owed)
        return self._states_of(weights), weights.masses

    def draw(self, count: int) -> tuple[Array, Array]:
        """So many states and their velocities, for a belief that this one guides."""
        rows, masses, steps = self._ahead(self._held, self._owed)
        drawn = draw(masses, count, 1 - self._phase)
        chosen = Weights(rows[drawn], masses, None if steps is None else steps[drawn])
        return self._states_of(chosen), self._route.velocities.take(chosen.rows, 0)

    def record(self) -> _Record:
        return _Record(self._held, self._legs, self._owed)

    def smooth(self, records: list[_Record]) -> list[Moments]:
        """Forward-backward smoothing on the active sets that the filter kept."""
        later = records[-1]
        smoothed = [self._moments_of(later.held, later.owed)]
        for record in reversed(records[:-1]):
            later = record._replace(held=self._smoothed(record.held, later))
            smoothed.append(self._moments_of(later.held, later.owed))
        return smoothed[::-1]

    def _smoothed(self, held: Weights, later: _Record) -> Weights:
        if later.legs is None:
            return held
        path, weights = [held], later.held
        for leg in later.legs[:-1]:
            path.append(self._pushed(path[-1], leg, self._next_phase()))
        for earlier, leg in reversed(list(zip(path, later.legs, strict=False))):
            matrix = self._transition.matrix(earlier.rows, leg)
            weights = pull_back(earlier, matrix, weights, FLOOR / len(self._sums))
        return weights

    def _pushed(self, weights: Weights, leg: Leg, phase: float) -> Weights:
        lines, targets, shares = self._transition.matrix(weights.rows, leg)
        rows, masses = loops.transfer(
            weights.masses, lines, targets, shares, self._sums, self._sampling.active, phase
        )
        if weights.steps is None:
            return Weights(rows, masses)
        return Weights(rows, masses, np.tile(weights.masses @ weights.steps, (len(rows), 1)))

    def _ahead(self, held: Weights, owed: Leg) -> Weights:
        """The weights now. A part of a period is too little for a stepwise transition."""
        if self._transition.is_stepwise or owed[:2] == NO_LEG[:2] or held is self._everywhere:
            return held
        rows, masses, steps = self._pushed(held, owed, self._phase)
        kept = np.argsort(-masses, kind="stable")[: self._sampling.active]
        steps = None if steps is None else steps[kept]
        return Weights(rows[kept], masses[kept] / masses[kept].sum(), steps)

    def _with_rivals(self, readings: Readings, fresh: list[int]) -> tuple[Array, Array, int]:
        """The rows and the prior to update, and how many at their end are blind rivals."""
        rows, masses, _ = self._ahead(self._held, self._owed)
        count, seekers = len(self._sums), [at for at in self._search.seekers if at in fresh]
        if not seekers:
            return *loops.with_floor(
                rows, masses, count, BLIND_RIVALS, FLOOR, self._phase
            ), BLIND_RIVALS
        listed = [self._kernels[at].shortlist(readings[at]) for at in seekers]
        if self._held is self._everywhere:
            rows, masses = rows[:0], masses[:0]
        every = np.unique(np.concatenate([rows, *listed]))
        prior = np.full(len(every), FLOOR / count)
        prior[np.searchsorted(every, rows)] += masses
        return every, prior / prior.sum(), 0

    def _compared(
        self, readings: Readings, fresh: list[int], rows: Array
    ) -> tuple[dict[int, Comparison], Array | None]:
        """Each sensor against the samples, and the steps that they show."""
        found = {at: self._kernels[at].compare(readings[at], rows) for at in fresh}
        shown = [each.steps for each in found.values() if each and each.steps is not None]
        steps = sum(shown[1:], shown[0]) / len(shown) if shown else None
        if steps is None and self._held.steps is not None:
            steps = np.tile(self._held.masses @ self._held.steps, (len(rows), 1))
        compared = {}
        for at, each in found.items():
            compared[at] = each or self._kernels[at].compare_states(
                readings[at], self._states_of(Weights(rows, rows, steps))
            )
        return compared, steps

    def _update_blindly(self, reading: object) -> Verdict:
        """Only vector sensors cannot search, and they share the first kernel."""
        if reading is None:
            return Verdict((math.nan,), (math.nan,), False)
        phase, (rows, masses, _) = self._next_phase(), self._ahead(self._held, self._owed)
        rows, prior = loops.with_floor(rows, masses, len(self._sums), BLIND_RIVALS, FLOOR, phase)
        kernel = self._kernels[0]
        found = kernel.compare(reading, rows) or kernel.compare_states(
            reading, self._route.states[rows]
        )
        active, masses, surprise, lead, accepted = self._weighed(
            prior, BLIND_RIVALS, found.squares, (found,)
        )
        self._settle(Weights(rows[active], masses))
        return Verdict((found.novelty(active, masses, surprise),), (lead,), accepted)

    def _condition(self, readings: Readings, fresh: list[int]) -> tuple[list[float], bool]:
        """Returns each sensor's lead, and whether the observation passed the gate."""
        self._next_phase()
        rows, prior, blind = self._with_rivals(readings, fresh)
        compared, steps = self._compared(readings, fresh, rows)
        found = list(compared.values())
        squares = sum((each.squares for each in found[1:]), found[0].squares)
        active, masses, surprise, _, accepted = self._weighed(prior, blind, squares, found)
        track = int(active[masses.argmax()] if self._held is self._everywhere else prior.argmax())
        away = self._search.squares_from(self._route.states[rows], track)
        lead, self._novelty = [math.nan] * len(self._kernels), self._novelty.copy()
        for at, each in compared.items():
            self._novelty[at] = novelty = each.novelty(active, masses, surprise)
            lead[at] = sought_lead(
                each.squares / -2, away, self._kernels[at].selection_bias(novelty)
            )
        self._settle(Weights(rows[active], masses, None if steps is None else steps[active]))
        return lead, accepted

    def _weighed(
        self, prior: Array, blind: int, squares: Array, found: Sequence[Comparison]
    ) -> tuple[Array, Array, float, float, bool]:
        """The active samples, their posterior, and what else `loops.select` tells."""
        rule, ridge, is_decisive = self._rule, self._sampling.ridge, self._search.is_decisive
        active, weights, alike, posterior, trust, surprise, lead = loops.select(
            prior,
            squares,
            blind,
            self._sampling.active,
            bool(rule or ridge),
            is_decisive,
            self._phase,
        )
        if rule:
            gram, power = np.prod([each.gram(active) for each in found], axis=0), rule.width**-2
            posterior = rule.weigh(weights / weights.sum(), gram**power, alike**power)
            posterior = loops.mix(posterior, weights, trust)
        elif ridge and (offsets := found[0].offsets) is not None:
            posterior = loops.weighted_rule(offsets, active, weights, alike, ridge, loops.RULE_RANK)
            posterior = loops.mix(posterior, weights, trust)
        return active, posterior, surprise, lead, trust > 0.1

    def _settle(self, posterior: Weights) -> None:
        if isinstance(self._transition, Passes):
            pace = self._owed.pace
            if self._legs is not None and self._held is not self._everywhere:
                ends = (each.rows[each.masses.argmax()] for each in (self._held, posterior))
                self._legs, pace = (
                    (*self._legs, self._owed),
                    self._transition.pace_after(self._owed, *ends),
                )
            # A belief that may turn at will would find a match anywhere.
            is_misfit = not any(each < 1 for each in self._novelty)
            self._owed = Leg(pace=pace + MISFIT_RATE * is_misfit * (1 - pace))
        self._held, self._prior = posterior, None

    def _states_of(self, weights: Weights) -> Array:
        states = self._route.states.take(weights.rows, 0)
        return states if weights.steps is None else self._route.space.plus(states, weights.steps)

    def _moments_of(self, held: Weights, owed: Leg) -> Moments:
        route, blur, space = self._route, self._sampling.blur, self._route.motion.space
        if self._search.is_decisive:
            if held is self._everywhere:
                return route.anywhere
            weights = self._ahead(held, owed)
            centres = np.arange(len(weights.rows))
            mean, covariance = self._search.estimate(
                self._states_of(weights), weights.masses, centres
            )
        else:
            mean, covariance = np.empty(space.dim), np.empty((space.tangent_dim,) * 2)
            manifold.moments(
                route.states, held.rows, held.masses, route.motion.kinds, mean, covariance
            )
            if abs(owed.periods) > 0.02:
                velocity = held.masses.dot(route.velocities.take(held.rows, 0))
                route.motion.advance(mean, velocity, owed.periods * self._transition.period, None)
        return mean, covariance if blur is None else covariance + np.diag(blur)

    def _next_phase(self) -> float:
        # A low-discrepancy sequence: deterministic, and cheaper than a random number.
        self._phase = (self._phase + GOLDEN) % 1
        return self._phase

    @cached_property
    def _everywhere(self) -> Weights:
        count = len(self._route.states)
        rows = np.arange(0, count, -(-count // FIRST_SAMPLES), dtype=np.int64)
        return Weights(rows, np.full(len(rows), 1 / len(rows)))

    def _near(self, mean: Array, covariance: Array) -> Weights:
        offsets = self._route.space.minus(self._route.states, mean)
        squares = (offsets * np.linalg.solve(covariance, offsets.T).T).sum(axis=1)
        # A prior narrower than the samples' spacing is widened to reach a few of them.
        few = min(4, len(squares) - 1)
        width = max(np.partition(squares, few)[few] / 4, 1.0)
        masses = np.exp(-squares / (2 * width))
        rows = np.flatnonzero(masses > 1e-6 * masses.max())
        return Weights(rows, masses[rows] / masses[rows].sum())

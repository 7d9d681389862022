"""The local filter's belief over training samples, which may have many modes.

A sparse transfer matrix predicts, and the importance-weighted rule updates an active set whose
size does not depend on the length of the training log.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kbr_filter.arrays import Array, require_indices, require_shape
from kbr_filter.compiled import manifold
from kbr_filter.errors import KbrError
from kbr_filter.filters.belief import Belief, Moments, Verdict
from kbr_filter.filters.beliefs import sample_loops as weights
from kbr_filter.filters.beliefs.route import Route
from kbr_filter.filters.motion.odometry import periods_travelled
from kbr_filter.sensors.kernel import Readings, SensorKernel

# The prior's floor, from which a lost filter recovers, and the samples that stand for it.
FLOOR = 1e-4
FLOOR_SAMPLES = 96
FIRST_SAMPLES = 50_000
RULE_RANK = 12
# After this many periods without an observation, the belief is as good as unknown.
LONGEST_COAST = 200
MAX_ACTIVE = 100_000
GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Transfer:
    """Sample i moves in one `period` to the samples `targets[i]`, with probabilities `shares[i]`.

    The belief keeps about `active` samples. A `ridge` of 0 stands for an infinite one. With
    `travels`, which are odometry's in a period from each sample, odometry takes the place of time.
    """

    period: float
    targets: Array
    shares: Array
    active: int
    ridge: float
    travels: Array | None = None

    def __post_init__(self) -> None:
        require_shape("the transfer matrix", self.targets, None, None)
        require_shape("the transfer weights", self.shares, *self.targets.shape)
        require_indices("the transfer matrix", self.targets, len(self.targets))
        if self.travels is not None:
            require_shape("the samples' travels", self.travels, len(self.targets))
        if not (self.targets.size and 2 <= self.active <= MAX_ACTIVE and self.period > 0):
            raise KbrError(f"a model needs samples, a period, and 2 to {MAX_ACTIVE} active samples")
        if not (self.shares >= 0).all():
            raise KbrError("the transfer weights must be 0 or more")


@dataclass(frozen=True)
class SampleModel(Route):
    transfer: Transfer

    def __post_init__(self) -> None:
        super().__post_init__()
        require_shape("the transfer matrix", self.transfer.targets, len(self.states), None)

    @cached_property
    def everywhere(self) -> tuple[Array, Array]:
        """Rows and weights of the belief that knows nothing."""
        rows = np.arange(0, len(self.states), -(-len(self.states) // FIRST_SAMPLES), dtype=np.int64)
        return rows, np.full(len(rows), 1 / len(rows))

    def moments(self, rows: Array, masses: Array, ahead: float = 0.0) -> Moments:
        """Moments of weighted samples, the mean moved on by `ahead` periods."""
        space = self.motion.space
        mean, covariance = np.empty(space.dim), np.empty((space.tangent_dim, space.tangent_dim))
        manifold.moments(self.states, rows, masses, self.motion.kinds, mean, covariance)
        if abs(ahead) > 0.02:
            dt = ahead * self.transfer.period
            self.motion.advance(mean, masses @ self.velocities[rows], dt, None)
        return mean, covariance

    def belief(self, kernels: Sequence[SensorKernel]) -> "SampleBelief":
        return SampleBelief(self, kernels)


def pull_back(
    masses: Array, targets: Array, shares: Array, later_rows: Array, later: Array
) -> Array:
    """One backward step of smoothing: w(i) = α(i) Σⱼ A(i, j) w⁺(j) / μ(j).

    α are `masses`, and A's rows `targets` and `shares`. Mass from the floor goes back as α.
    """
    reached, slots = np.unique(np.concatenate([later_rows, targets.ravel()]), return_inverse=True)
    flows = masses[:, None] * shares
    ends = slots[len(later_rows) :].reshape(flows.shape)
    predicted = np.bincount(ends.ravel(), flows.ravel(), len(reached))
    wanted = np.bincount(slots[: len(later_rows)], later, len(reached))
    pulled = (flows * (wanted / np.maximum(predicted, 1e-300))[ends]).sum(axis=1)
    return pulled + max(1 - pulled.sum(), 0.0) * masses


class _Record(NamedTuple):
    rows: Array
    masses: Array
    ahead: float
    moves: int


class SampleBelief(Belief):
    def __init__(self, model: SampleModel, kernels: Sequence[SensorKernel]) -> None:
        self._model, self._kernels, transfer = model, kernels, model.transfer
        self._sums = np.zeros(len(model.states))
        rank = RULE_RANK if transfer.ridge else 0
        self._rule = weights.Rule(transfer.active, FLOOR_SAMPLES, transfer.ridge, rank)
        self.reset(None)

    def reset(self, prior: Moments | None) -> None:
        self.phase = 0.5
        # Time moves in whole periods; this is the remainder.
        self._ahead = 0.0
        self._moves = 0
        self._prior = prior
        self.rows, self.masses = self._model.everywhere if prior is None else self._near(*prior)

    def predict(self, dt: float, increment: Array | None) -> None:
        model = self._model
        periods, travels = dt / model.transfer.period, model.transfer.travels
        if increment is not None and travels is not None:
            periods = periods_travelled(increment, self.masses @ travels[self.rows])
        owed = self._ahead + periods
        moves = int(min(owed + 0.5, LONGEST_COAST + 1))
        self._moves += moves
        if dt > 0:
            self._prior = None
        if moves > LONGEST_COAST:
            (self.rows, self.masses), self._ahead = model.everywhere, 0.0
            return
        self._ahead = owed - moves
        for _ in range(moves):
            self.rows, self.masses = self._transfer(self.rows, self.masses)

    def update(self, readings: Readings) -> Verdict:
        self._prior, phase = None, self._next_phase()
        rows, prior = weights.with_floor(
            self.rows, self.masses, len(self._sums), FLOOR_SAMPLES, FLOOR, phase
        )
        novelty, lead = [math.nan] * len(readings), [math.nan] * len(readings)
        found = readings[0] is not None and self._kernels[0].compare(readings[0], rows)
        if not found:
            return Verdict(novelty, lead, False)
        self.rows, self.masses, surprise, lead[0], accepted = weights.condition(
            rows, prior, found.squares, found.offsets, self._rule, phase
        )
        novelty[0] = surprise / found.channels
        return Verdict(novelty, lead, accepted)

    def moments(self) -> Moments:
        return self._prior or self._model.moments(self.rows, self.masses, self._ahead)

    def particles(self) -> tuple[Array, Array]:
        return self._model.states[self.rows], self.masses

    def record(self) -> _Record:
        return _Record(self.rows, self.masses, self._ahead, self._moves)

    def smooth(self, records: list[_Record]) -> list[Moments]:
        """Forward-backward smoothing on the active sets that the filter kept."""
        later = records[-1]
        smoothed = [self._model.moments(later.rows, later.masses, later.ahead)]
        for record in reversed(records[:-1]):
            later = self._smooth_back(record, later)
            smoothed.append(self._model.moments(later.rows, later.masses, later.ahead))
        return smoothed[::-1]

    def _smooth_back(self, record: _Record, later: _Record) -> _Record:
        periods = later.moves - record.moves
        if periods > LONGEST_COAST:
            return record
        if periods == 0:
            return later._replace(ahead=record.ahead)
        beliefs = [(record.rows, record.masses)]
        for _ in range(periods - 1):
            beliefs.append(self._transfer(*beliefs[-1]))
        rows, masses = later.rows, later.masses
        for earlier_rows, earlier_masses in reversed(beliefs):
            moves = (
                self._model.transfer.targets[earlier_rows],
                self._model.transfer.shares[earlier_rows],
            )
            masses = pull_back(earlier_masses, *moves, rows, masses)
            rows = earlier_rows
        return record._replace(masses=masses)

    def _transfer(self, rows: Array, masses: Array) -> tuple[Array, Array]:
        own = self._model.transfer
        return weights.transfer(
            rows, masses, own.targets, own.shares, self._sums, own.active, self._next_phase()
        )

    def _next_phase(self) -> float:
        # A low-discrepancy sequence: deterministic, and cheaper than a random number.
        self.phase = (self.phase + GOLDEN) % 1
        return self.phase

    def _near(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        offsets = self._model.motion.space.minus(self._model.states, mean)
        squares = (offsets * np.linalg.solve(covariance, offsets.T).T).sum(axis=1)
        # A prior narrower than the samples' spacing is widened to reach a few of them.
        few = min(4, len(squares) - 1)
        width = max(np.partition(squares, few)[few] / 4, 1.0)
        masses = np.exp(-squares / (2 * width))
        rows = np.flatnonzero(masses > 1e-6 * masses.max())
        return rows, masses[rows] / masses[rows].sum()

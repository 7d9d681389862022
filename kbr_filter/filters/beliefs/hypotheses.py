"""The steps of a multi-hypothesis filter, which run forwards and, to smooth, backwards."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.filters.belief import Moments, Verdict
from kbr_filter.filters.beliefs import bank as banks
from kbr_filter.filters.beliefs.bank import Bank
from kbr_filter.filters.navigation.aided import Aided
from kbr_filter.filters.navigation.loops import LOG_LIKELIHOOD
from kbr_filter.filters.search import Search
from kbr_filter.motion.interface import Gaussians, MotionModel
from kbr_filter.sensors.answers import Evidence, Readings

# A kernel's `refine`, or what takes its place.
Refiner = Callable[[Any, Array, Array], Evidence]

# For a bank of one: its log weights, and what a step adds to its ages.
_ALONE, _ONE = np.zeros(1), np.ones(1)


class TrackRecord(NamedTuple):
    """A step's bank, the move that led to it, its observation, and the last novelty."""

    bank: Bank
    dt: float
    increment: Array | None
    readings: Readings | None
    novelty: float


class Hypotheses:
    """`radii` are a new hypothesis's standard deviations; two much closer than that are one."""

    def __init__(
        self, motion: MotionModel, refiners: Sequence[Refiner], radii: Array, around_leader: bool
    ) -> None:
        self.motion, self.radii, self._refiners = motion, radii, refiners
        self._around_leader = around_leader
        self._direct = motion.direct if isinstance(motion, Aided) else []
        self._initial = np.diag(np.concatenate([radii**2, motion.hidden_variance]))
        self.none = self.start(np.empty((0, motion.space.dim)))

    def start(
        self, states: Array, log_weight: float | Array = 0.0, velocities: Array | None = None
    ) -> Bank:
        """New hypotheses at states (h, dim)."""
        count = len(states)
        unknown = np.zeros((count, len(self.motion.hidden_variance)))
        return Bank(
            np.full(count, log_weight),
            np.zeros(count),
            states,
            unknown if velocities is None else self.motion.hidden_at(velocities),
            self._initial[None].repeat(count, 0),
        )

    def single(self, mean: Array, covariance: Array, log_weight: float = 0.0) -> Bank:
        bank, d = self.start(np.array([mean]), log_weight), len(covariance)
        bank.covariances[0, :d, :d] = covariance
        return bank

    def admit(self, bank: Bank, proposals: Bank, capacity: int) -> Bank:
        return banks.admit(bank, proposals, capacity, self.motion.kinds, self.radii)

    def predict(self, bank: Bank, dt: float, increment: Array | None) -> Bank:
        self.motion.predict(gaussians := bank.copy_gaussians(), dt, increment)
        return Bank(bank.log_weights, bank.ages, *gaussians)

    def update(
        self, bank: Bank, readings: Readings, search: Search, way: float = 0.0
    ) -> tuple[Bank, Verdict]:
        """The posterior, and how the observation fitted its leader, which came a `way` in radii."""
        kinds, heard, gaussians = self.motion.kinds, {}, bank.copy_gaussians()
        states, _, covariances = gaussians
        aid = self._aid(gaussians, readings) if self._direct else None
        if aid is not None:
            readings = tuple(
                None if at in self._direct else each for at, each in enumerate(readings)
            )
        # The vector sensors come last, to be linearised where the others have put the state.
        for at in range(len(readings) - 1, -1, -1):
            if readings[at] is not None:
                heard[at] = each = self._refiners[at](readings[at], states, covariances)
                banks.condition(gaussians, each.accepted, each.gradient, each.information, kinds)
                if at:
                    search.note_fit(at, each.log_likelihood.item(0))
        novelty, lead, accepted = (
            [math.nan] * len(readings),
            [math.nan] * len(readings),
            aid is not None,
        )
        if len(bank.ages) == 1:
            bank, leader = Bank(_ALONE, bank.ages + _ONE, *gaussians), 0
            for at in heard:
                lead[at] = math.inf
        else:
            bank = Bank(bank.log_weights, bank.ages, *gaussians)
            total: Any = 0.0 if aid is None else aid
            for at, each in heard.items():
                fits = search.forgiving(at, each.log_likelihood, way) if at else each.log_likelihood
                lead[at] = banks.lead(states, bank.log_weights, fits, kinds, self.radii)
                total = total + fits
            bank, leader = banks.reweigh(bank, total, search.stakes.loss, kinds, self.radii)
        for at, each in heard.items():
            novelty[at] = each.novelty.item(leader)
            accepted |= each.accepted.item(leader)
        return bank, Verdict(novelty, lead, accepted)

    def _aid(self, gaussians: Gaussians, readings: Readings) -> Array | None:
        """The direct sensors' log likelihood. It has little say in a search."""
        assert isinstance(self.motion, Aided)
        heard = [at for at in self._direct if readings[at] is not None]
        fits = [self.motion.update(gaussians, at, readings[at])[:, LOG_LIKELIHOOD] for at in heard]
        return np.clip(sum(fits) - sum(each[0] for each in fits), -1, 1) if fits else None

    def moments(self, bank: Bank) -> Moments:
        if len(bank.ages) == 1:
            d = len(self.radii)
            return bank.states[0], bank.covariances[0, :d, :d]
        return banks.summarise(
            bank.states, bank.log_weights, bank.covariances, self.motion.kinds, self._around_leader
        )

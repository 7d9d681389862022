"""A belief that needs no place that training visited: a Gaussian for each heading that may hold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.filters.belief import Belief, Moments, Verdict
from kbr_filter.filters.beliefs.bank import Bank, summarise, take
from kbr_filter.filters.navigation.aided import Aided
from kbr_filter.filters.navigation.loops import GATE, LOG_LIKELIHOOD, MEAN, WORST
from kbr_filter.filters.navigation.smoother import Record, smoothed
from kbr_filter.motion.inertial import Inertial
from kbr_filter.motion.strapdown import SLIDES
from kbr_filter.sensors.answers import Readings
from kbr_filter.sensors.state_kernel import StateKernel

# From nothing: so many headings, and the deviations of the position and of the tilt. An IMU's
# first step levels the robot to within the last.
HEADINGS, ANYWHERE, ANY_TILT, LEVELLED = 8, 1e3, 0.5, 0.2
# A hypothesis is dropped this far behind the leader, in log weight. After a conflict, fresh ones
# start so far behind the track that was.
HOPELESS, FRESH = 20.0, 5.0
# Positions alone do not tell the front from the back, so a step backwards costs this much.
BACKWARDS = 0.2
# A track loses what the square of its slip has beyond this, each second.
STRAINED = 16.0
# Sensors that are left out for so many seconds and readings are right, and the filter is wrong.
PATIENCE, PATIENCE_READINGS = 5.0, 3
# The novelty of a reading that is left out.
OUTLIER = 2.5
# A sensor's errors are scaled up at this rate while their squares are above `Trust.square`.
# Beyond the most scale, it is the filter that is wrong.
ADAPTING, MOST_EXCESS, MOST_SCALE = 0.03, 8.0, 30.0


@dataclass(frozen=True)
class Trust:
    """How far the sensors' models are believed.

    Their errors may have this mean `square`. With a `slack`, so many times the error that the last
    fix stated is tolerated. `wheels` are the log odds that a vehicle which may slide does not.
    """

    square: float = 3.0
    slack: float = 0.0
    wheels: float = 8.0


class _Conflict(NamedTuple):
    """Since a reading was last accepted."""

    seconds: float = 0.0
    readings: int = 0


class NavigationBelief(Belief):
    """It starts around the state `centre`. If the vehicle `may_slide`, each track has a twin."""

    def __init__(
        self,
        aided: Aided,
        kernels: Sequence[StateKernel],
        centre: Array,
        may_slide: bool,
        trust: Trust,
    ) -> None:
        self._aided, self._kernels, self._centre = aided, kernels, centre
        self._may_slide, self._trust, self._d = may_slide, trust, aided.space.tangent_dim
        self._inertial = aided.motion if isinstance(aided.motion, Inertial) else None
        self._places, self._turns = ([*own[own >= 0]] for own in aided.axes.reshape(2, 3))
        gravity = aided.motion.gravity
        self._up = -gravity / np.linalg.norm(gravity) if len(gravity) else np.array([0.0, 0.0, 1.0])
        self.heading_axis = int(aided.axes[3 + np.abs(self._up).argmax()]) if self._turns else None
        self._variance = np.r_[np.zeros(self._d), aided.hidden_variance]
        self.reset(None)

    def reset(self, prior: Moments | None) -> None:
        self._names, self._is_level, self._is_placed = 0, True, prior is not None
        self._bank = self._fresh(self._centre) if prior is None else self._around(*prior)
        self._move: tuple[float, Array | None] = 0.0, None
        self._of_places, self._of_all, self._moments = _Conflict(), _Conflict(), prior
        self.tolerated, self._scales = 0.0, (1.0,) * len(self._kernels)

    def predict(self, dt: float, increment: Array | None) -> None:
        if not self._is_level:
            self._level(increment)
        bank = self._bank
        fits = self._aided.moved(gaussians := bank.copy_gaussians(), dt, increment)
        if (
            fits is not None
            and self._may_slide
            and (strain := GATE * fits[:, WORST] - STRAINED).max() > 0
        ):
            weights = bank.log_weights - np.maximum(strain, 0) * min(dt, 1.0)
            bank = bank._replace(log_weights=weights - weights.max())
        self._bank, self._move, self._moments = Bank(*bank[:2], *gaussians), (dt, increment), None
        self._of_places = _Conflict(self._of_places.seconds + dt, self._of_places.readings)
        self._of_all = _Conflict(self._of_all.seconds + dt, self._of_all.readings)

    def update(self, readings: Readings) -> Verdict:
        heard = [at for at in self._aided.direct if readings[at] is not None]
        placing = [at for at in heard if self._kernels[at].locates]
        if placing and (
            not self._is_placed
            or _is_over(self._of_places)
            or min([self._scales[at] for at in placing]) > MOST_SCALE
        ):
            self._start_over(self._kernels[placing[0]], [readings[at] for at in placing])
        elif _is_over(self._of_all):
            self._bank, self._of_all = self._forgetting(range(self._d, 2 * self._d)), _Conflict()
        gaussians = self._bank.copy_gaussians()
        fits = [
            self._aided.update(
                gaussians, at, self._kernels[at].widened(readings[at], self._scales[at])
            )
            for at in heard
        ]
        self._bank, self._moments, leader = Bank(*self._bank[:2], *gaussians), None, 0
        if len(self._bank.ages) > 1:
            leader = self._reweigh(sum(fits[1:], fits[0])[:, LOG_LIKELIHOOD])
        novelty, accepted = [math.nan] * len(readings), set()
        for at, own in zip(heard, fits, strict=True):
            kernel = self._kernels[at]
            # A vector's channels err each by itself, and a position's together.
            misfit = (
                own.item(leader, WORST) if kernel.roles else min(2 * own.item(leader, MEAN), 1.0)
            )
            novelty[at] = OUTLIER * misfit
            if misfit < 1:
                accepted.add(at)
                self._adapt(at, GATE * own.item(leader, MEAN))
        if placing:
            self._of_places = _after(self._of_places, not accepted.isdisjoint(placing))
            if self._trust.slack:
                self.tolerated = self._trust.slack * self._kernels[placing[0]].expected_error(
                    readings[placing[0]]
                )
        self._of_all = _after(self._of_all, bool(accepted))
        return Verdict(novelty, [math.inf] * len(readings), bool(accepted))

    def moments(self) -> Moments:
        if self._moments is None:
            bank, d = self._bank, self._d
            if len(bank.ages) == 1:
                self._moments = bank.states[0], bank.covariances[0, :d, :d]
            else:
                own = bank.states, bank.log_weights, bank.covariances
                self._moments = summarise(*own, self._aided.kinds, False)
        return self._moments

    def velocity(self) -> Moments:
        own = slice(self._d, 2 * self._d)
        return self._bank.hidden[0, : self._d], self._bank.covariances[0, own, own]

    def record(self) -> Record:
        return Record(self._bank, *self._move)

    def smooth(self, records: list[Record]) -> list[Moments]:
        return smoothed(self._aided, records)

    def _adapt(self, kernel: int, square: float) -> None:
        """A sensor errs by more than its model says if its innovations or its slow errors do."""
        slow = self._bank.hidden[0, self._aided.slow(kernel)]
        excess = min(max(square, float(slow @ slow) / len(slow)), MOST_EXCESS) - self._trust.square
        if excess > 0 or self._scales[kernel] > 1:
            scale = max(self._scales[kernel] * (1 + ADAPTING * excess), 1.0)
            self._scales = (*self._scales[:kernel], scale, *self._scales[kernel + 1 :])

    def _named(self, bank: Bank) -> Bank:
        """As new tracks, which owe nothing to the steps before."""
        self._names += len(bank.ages)
        return bank._replace(ages=self._names - np.arange(len(bank.ages), dtype=float))

    def _around(self, states: Array, covariance: Array) -> Bank:
        states = np.repeat(np.atleast_2d(states), 1 + self._may_slide, axis=0)
        whole, hidden = (
            np.diag(self._variance),
            np.zeros((len(states), len(self._variance) - self._d)),
        )
        whole[: self._d, : self._d] = covariance
        zeros, weights = np.zeros((2, len(states)))
        if self._may_slide:
            # The likelier kind comes first.
            hidden[int(self._trust.wheels > 0) :: 2, SLIDES], weights[1::2] = (
                1.0,
                -abs(self._trust.wheels),
            )
        return self._named(
            Bank(weights, zeros, states, hidden, np.tile(whole, (len(states), 1, 1)))
        )

    def _fresh(self, state: Array) -> Bank:
        """Anywhere around that state, with any heading."""
        covariance, up = np.zeros((self._d, self._d)), self._up[3 - len(self._turns) :]
        steps = np.zeros((HEADINGS if self._turns else 1, self._d))
        steps[:, self._turns] = np.outer(np.arange(len(steps)) * 2 * np.pi / HEADINGS, up)
        covariance[self._places, self._places] = ANYWHERE**2
        covariance[np.ix_(self._turns, self._turns)] = self._tilted(ANY_TILT)
        self._is_level = self._inertial is None
        return self._around(self._aided.space.plus(state, steps), covariance)

    def _tilted(self, tilt: float) -> Array:
        up = self._up[3 - len(self._turns) :]
        return tilt**2 * np.eye(len(up)) + ((np.pi / HEADINGS) ** 2 - tilt**2) * np.outer(up, up)

    def _level(self, increment: Array | None) -> None:
        """Of the tracks whose tilt no sensor has shown."""
        assert self._inertial
        states, hidden, covariances = self._bank.copy_gaussians()
        rows = np.flatnonzero(covariances[:, 3:6, 3:6].trace(axis1=1, axis2=2) > 1.5 * ANY_TILT**2)
        if len(rows):
            if (turned := self._inertial.levelled(states[rows, 3:], increment)) is None:
                return
            states[rows, 3:], covariances[rows, 3:6], covariances[rows, :, 3:6] = turned, 0.0, 0.0
            covariances[rows, 3:6, 3:6] = self._tilted(LEVELLED)
            self._bank = self._named(Bank(*self._bank[:2], states, hidden, covariances))
        self._is_level = True

    def _forgetting(self, axes: Sequence[int]) -> Bank:
        """The leader alone, as a new track that knows nothing along those."""
        bank, axes = take(self._bank, np.zeros(1, int)), list(axes)
        bank.covariances[0, axes], bank.covariances[0, :, axes] = 0.0, 0.0
        bank.covariances[0, axes, axes] = np.where(
            np.isin(axes, self._places), ANYWHERE**2, self._variance[axes]
        )
        return self._named(bank)

    def _start_over(self, kernel: StateKernel, readings: list[Any]) -> None:
        """Where these readings say, however far that is."""
        if self._is_placed:
            old = self._forgetting([*self._places, *range(self._d, 2 * self._d)])
            new = self._fresh(old.states[0])
            new = new._replace(log_weights=new.log_weights - FRESH)
            self._bank = _joined(old, new)
        states = self._bank.states.copy()
        states[:, self._places] = kernel.position_of(readings, states[0, self._places])
        self._bank = self._named(self._bank._replace(states=states))
        self._is_placed, self._of_places, self._of_all = True, _Conflict(), _Conflict()
        self._scales = (1.0,) * len(self._kernels)

    def _reweigh(self, log_likelihood: Array) -> int:
        """Put the best first, without the hopeless and those that have met. Say which it was."""
        bank = self._bank
        if self._inertial is None and self._places:
            log_likelihood = log_likelihood - BACKWARDS * (bank.hidden[:, self._places[0]] < 0)
        weights = (bank.log_weights + log_likelihood).tolist()
        order = sorted(range(len(weights)), key=weights.__getitem__, reverse=True)
        slides = (
            (bank.hidden[:, SLIDES] > 0.5).tolist() if self._may_slide else [False] * len(order)
        )
        # Tracks that slide vie only with each other, as a vehicle that has not slid yet may do so.
        best = weights[order[0]]
        bests = [best, next((weights[row] for row in order if slides[row]), best)]
        kept: list[int] = []
        for row in (row for row in order if weights[row] > bests[slides[row]] - HOPELESS):
            if not any(slides[each] == slides[row] and self._have_met(row, each) for each in kept):
                kept.append(row)
        lift = max(best - HOPELESS - bests[1], 0.0)
        behind = np.array([weights[row] - best + lift * slides[row] for row in kept])
        if kept != list(range(len(order))):
            bank = take(bank, np.array(kept))
        self._bank = Bank(behind, *bank[1:])
        if self._trust.wheels > 0 and all(slides[row] for row in kept):
            # Wheels that have skidded will grip again.
            twin = self._named(take(self._bank, np.zeros(1, int)))
            twin.hidden[0, SLIDES], twin.log_weights[0] = 0.0, -FRESH
            self._bank = _joined(self._bank, twin)
        return order[0]

    def _have_met(self, one: int, other: int) -> bool:
        bank, turns = self._bank, self._turns
        apart = self._aided.minus(bank.states[one], bank.states[other])[turns]
        return bool(apart @ apart < bank.covariances[other, turns, turns].sum() / 4)


def _joined(first: Bank, second: Bank) -> Bank:
    return Bank(*map(np.concatenate, zip(first, second, strict=True)))


def _is_over(conflict: _Conflict) -> bool:
    return conflict.seconds > PATIENCE and conflict.readings >= PATIENCE_READINGS


def _after(conflict: _Conflict, is_accepted: bool) -> _Conflict:
    return _Conflict() if is_accepted else _Conflict(conflict.seconds, conflict.readings + 1)

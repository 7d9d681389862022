"""Rivals to a belief's track: where they come from, their evidence, and when one takes over.

Rivals are drawn blindly from the training samples, from a guide, or by a sensor that can search.
One that was sought out fits well by chance. So it starts behind the track, by an entry penalty that
the track earns while it leads its rivals and loses while it does not.

Where places look alike, small differences in fit must not add up, since one reading is much like
the last. A track settles once no other place has fitted as well for a whole search. From then on
it is forgiven much, as things go missing far more often than robots are carried off, unless its fit
falls suddenly. A first pose may be a mistake, and is forgiven less until the robot has driven on.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.filters.belief import Moments, Verdict
from kbr_filter.filters.trail import SPACING, WORTH, Trail
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.sensors.answers import Readings
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.sensors.map_kernel import MapKernel

# The most that a track can be ahead of a newcomer, in log weight.
ENTRY_PENALTY = 12.0
# In radii: states this near each other are one place, and those this far apart are rivals.
SAME_PLACE, ANOTHER_PLACE = 4.0, 8.0
# A sensor's search goes on for this many steps more than it needs to try every place.
CONFIRMING_STEPS = 4
# It opens again when the track's novelty passes this share of the sensor's limit.
DOUBTFUL = 0.5
# In log weight behind the track: a newcomer that fits as well, and a rival that is out.
TIED, ALIVE = 2.0, 6.0
# The log likelihood that a settled track is forgiven. It pays for that slowly: in full over a way
# of so many radii. Its rivals fade by so much in a step in which none is ahead.
FORGIVEN, LONG_WAY, FADING = 20.0, 80.0, 1.0
# Places that look the same to a sensor differ by the least margin, in log likelihood.
LEAST_MARGIN, MARGIN_PER_MISFIT, MOST_MARGIN = 2.0, 0.8, 10.0
# A fit that falls by this much more than the sensor's margin shakes the track for so many readings.
SUDDEN_FALL, SHAKEN_READINGS = 4.0, 20
# For its first way of so many radii, a given track is shaken by a rival that is this far ahead.
PROVING_WAY, REFUTING = 20.0, FORGIVEN / 2


class Stakes(NamedTuple):
    """The most log weight that one reading can earn a track, and cost it."""

    gain: float
    loss: float


# For a sensor that can tell places apart by one reading, and for any other.
DECISIVE, WEAK = Stakes(2.4, 4.8), Stakes(0.3, 2.4)


class Guide(Protocol):
    """A belief over the training samples, which runs beside another to propose rivals."""

    def reset(self, prior: Moments | None) -> None: ...
    def predict(self, dt: float, increment: Array | None) -> None: ...
    def update(self, readings: Readings) -> Verdict: ...
    def fork(self) -> Any: ...
    def moments(self) -> Moments: ...
    def particles(self) -> tuple[Array, Array]: ...
    def draw(self, count: int) -> tuple[Array, Array]: ...


class Search:
    """One belief's search. It is reset, moved and forked with that belief."""

    def __init__(
        self, space: StateSpace, kernels: Sequence[SensorKernel], guide: Guide | None = None
    ) -> None:
        self.guide, self._space, self._kernels = guide, space, kernels
        self.seekers = [at for at, kernel in enumerate(kernels) if kernel.search_turns]
        # The places that such a sensor confuses lie far apart, and their mean would be neither.
        self.is_decisive = bool(self.seekers)
        self.stakes = DECISIVE if self.is_decisive else WEAK
        self._turns = max(kernel.search_turns for kernel in kernels)
        if self.is_decisive:
            self._radii = np.min([kernels[at].radii for at in self.seekers], axis=0)
        self.reset(None)

    def reset(self, prior: Moments | None) -> None:
        if self.guide:
            self.guide.reset(prior)
        self._trail: Trail | None = None
        self._doubt = 0.0
        is_known = prior is not None and not (self.is_decisive and self._spans_places(prior[1]))
        self.entry_penalty = ENTRY_PENALTY * is_known
        self.turn, self._owed_steps = 0, self._sweep * (self.is_decisive or not is_known)
        # The readings since a new rival was alive; the track's recent fit, and how long it is
        # shaken.
        self._alone, self._fit, self._shaken = math.inf if is_known else 0, -math.inf, 0
        self.unproven_way, self._misfits = PROVING_WAY * is_known, 0

    @property
    def _sweep(self) -> int:
        """The steps in which every place is tried, for every keyframe of the trail."""
        return CONFIRMING_STEPS + self._turns * (len(self._trail.searched) if self._trail else 1)

    def _spans_places(self, covariance: Array) -> bool:
        axes = self._space.error_axes
        return bool((covariance.diagonal()[axes] > (ANOTHER_PLACE * self._radii[axes]) ** 2).any())

    def predict(self, dt: float, increment: Array | None) -> None:
        if self.guide:
            self.guide.predict(dt, increment)

    def fork(self) -> "Search":
        twin = copy.copy(self)
        twin.guide = self.guide.fork() if self.guide else None
        return twin

    @property
    def is_open(self) -> bool:
        """Whether rivals are worth seeking, or the track has settled."""
        return self._owed_steps > 0 or self.entry_penalty < ENTRY_PENALTY - 1e-9

    def observe(self, lead: float, novelty: float = 0.0, age: float = math.inf) -> None:
        """The track's `lead` over its rivals in a step, and its novelty as a share of the limit.

        A track that took over inherits no more than it could have earned in its `age` of steps.
        """
        fit = 1.0 if novelty <= DOUBTFUL else max((1 - novelty) / (1 - DOUBTFUL), 0.0)
        change = self.stakes.gain * fit if lead > 0 else max(lead, -self.stakes.loss)
        self.entry_penalty = min(
            max(self.entry_penalty + change, 0.0), ENTRY_PENALTY, self.stakes.gain * age
        )
        self._owed_steps = max(self._owed_steps - 1, int(novelty > DOUBTFUL))
        self._misfits = self._misfits + 1 if novelty > DOUBTFUL else 0

    def was_carried(self, readings: Readings, track: Array) -> bool:
        """Whether a track that fitted a moment ago is ruled out, so that odometry is no guide."""
        return self._misfits <= self._sweep and any(
            readings[at] is not None and self._kernels[at].rules_out(readings[at], track)
            for at in self.seekers
        )

    @property
    def _has_trail(self) -> bool:
        """Whether the track has come far enough, unsettled, for its way to judge the rivals."""
        return self._trail is not None and len(self._trail.readings) > 1

    @property
    def is_settled(self) -> bool:
        return self._alone >= self._sweep

    def allow_for_a_lift(self, readings: Readings) -> None:
        """In one, the storeys are rivals again, whatever the way there has shown."""
        for at in self.seekers:
            if readings[at] is not None and self._kernels[at].may_ride(readings[at]):
                self._trail = None
                self._alone, self._owed_steps = min(self._alone, self._sweep - 1), self._sweep

    def forgiving(self, at: int, fits: Array, way: float) -> Array:
        """A sensor's log likelihoods, as far as they count. The first is the track's."""
        if not (margin := self._margin(at, best := float(fits.max()))):
            return fits
        if self._trail:
            # The true place may fit as badly as the best one has done on this way.
            margin = self._doubt = max(margin, self._doubt)
        losses = np.maximum(best - margin - fits, 0.0)
        if self.unproven_way > 0 and losses[0] > REFUTING:
            self._shaken = SHAKEN_READINGS
        if self.is_settled and not self._shaken:
            losses[1:] += FADING * (losses[0] == 0)
            losses[0] = max(losses[0] - FORGIVEN, losses[0] * min(way / LONG_WAY, 1.0))
        elif self._has_trail:
            losses += WORTH * np.minimum(best - fits, margin) * min(way / SPACING, 1.0)
        return -losses

    def _margin(self, at: int, fit: float) -> float:
        """How far the true place may trail one of this log likelihood; 0 if all of that counts.

        Where no place fits well, things have changed, and the true one may fit worse still.
        """
        least, full = self._kernels[at].alike_fits
        if fit < least:
            return 0.0
        return min(LEAST_MARGIN + MARGIN_PER_MISFIT * max(full - fit, 0.0), MOST_MARGIN)

    def note_fit(self, at: int, fit: float) -> None:
        """The track's log likelihood for a sensor that searches."""
        if (margin := self._margin(at, self._fit)) and fit < self._fit - margin - SUDDEN_FALL:
            self._fit, self._shaken = fit, SHAKEN_READINGS
            self._owed_steps = max(self._owed_steps, self._sweep)
        elif margin:
            self._fit = (fit + self._fit) / 2 if self._fit > -math.inf else fit
            self._shaken = max(self._shaken - 1, 0)

    def note_rivals(self, is_alive: bool, are_new: bool) -> float:
        """After a step with a track that is not settled: whether rivals live, and if any `are_new`.

        Returns the lead that stands for the sensors' own: it backs a track that is left alone.
        """
        most = self._sweep - CONFIRMING_STEPS - 1 if is_alive else math.inf
        self._alone = 0 if are_new else min(self._alone + 1, most)
        self._owed_steps = max(self._owed_steps, int(not self.is_settled))
        if self._alone > self._sweep - CONFIRMING_STEPS:
            return math.inf
        return -math.inf if is_alive else 0.0

    def are_apart(self, states: Array, state: Array) -> Array:
        offsets = self._space.minus(states, state) / self._radii
        return np.einsum("ij,ij->i", offsets, offsets) > SAME_PLACE**2

    def follow(self, readings: Readings, track: Array, left: Array | None, novelty: float) -> None:
        """The track after a step, and the one that it has replaced, if any.

        One that is a misfit may have been carried off, and then its trail would mislead.
        """
        kernel, trail = self._kernels[-1], self._trail
        # A trail would overrule what other sensors have said against a place.
        is_alone = len(self.seekers) == 1 and self.guide is None
        if self.is_settled or novelty > 1 or not (is_alone and isinstance(kernel, MapKernel)):
            if self._has_trail and not self.is_settled:
                # A search without the trail is shorter, which must not count as having ended.
                self._alone = 0
            self._trail, self._doubt = None, 0.0
            return
        trail = trail or Trail(self._space, kernel, (), np.empty((0, len(track))))
        trail = trail if left is None else trail.moved(left, track)
        self._trail = trail.with_step(readings[-1], track)

    def proposals(self, readings: Readings, known: Array) -> tuple[Array, Array | None]:
        """The states (n, dim) that the sensors find, and their log weights if there is a trail."""
        turn, self.turn = self.turn, self.turn + 1
        if self._trail and self._has_trail:
            states, leads = self._trail.proposals(turn, known, self._doubt, ENTRY_PENALTY)
            order = np.argsort(-leads, kind="stable")
            return states[order], leads[order]
        heard = [at for at in self.seekers if readings[at] is not None]
        return np.concatenate([self._kernels[at].propose(readings[at], turn) for at in heard]), None

    def places(self, states: Array) -> Array:
        """Positions in radii."""
        if not (position := self._space.position):
            return self._space.embed(states, self._radii)
        return states.take(position, axis=1) / self._radii[position]

    def squares_from(self, states: Array, track: int) -> Array:
        """Each state's squared distance from the row `track`, in radii."""
        offsets = self.places(states) - self.places(states[track : track + 1])
        return np.einsum("ij,ij->i", offsets, offsets)

    def estimate(self, states: Array, weights: Array, centres: Array) -> Moments:
        """The mean of the heaviest place around one of the rows `centres`; the spread of all."""
        own = heaviest_place(self.places(states), weights, centres, SAME_PLACE)
        offsets = self._space.minus(states, mean := self._space.mean(states, own))
        return mean, (offsets.T * weights) @ offsets


def sought_lead(log_likelihood: Array, squares: Array, chance: float) -> float:
    """Of the best state at the track over the best one elsewhere, forgiving a `chance` deficit."""
    own = log_likelihood[squares <= SAME_PLACE**2].max()
    lead = own - log_likelihood[squares > ANOTHER_PLACE**2].max(initial=-np.inf)
    return float(max(lead, min(lead + chance, 0.0)))


@compiled
def blind_lead(weights: Array, likelihood: Array, rivals: Array) -> float:
    """The log of a belief's mean likelihood, over that of the rows `rivals`."""
    own = other = 1e-300
    for n in range(len(weights)):
        own += weights[n] * likelihood[n]
    for n in rivals:
        other += likelihood[n] / len(rivals)
    return math.log(own) - math.log(other)


@compiled
def heaviest_place(places: Array, weights: Array, centres: Array, radius: float) -> Array:
    """The weights, summing to 1, within `radius` of that row of `centres` which has most there."""
    best, most, own = np.zeros(len(weights)), -1.0, np.empty(len(weights))
    columns = np.ascontiguousarray(places.T)
    for centre in centres:
        own.fill(0.0)
        for column in columns:
            middle = column[centre]
            for n in range(len(own)):
                own[n] += (column[n] - middle) ** 2
        total = 0.0
        for n in range(len(own)):
            own[n] = weights[n] if own[n] <= radius * radius else 0.0
        for n in range(len(own)):
            total += own[n]
        if total > most:
            best, own, most = own, best, total
    for n in range(len(weights)):
        best[n] /= most
    return best

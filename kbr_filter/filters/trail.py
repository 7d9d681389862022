"""The keyframes of a track that has not settled. A newcomer must fit them too.

In a corridor some other place fits each scan, but none fits all the way that the robot has come.
"""

from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.geometry.states import rigid_part
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.sensors.kernel import SensorKernel

# So many keyframes are kept, so many radii apart. A match starts with so many radii of doubt.
KEYFRAMES, SPACING, DOUBT = 24, 10.0, 1.5
# Keyframes see much the same things, so each counts by this share, up to a gap in log likelihood.
WORTH, MOST_GAP = 0.25, 15.0
# So many of them are searched for. A place within so many radii of a hypothesis is that one.
SEARCHED, SAME = 8, 3.0


class Trail(NamedTuple):
    """The `kernel`'s `readings`, the newest first, and the track's `states` (n, dim) at them."""

    space: StateSpace
    kernel: SensorKernel
    readings: tuple[Any, ...]
    states: Array

    def with_step(self, reading: Any, state: Array) -> "Trail":
        if reading is None or (self._ways(self.states[:1], state) < SPACING).any():
            return self
        readings, states = (reading, *self.readings), np.vstack([state, self.states])
        return self._replace(readings=readings[:KEYFRAMES], states=states[:KEYFRAMES])

    def moved(self, old: Array, new: Array) -> "Trail":
        """For a track that has leapt from one state to another."""
        return self._replace(states=self._carried(old, new, self.states))

    def _ways(self, states: Array, state: Array) -> Array:
        return np.linalg.norm(self.space.minus(states, state) / self.kernel.radii, axis=1)

    def _carried(self, old: Array, new: Array, states: Array) -> Array:
        group, axes = rigid_part(self.space)
        poses = group.compose(new[..., axes], group.between(old[axes], states[..., axes]))
        return np.ascontiguousarray(poses[..., np.argsort(axes)])

    @property
    def searched(self) -> range:
        """The keyframes that a search takes in turn."""
        return range(0, len(self.readings), -(-len(self.readings) // SEARCHED))

    def proposals(
        self, turn: int, known: Array, margin: float, hopeless: float
    ) -> tuple[Array, Array]:
        """Where the robot may be, and each place's lead over the track along the trail.

        Left out are those that fall `hopeless`ly far behind, and the `known` (h, dim), of which the
        track is the first. A gap beyond the `margin` counts in full.
        """
        rounds, at = divmod(turn, len(self.searched))
        found = self.kernel.propose(self.readings[at := self.searched[at]], rounds)
        now = self._carried(self.states[at], found, track := known[0])
        found = found[[self._ways(known, each).min() > SAME for each in now]]
        states, leads = self._matched(
            self.readings[at], np.vstack([self.states[at], found]), margin
        )
        for keyframes in (range(at + 1, len(self.readings)), range(at - 1, -1, -1)):
            ends, last = states, at
            for other in keyframes:
                if len(states) > 1:
                    starts = self._carried(self.states[last], ends, self.states[other])
                    ends, gains = self._matched(self.readings[other], starts, margin)
                    kept, last = leads + gains > -hopeless, other
                    states, ends, leads = states[kept], ends[kept], (leads + gains)[kept]
        return self._carried(self.states[0], ends[1:], track), leads[1:]

    def _matched(self, reading: Any, states: Array, margin: float) -> tuple[Array, Array]:
        """The matches, and each one's lead over the first."""
        spread = np.diag((DOUBT * self.kernel.radii) ** 2)
        found = self.kernel.refine(reading, states, np.tile(spread, (len(states), 1, 1)))
        precisions = found.information + np.linalg.inv(spread)
        states = self.space.plus(
            states, np.linalg.solve(precisions, found.gradient[..., None])[..., 0]
        )
        # The prior is left out, as it is the track's own.
        fits = self.kernel.score(reading, states).log_likelihood
        gaps = np.clip(fits - fits[0], -MOST_GAP, MOST_GAP)
        return states, gaps - (1 - WORTH) * np.clip(gaps, -margin, margin)

"""Ranges to points in the frame of the robot's state."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.data.layout import PLACEMENT

# Nearer returns come from the robot itself; at farther ones a tiny turn moves a hit off its wall.
NEAREST, FARTHEST = 0.05, 50.0
# A scan is thinned to this many hits.
MOST_HITS = 180
# The columns of an array of hits: where a beam ended, and where it began, and how much it counts.
X, Y, FROM_X, FROM_Y, SHARE = range(5)
# A small thing beside the scanner takes many beams, so hits nearer than this count for less.
FULL_SHARE_RANGE = 2.5


class Placement(NamedTuple):
    """The values of a PLACEMENT."""

    x: float
    y: float
    first: float
    step: float

    def way_to(self, other: "Placement") -> float:
        """In metres and radians alike."""
        turn = math.remainder(other.first - self.first, math.tau)
        return math.hypot(other.x - self.x, other.y - self.y, turn, other.step / self.step - 1)


def placed(
    x: float, y: float, yaw: float, is_flipped: bool, first: float, step: float
) -> Placement:
    """Of a scanner with that mount, and those angles in its own frame."""
    sign = -1 if is_flipped else 1
    return Placement(x, y, yaw + sign * first, sign * step)


def stated_placement(geometry: dict[str, Any]) -> Placement:
    """As a sensor's geometry has it; at the base if it has no mount."""
    (x, y, yaw), is_flipped = geometry.get("mount", (0.0, 0.0, 0.0)), geometry.get("upside_down")
    return placed(x, y, yaw, bool(is_flipped), geometry["angle_min"], geometry["angle_increment"])


@dataclass(frozen=True)
class Laser:
    """`count` channels of the observation, from `start`, that are ranges from the point `x`, `y`.

    Beam i points at `first` + i · `step`. A range of exactly `no_return` hit nothing.
    Unless `slot` is 0, an observation may have a PLACEMENT there. That is as tf has it, which in
    training was the `stated` one.
    """

    start: int
    count: int
    first: float
    step: float
    x: float = 0.0
    y: float = 0.0
    no_return: float = 0.0
    slot: int = 0
    stated: tuple[float, ...] = ()

    def placed_by(self, observation: Array) -> "Laser":
        values = observation[self.slot : self.slot + len(PLACEMENT)].tolist() if self.slot else ()
        if not (values and math.isfinite(sum(values))):
            return self
        x, y, first, step = self._in_state_frame(Placement(*values))
        return replace(self, x=x, y=y, first=first, step=step)

    def placements(self, observations: Array) -> Array:
        """The x, y, first and step (n, 4) of each observation."""
        stated = observations[:, self.slot : self.slot + len(PLACEMENT)] if self.slot else ()
        found = np.tile([self.x, self.y, self.first, self.step], (len(observations), 1))
        for row, values in enumerate(stated if np.size(stated) else ()):
            if np.isfinite(values).all():
                found[row] = self._in_state_frame(Placement(*values))
        return found

    def _in_state_frame(self, live: Placement) -> Placement:
        """The state may be of another point than tf's base, as the fitted mount shows.

        If tf has come near that mount, it was tf that was wrong.
        """
        own = Placement(self.x, self.y, self.first, self.step)
        stated = Placement(*self.stated) if self.stated else own
        if own.step * stated.step < 0 or own.way_to(live) < stated.way_to(live) / 2:
            return live
        turn = own.first - stated.first
        lever = complex(live.x - stated.x, live.y - stated.y) * cmath.exp(1j * turn)
        return Placement(own.x + lever.real, own.y + lever.imag, live.first + turn, live.step)

    def ranges(self, observations: Array) -> Array:
        """This laser's columns, with NaN where a beam hit nothing."""
        values = observations[..., self.start : self.start + self.count]
        is_hit = (values > NEAREST) & (values < FARTHEST) & (values != self.no_return)
        return np.where(is_hit, values, np.nan)

    @property
    def facing(self) -> float:
        return math.remainder(self.first + self.step * (self.count - 1) / 2, math.tau)

    @property
    def angles(self) -> Array:
        return self.first + self.step * np.arange(self.count)


def has_hits(lasers: Sequence[Laser], observations: Array) -> Array:
    return np.any([np.isfinite(laser.ranges(observations)).any(axis=1) for laser in lasers], axis=0)


def beam_table(lasers: Sequence[Laser]) -> tuple[Array, Array]:
    """Every beam's channel, and its row of: cosine, sine, origin x and y, no-return value."""
    channels = np.concatenate([laser.start + np.arange(laser.count) for laser in lasers])
    rows = [
        np.broadcast_arrays(
            np.cos(laser.angles), np.sin(laser.angles), laser.x, laser.y, laser.no_return
        )
        for laser in lasers
    ]
    return channels.astype(np.int64), np.ascontiguousarray(np.hstack(rows).T)


@compiled
def hits_of(observation: Array, channels: Array, beams: Array, most: int) -> Array:
    """Up to `most` hits (n, 5), evenly taken from the beams that have one."""
    valid, count = np.empty(len(channels), np.int64), 0
    for beam in range(len(channels)):
        distance = observation[channels[beam]]
        if NEAREST < distance < FARTHEST and distance != beams[beam, 4]:
            valid[count] = beam
            count += 1
    hits = np.empty((min(count, most), 5))
    stride = count / max(len(hits), 1)
    for n in range(len(hits)):
        beam = valid[int(n * stride)]
        distance = observation[channels[beam]]
        hits[n, FROM_X], hits[n, FROM_Y] = beams[beam, 2], beams[beam, 3]
        hits[n, X] = beams[beam, 2] + distance * beams[beam, 0]
        hits[n, Y] = beams[beam, 3] + distance * beams[beam, 1]
        hits[n, SHARE] = min(distance / FULL_SHARE_RANGE, 1.0)
    return hits


def reweigh(hits: Array, roughness: float) -> None:
    """For a map that is so many times rougher, in which as many more near hits say the same."""
    ranges = np.hypot(hits[:, X] - hits[:, FROM_X], hits[:, Y] - hits[:, FROM_Y])
    hits[:, SHARE] = np.minimum(ranges / (roughness * FULL_SHARE_RANGE), 1.0)


@compiled
def turned(x: float, y: float, angle: float) -> tuple[float, float]:
    cos, sin = math.cos(angle), math.sin(angle)
    return cos * x - sin * y, sin * x + cos * y

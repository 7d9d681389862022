"""Ranges to points in the frame of the robot's state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.compiled.jit import compiled

# Nearer returns come from the robot itself; at farther ones a tiny turn moves a hit off its wall.
NEAREST, FARTHEST = 0.05, 50.0
# A scan is thinned to this many hits.
MOST_HITS = 180
# The columns of an array of hits: where a beam ended, and where it began, and how much it counts.
X, Y, FROM_X, FROM_Y, SHARE = range(5)
# A small thing beside the scanner takes many beams, so hits nearer than this count for less.
FULL_SHARE_RANGE = 2.5
PLACEMENT = ("x", "y", "first", "step")


@dataclass(frozen=True)
class Fan:
    """`count` channels of the observation, from `start`, that are ranges from the point `x`, `y`.

    Beam i points at `first` + i · `step`. A range of exactly `no_return` hit nothing.
    If it `is_placed`, each observation says where it is: the PLACEMENT follows the ranges.
    """

    start: int
    count: int
    first: float
    step: float
    x: float = 0.0
    y: float = 0.0
    no_return: float = 0.0
    is_placed: bool = False

    @property
    def end(self) -> int:
        return self.start + self.count + len(PLACEMENT) * self.is_placed

    def placed_by(self, observation: Array) -> "Fan":
        values = observation[self.start + self.count : self.end].tolist()
        if not (values and math.isfinite(sum(values))):
            return self
        return replace(self, **dict(zip(PLACEMENT, values, strict=True)))

    def ranges(self, observations: Array) -> Array:
        """This fan's columns, with NaN where a beam hit nothing."""
        values = observations[..., self.start : self.start + self.count]
        is_hit = (values > NEAREST) & (values < FARTHEST) & (values != self.no_return)
        return np.where(is_hit, values, np.nan)

    @property
    def facing(self) -> float:
        return math.remainder(self.first + self.step * (self.count - 1) / 2, math.tau)

    @property
    def angles(self) -> Array:
        return self.first + self.step * np.arange(self.count)


def has_hits(fans: Sequence[Fan], observations: Array) -> Array:
    return np.any([np.isfinite(fan.ranges(observations)).any(axis=1) for fan in fans], axis=0)


def beam_table(fans: Sequence[Fan]) -> tuple[Array, Array]:
    """Every beam's channel, and its row of: cosine, sine, origin x and y, no-return value."""
    channels = np.concatenate([fan.start + np.arange(fan.count) for fan in fans])
    rows = [
        np.broadcast_arrays(np.cos(fan.angles), np.sin(fan.angles), fan.x, fan.y, fan.no_return)
        for fan in fans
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


@compiled
def turned(x: float, y: float, angle: float) -> tuple[float, float]:
    cos, sin = math.cos(angle), math.sin(angle)
    return cos * x - sin * y, sin * x + cos * y

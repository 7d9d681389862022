"""Recorded values, interpolated to other instants but never across a gap."""

from array import array
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.sensors.alignment.aligner import JUMP_BACK_NS
from kbr_filter.sensors.alignment.clock import SAME_CLOCK_NS
from kbr_filter.sensors.alignment.streams import longest_gap
from kbr_filter.sensors.poses import interpolate

# Stamps that went through a float differ by this much, yet mean the same instant.
SAME_INSTANT_NS = 1_000


class Times(NamedTuple):
    """Stamps and receive times in nanoseconds, which are equal unless `stamped`."""

    stamps: Array
    receives: Array
    stamped: bool

    @property
    def is_simulated(self) -> bool:
        return bool(abs(np.median(self.receives - self.stamps)) >= SAME_CLOCK_NS)


class Series:
    """Grows a message at a time. Rows that are not finite are left out, as gaps."""

    def __init__(self, space: StateSpace) -> None:
        self._space = space
        self._stamps, self._receives, self._values = array("q"), array("q"), array("d")

    def add(self, header_ns: int | None, receive_ns: int, values: Iterable[float]) -> None:
        self._stamps.append(header_ns or 0)
        self._receives.append(receive_ns)
        self._values.extend(values)

    def __len__(self) -> int:
        return len(self._stamps)

    def rows(self) -> tuple[Times, Array]:
        stamps, receives = np.array(self._stamps), np.array(self._receives)
        with np.errstate(invalid="ignore"):
            values = self._space.normalise(np.array(self._values).reshape(-1, self._space.dim))
        keep = np.isfinite(values).all(axis=1)
        stamped = 2 * int(np.count_nonzero(stamps)) > len(stamps)
        if stamped:
            # Only a simulator's first message is really stamped zero.
            keep[1:] &= stamps[1:] != 0
        times = Times((stamps if stamped else receives)[keep], receives[keep], stamped)
        return times, values[keep]

    def at(self, wanted: Times) -> Array:
        """Values (n, dim) at these times; NaN where there is none."""
        result = np.full((len(wanted.stamps), self._space.dim), np.nan)
        times, values = self.rows()
        if not len(values) or not len(result):
            return result
        own, asked = times.stamps, wanted.stamps
        if times.stamped != wanted.stamped and (times.is_simulated or wanted.is_simulated):
            own, asked = times.receives, wanted.receives
        # After a jump back the stamps repeat, and only the receive time tells the passes apart.
        starts = np.flatnonzero(np.diff(own) < -JUMP_BACK_NS) + 1
        borders = times.receives[starts - 1] + np.diff(times.receives)[starts - 1] // 2
        passes = np.searchsorted(borders, wanted.receives)
        for index, rows in enumerate(np.split(np.arange(len(own)), starts)):
            chosen = passes == index
            result[chosen] = self._interpolated(own[rows], values[rows], asked[chosen])
        return result

    def _interpolated(self, stamps: Array, values: Array, asked: Array) -> Array:
        stamps, first = np.unique(stamps, return_index=True)
        values = values[first]
        after = np.minimum(np.searchsorted(stamps, asked - SAME_INSTANT_NS), len(stamps) - 1)
        before = np.maximum(after - 1, 0)
        gaps = stamps[after] - stamps[before]
        limit = longest_gap(float(np.median(np.diff(stamps)))) if len(stamps) > 1 else 0
        exact = np.abs(stamps[after] - asked) <= SAME_INSTANT_NS
        inside = (stamps[before] < asked) & (asked < stamps[after]) & (gaps <= limit) & ~exact
        result = np.where(exact[:, None], values[after], np.nan)
        share = (asked - stamps[before])[inside] / gaps[inside]
        ends = values[before[inside]], values[after[inside]]
        result[inside] = interpolate(self._space, *ends, share[:, None])
        return result

"""Recorded values, interpolated to other instants but never across a gap."""

from array import array
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.geometry.states import interpolate
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.sensors.alignment.clock import SAME_CLOCK_NS
from kbr_filter.sensors.alignment.streams import longest_gap
from kbr_filter.sensors.alignment.ticks import JUMP_BACK_NS, SECOND

# Stamps that went through a float differ by this much, yet mean the same instant.
SAME_INSTANT_NS = 1_000
SCALAR = StateSpace(("value",))


class Times(NamedTuple):
    """Stamps and receive times in nanoseconds, which are equal unless `stamped`."""

    stamps: Array
    receives: Array
    stamped: bool

    @property
    def is_simulated(self) -> bool:
        return bool(abs(np.median(self.receives - self.stamps)) >= SAME_CLOCK_NS)

    def at(self, rows: Array) -> "Times":
        return Times(self.stamps[rows], self.receives[rows], self.stamped)

    def without_repeats(self) -> "Times":
        return self.at(np.flatnonzero(np.diff(self.stamps, prepend=self.stamps[:1] - 1)))

    def earlier(self, seconds: float) -> "Times":
        shift_ns = round(seconds * SECOND)
        return Times(self.stamps - shift_ns, self.receives - shift_ns, self.stamped)


class _Pass(NamedTuple):
    """Rising stamps, each one's row among the samples, and the longest gap bridged after each."""

    stamps: Array
    rows: Array
    limits_ns: Array


class Interpolator:
    """Gives the values (n, dim) at other times; NaN in a gap, and beside a sample that `is_bad`.

    If the source `repeats`, the time for which it sends a stamp again is no gap.
    """

    def __init__(
        self,
        space: StateSpace,
        times: Times,
        values: Array,
        is_bad: Array | None = None,
        repeats: bool = False,
    ) -> None:
        self._repeats = repeats
        self._space, self._times, self._values = space, times, values
        self._is_good = np.ones(len(values), bool) if is_bad is None else ~is_bad
        self._passes: dict[bool, tuple[Array, list[_Pass]]] = {}

    def uses_receives(self, wanted: Times) -> bool:
        """Whether the stamps are on different clocks, so that only receive times compare."""
        own = self._times
        return own.stamped != wanted.stamped and (own.is_simulated or wanted.is_simulated)

    def __call__(self, wanted: Times) -> Array:
        result = np.full((len(wanted.stamps), self._space.dim), np.nan)
        if not len(self._values) or not len(result):
            return result
        by_receives = self.uses_receives(wanted)
        if by_receives not in self._passes:
            self._passes[by_receives] = self._split(by_receives)
        borders, passes = self._passes[by_receives]
        numbers = np.searchsorted(borders, wanted.receives)
        asked = wanted.receives if by_receives else wanted.stamps
        for number in np.unique(numbers):
            result[numbers == number] = self._interpolated(passes[number], asked[numbers == number])
        return result

    def _split(self, by_receives: bool) -> tuple[Array, list[_Pass]]:
        """After a jump back the stamps repeat, and only the receive time tells the passes apart."""
        receives = self._times.receives
        own = receives if by_receives else self._times.stamps
        starts, passes = np.flatnonzero(np.diff(own) < -JUMP_BACK_NS) + 1, []
        for rows in np.split(np.arange(len(own)), starts):
            stamps, first = np.unique(own[rows], return_index=True)
            limit_ns = longest_gap(float(np.median(np.diff(stamps)))) if len(stamps) > 1 else 0
            last = len(rows) - 1 - np.unique(own[rows][::-1], return_index=True)[1]
            held_ns = (receives[rows[last]] - receives[rows[first]]) * self._repeats
            passes.append(_Pass(stamps, rows[first], limit_ns + held_ns))
        return receives[starts - 1] + np.diff(receives)[starts - 1] // 2, passes

    def _interpolated(self, own: _Pass, asked: Array) -> Array:
        stamps, rows, limits_ns = own
        after = np.minimum(np.searchsorted(stamps, asked - SAME_INSTANT_NS), len(stamps) - 1)
        before = np.maximum(after - 1, 0)
        gaps, is_good = stamps[after] - stamps[before], self._is_good[rows[after]]
        exact = np.abs(stamps[after] - asked) <= SAME_INSTANT_NS
        inside = (stamps[before] < asked) & (asked < stamps[after]) & ~exact
        inside &= (gaps <= limits_ns[before]) & is_good & self._is_good[rows[before]]
        result = np.where((exact & is_good)[:, None], self._values[rows[after]], np.nan)
        share = (asked - stamps[before])[inside] / gaps[inside]
        ends = self._values[rows[before[inside]]], self._values[rows[after[inside]]]
        result[inside] = interpolate(self._space, *ends, share[:, None])
        return result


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

    def rows(self, stamped: bool = False) -> tuple[Times, Array]:
        """Unless they are known to be `stamped`, a stamp of zero means none."""
        stamps, receives = np.array(self._stamps), np.array(self._receives)
        with np.errstate(invalid="ignore"):
            values = self._space.normalise(np.array(self._values).reshape(-1, self._space.dim))
        keep = np.isfinite(values).all(axis=1)
        if not stamped and (stamped := 2 * int(np.count_nonzero(stamps)) > len(stamps)):
            # Only a simulator's first message is really stamped zero.
            keep[1:] &= stamps[1:] != 0
        return Times(stamps if stamped else receives, receives, stamped).at(keep), values[keep]

    def at(self, wanted: Times, repeats: bool = False) -> Array:
        return Interpolator(self._space, *self.rows(), repeats=repeats)(wanted)

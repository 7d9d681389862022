"""Finds the channels that are no observations: clocks, counters, codes, ids, things that move.

They stay in the observation vector, so that a log or a message needs no editing, and are ignored.
"""

import re
import warnings
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrWarning
from kbr_filter.data.layout import Layout
from kbr_filter.data.runs import Run
from kbr_filter.inference.revisits import UNRELATED, mean_square_difference, on_another_pass
from kbr_filter.logs.degrees import is_in_degrees
from kbr_filter.logs.roles import words_of
from kbr_filter.messages.keys import is_key_name
from kbr_filter.messages.specs import listing
from kbr_filter.sensors.source import channel_names
from kbr_filter.training.pairs.movers import moving_channels

CONSTANT, CLOCK, CODE, ID = "constant", "a clock or a counter", "a status code", "an id"
MOVER = "of something that moves"
CLOCK_WORDS = re.compile("seq|sequence|counter|sec|secs|nanosec|nsec|nsecs|stamp|timestamp|uptime")
CODE_WORDS = re.compile("status|mode|flags?|errno|valid|type")
# A channel is judged by its values if it has so many, and they change so often.
FEWEST_VALUES, FEWEST_CHANGES = 50, 8
MOST_CODES, MOST_IDS, PROBES = 8, 256, 2000
# An id is sought among so many channels at most, and a landmark that moves among so many.
NARROW, MOST_LANDMARK_CHANNELS = 16, 512


class Screening(NamedTuple):
    """Why each channel is left out, and the angles that are in degrees; both by index."""

    left_out: dict[int, str]
    degrees: list[int]


def _is_whole(values: Array) -> bool:
    return bool((values == np.round(values)).all())


def _follows_time(column: Array) -> bool | None:
    """Whether it only runs one way, or wraps as a counter does; None if too little is known."""
    rows = np.flatnonzero(np.isfinite(column))
    values, steps = column[rows], np.diff(column[rows])
    steps = steps[steps != 0]
    # A landmark that is seen on one approach comes ever nearer, but only for a while.
    if len(rows) < FEWEST_VALUES or len(steps) < FEWEST_CHANGES or np.ptp(rows) < len(column) / 2:
        return None
    steps = steps if 2 * np.count_nonzero(steps > 0) > len(steps) else -steps
    backward = np.count_nonzero(steps < 0) / len(steps)
    if backward <= 0.01 or backward >= 0.35 or not _is_whole(values):
        return bool(backward <= 0.01)
    low, usual, high = np.percentile(steps[steps > 0], [25, 50, 75])
    wraps = -steps[steps < 0] > np.ptp(values) / 2
    return bool((high - low < usual / 4 or backward < 0.1) and wraps.mean() > 0.9)


def _separates(ids: Array, others: Array) -> bool:
    """Whether the `others` (n, k) run far more smoothly within each id than from row to row."""
    order = np.argsort(ids, kind="stable")
    within = np.abs(np.diff(others[order], axis=0))[np.diff(ids[order]) == 0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        usual = np.nanmean(np.abs(np.diff(others, axis=0)), axis=0)
        return bool((np.nanmean(within, axis=0) < 0.5 * usual).any())


class _Judge:
    def __init__(self, runs: Sequence[Run], layout: Layout, is_plant: bool) -> None:
        self._runs, self._space, self._is_plant = runs, layout.space, is_plant
        states = layout.space.normalise(np.concatenate([run.states for run in runs]))
        self._states, self._has_truth = states, np.isfinite(states).all(axis=1)
        self._revisits: tuple[bytes, Array] = b"", np.empty(0)

    def column(self, channel: int | list[int]) -> Array:
        values = np.concatenate([run.observations[:, channel] for run in self._runs])
        return np.where(np.isfinite(values), values, np.nan)

    def reason(self, channel: int, name: str, others: list[int]) -> str:
        """Why the channel is no observation; empty if it is one. `others` are its sensor's."""
        column = self.column(channel)
        known = ~np.isnan(column)
        values, word = column[known], words_of(name)[-1]
        if not len(values) or values.min() == values.max():
            return CONSTANT
        verdicts = {_follows_time(run.observations[:, channel]) for run in self._runs}
        is_whole = _is_whole(values)
        is_steady = is_whole or not self._is_plant or self._is_straight(channel)
        if (verdicts - {None} == {True} and is_steady) or (
            is_whole and CLOCK_WORDS.fullmatch(word)
        ):
            return CLOCK
        if not is_whole:
            return ""
        if self._is_plant:
            # A switch or a count may tell nothing by itself, and much by its history.
            return (
                CODE if CODE_WORDS.fullmatch(word) else ID if others and is_key_name(name) else ""
            )
        count = len(np.unique(values))
        may_be_id = others and count <= min(MOST_IDS, len(values) / 5)
        if may_be_id and (is_key_name(name) or _separates(values, self.column(others)[known])):
            return ID
        is_code = count <= MOST_CODES and self._is_unrelated(column, known & self._has_truth)
        return CODE if is_code or CODE_WORDS.fullmatch(word) else ""

    def movers(self, channels: range, names: list[str], angles: Sequence[int]) -> list[int]:
        if self._is_plant or len(channels) > MOST_LANDMARK_CHANNELS or not self._has_truth.any():
            return []
        states, readings = self._states[self._has_truth], self.column([*channels])[self._has_truth]
        return [
            channels[at] for at in moving_channels(self._space, states, readings, names, angles)
        ]

    def _is_straight(self, channel: int) -> bool:
        """A plant's reading may fall all through a log, but not in proportion to the time."""
        run = max(self._runs, key=len)
        known = np.isfinite(column := run.observations[:, channel])
        with np.errstate(invalid="ignore"):
            return bool(
                known.sum() < 3 or abs(np.corrcoef(run.t[known], column[known])[0, 1]) > 0.9999
            )

    def _is_unrelated(self, column: Array, known: Array) -> bool:
        rows = np.flatnonzero(known)
        rows = rows[:: len(rows) // PROBES + 1]
        if len(rows) < 2 * FEWEST_VALUES:
            return False
        if self._revisits[0] != rows.tobytes():
            self._revisits = rows.tobytes(), on_another_pass(self._space, self._states[rows])
        values = column[rows]
        return mean_square_difference(values, self._revisits[1]) >= UNRELATED * 2 * values.var()


def _warn(text: str) -> None:
    warnings.warn(text, KbrWarning, stacklevel=3)


def screen(
    runs: Sequence[Run], layout: Layout, taken: Collection[int], is_plant: bool = False
) -> Screening:
    """The sensors whose indices are `taken` have a kernel of their own, and are not judged."""
    judge, every = _Judge(runs, layout, is_plant), channel_names(layout)
    names = [name for own in every for name in own]
    left_out, degrees, start, is_any_kept = dict[int, str](), [], 0, False
    for at, sensor in enumerate(layout.sensors):
        channels = range(start, start := start + sensor.width)
        if at in taken or sensor.uniform or sensor.geometry:
            is_any_kept = True
            continue
        angles = {channels[index] for index in sensor.angles}
        for channel in channels:
            name = names[channel]
            if channel in angles:
                values = judge.column(channel)
                values = values[~np.isnan(values)]
                degrees += [channel] * bool(is_in_degrees(name, values))
                is_any_kept = True
                continue
            others = (
                [each for each in channels if each != channel] if sensor.width <= NARROW else []
            )
            if reason := judge.reason(channel, name, others):
                left_out[channel] = reason
            is_any_kept |= not reason
        left_out = dict.fromkeys(judge.movers(channels, every[at], sensor.angles), MOVER) | left_out
    if not is_any_kept and (doubted := [at for at, why in left_out.items() if why != CONSTANT]):
        named, why = listing([names[at] for at in doubted], 10), left_out[doubted[0]]
        _warn(f"{named} looks like {why}, but is used, as there is nothing else")
        left_out = {at: why for at, why in left_out.items() if why == CONSTANT}
    for name in (names[at] for at, why in left_out.items() if why == ID):
        _warn(
            f"{name} looks like an id, so the readings beside it are mixed up; give --key {name!r}"
        )
    if degrees:
        _warn(f"{listing([names[at] for at in degrees], 10)} is in degrees; the model converts it")
    return Screening(left_out, degrees)


def channel_summary(layout: Layout, screening: Screening, taken: Collection[int]) -> dict[str, str]:
    """For the model's summary: the channels of the plain sensors, by what became of them."""
    groups: dict[str, list[str]] = {}
    start = 0
    for at, (sensor, names) in enumerate(zip(layout.sensors, channel_names(layout), strict=True)):
        is_plain = not (at in taken or sensor.uniform or sensor.geometry)
        for channel, name in enumerate(names if is_plain else (), start):
            groups.setdefault(screening.left_out.get(channel, "used"), []).append(name)
        start += sensor.width
    return {verdict: listing(names, 24) for verdict, names in groups.items()}

"""Collecting a log's steps into runs, without holding any of them twice."""

from array import array
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.data import Run
from kbr_filter.errors import KbrError
from kbr_filter.limits import MAX_SAMPLES
from kbr_filter.sensors.alignment.ticks import Tick


class Recording(NamedTuple):
    """An unbroken stretch of a log, and its steps' exact stamps."""

    run: Run
    stamps_ns: Array


class StepTable:
    def __init__(self, path: Path, ticks: Iterable[Tick]) -> None:
        self._name = str(path)
        self._starts = [0]
        self._t = array("d")
        self._columns = array("d"), array("d"), array("d")
        stamps, receives = array("q"), array("q")
        for tick in ticks:
            if len(stamps) == MAX_SAMPLES:
                raise KbrError(f"{path}: has more than {MAX_SAMPLES} steps; use a part of it")
            if tick.restart:
                self._starts.append(len(stamps))
            stamps.append(tick.stamp_ns)
            receives.append(tick.receive_ns)
            self._t.append(tick.step.t)
            for column, values in zip(self._columns, tick.step[1:], strict=True):
                if values is not None:
                    column.frombytes(values.tobytes())
            self.stamped = tick.stamped
        self.stamps_ns, self.receives_ns = np.array(stamps), np.array(receives)

    def recordings(self, states: Array | None = None) -> list[Recording]:
        """One for each stretch between clock jumps. `states` default to the steps' own."""
        count = len(self._t)
        observations, motion, own = (
            np.frombuffer(column).reshape(count, -1) if column else None for column in self._columns
        )
        states = own if states is None else states
        whole = Run(states, observations, t=self._t, motion=motion, name=self._name)
        return [
            Recording(whole[start:end], self.stamps_ns[start:end])
            for start, end in pairwise([*self._starts, count])
        ]

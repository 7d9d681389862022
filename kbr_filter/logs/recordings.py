"""Collecting a log's steps into runs, without holding any of them twice."""

from array import array
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.base.limits import MAX_SAMPLES
from kbr_filter.data.layout import Layout
from kbr_filter.data.measurements import Measurements, Observation, Observations
from kbr_filter.data.runs import Run
from kbr_filter.logs.truth.series import Times
from kbr_filter.logs.truth.states import Corrections, Truth, states_at_steps
from kbr_filter.sensors.alignment.ticks import Tick


class Recording(NamedTuple):
    """An unbroken stretch of a log, its steps' exact stamps, and what was done to its truth."""

    run: Run
    stamps_ns: Array
    corrections: Corrections


class StepTable:
    def __init__(self, path: Path, ticks: Iterable[Tick], layout: Layout) -> None:
        width, self._placements = layout.observation_width, dict[int, Array]()
        self._name = str(path)
        self._starts = [0]
        self._t = array("d")
        self._channels, self._measurements = array("d"), list[Measurements]()
        self._motion = array("d")
        stamps, receives, stamped = array("q"), array("q"), True
        for tick in ticks:
            if len(stamps) == MAX_SAMPLES:
                raise KbrError(f"{path}: has more than {MAX_SAMPLES} steps; use a part of it")
            if tick.restart:
                self._starts.append(len(stamps))
            stamps.append(tick.stamp_ns)
            receives.append(tick.receive_ns)
            self._t.append(tick.step.t)
            _, observation, motion, _ = tick.step
            if len(observation) > width:
                self._placements[len(stamps) - 1] = observation[width:].copy()
            self._channels.frombytes(observation[:width].tobytes())
            if isinstance(observation, Observation) and layout.needs_measurements:
                self._measurements.append(observation.measurements)
            if motion is not None:
                self._motion.frombytes(motion.tobytes())
            stamped = tick.stamped
        self.times = Times(np.array(stamps), np.array(receives), stamped)

    def recordings(
        self, truth: Truth | None, layout: Layout, offset: float | None
    ) -> list[Recording]:
        """One for each stretch between clock jumps. Without a `truth`, every state is unknown."""
        count = len(self._t)
        channels = np.asarray(self._channels).reshape(count, layout.observation_width)
        if self._placements:
            placements = np.full((count, layout.placed_width - layout.observation_width), np.nan)
            placements[list(self._placements)] = list(self._placements.values())
            channels = np.hstack([channels, placements])
        own = self._measurements
        observations = Observations.of(channels, own) if own else channels
        motion = np.frombuffer(self._motion).reshape(count, -1) if self._motion else None
        states, corrections = np.full((count, layout.space.dim), np.nan), Corrections(0.0, 0.0, ())
        whole = Run(states, observations, t=self._t, motion=motion, name=self._name)
        if truth is not None:
            whole.states, corrections = states_at_steps(truth, layout, self.times, whole, offset)
        return [
            Recording(whole[start:end], self.times.stamps[start:end], corrections)
            for start, end in pairwise([*self._starts, count])
        ]

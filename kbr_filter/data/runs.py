"""Logs as arrays: one step, and an unbroken run of them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array, as_floats, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.data.measurements import Observation, Observations


class Step(NamedTuple):
    """One instant of a log, in seconds. NaN marks what was not measured."""

    t: float
    observation: Array
    motion: Array | None = None
    state: Array | None = None


class Run:
    """One unbroken recording, a row per step. NaN marks what was not measured.

    `t` is in seconds and defaults to one step a second. The `control` becomes the last `commands`
    channels of the `observations`.
    """

    def __init__(
        self,
        states: Any,
        observations: Any = None,
        *,
        t: Any = None,
        motion: Any = None,
        control: Any = None,
        name: str = "run",
    ) -> None:
        self.name = name
        self.states = _rows(f"{name}: states", states, None)
        count = len(self.states)
        if observations is None and control is None:
            raise KbrError(f"{name}: give observations, or a control")
        observations = np.empty((count, 0)) if observations is None else observations
        self.observations, self.commands = _rows(f"{name}: observations", observations, count), 0
        if control is not None:
            commands = _rows(f"{name}: control", control, count)
            self.observations = np.hstack([self.observations, commands])
            self.commands = commands.shape[1]
        self.motion = None if motion is None else _rows(f"{name}: motion", motion, count)
        self.t = np.arange(count, dtype=np.float64) if t is None else as_floats(f"{name}: t", t)
        require_shape(f"{name}: t", self.t, count)
        if not np.isfinite(self.t).all():
            raise KbrError(f"{name}: t is not finite in row {np.argmin(np.isfinite(self.t))}")

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, rows: slice | Array) -> "Run":
        motion = None if self.motion is None else self.motion[rows]
        return self._like(self.states[rows], self.observations[rows], self.t[rows], motion)

    def at(self, states: Any) -> "Run":
        """The same readings, at other states."""
        return self._like(states, self.observations, self.t, self.motion)

    def _like(self, states: Any, observations: Any, t: Array, motion: Array | None) -> "Run":
        run = Run(states, observations, t=t, motion=motion, name=self.name)
        run.commands = self.commands
        return run

    def __iter__(self) -> Iterator[Step]:
        for row, t in enumerate(self.t.tolist()):
            motion = None if self.motion is None else self.motion[row]
            yield Step(t, self.observations[row], motion, self.states[row])

    @property
    def has_truth(self) -> Array:
        return np.isfinite(self.states).all(axis=1)


def _rows(name: str, values: Any, count: int | None) -> Array:
    array: Any = values if isinstance(values, Observations) else as_floats(name, values)
    if isinstance(values, list | tuple) and any(isinstance(each, Observation) for each in values):
        array = Observations.of(array, [getattr(each, "measurements", ()) for each in values])
    array = array[:, None] if array.ndim == 1 else array
    require_shape(name, array, count, None)
    return array

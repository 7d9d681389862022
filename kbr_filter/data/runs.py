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

    `t` is in seconds and defaults to one step a second.
    """

    def __init__(
        self,
        states: Any,
        observations: Any,
        *,
        t: Any = None,
        motion: Any = None,
        name: str = "run",
    ) -> None:
        self.name = name
        self.states = _rows(f"{name}: states", states, None)
        count = len(self.states)
        self.observations = _rows(f"{name}: observations", observations, count)
        self.motion = None if motion is None else _rows(f"{name}: motion", motion, count)
        self.t = np.arange(count, dtype=np.float64) if t is None else as_floats(f"{name}: t", t)
        require_shape(f"{name}: t", self.t, count)
        if not np.isfinite(self.t).all():
            raise KbrError(f"{name}: t is not finite in row {np.argmin(np.isfinite(self.t))}")

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, rows: slice | Array) -> "Run":
        motion = None if self.motion is None else self.motion[rows]
        return Run(
            self.states[rows],
            self.observations[rows],
            t=self.t[rows],
            motion=motion,
            name=self.name,
        )

    def at(self, states: Any) -> "Run":
        """The same readings, at other states."""
        return Run(states, self.observations, t=self.t, motion=self.motion, name=self.name)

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

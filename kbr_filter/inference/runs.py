"""A caller's run, or several, as arrays that follow each other."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.inference.checks import as_pairs


def _are_several(states: Any, observations: Any) -> bool:
    """Several runs have their length where one run has a point's first size."""
    try:
        lengths = {len(each) for each in states}
        are_paired = [*map(len, states)] == [*map(len, observations)]
        shape = np.shape(states[0])
    except (TypeError, ValueError, LookupError):
        return False
    return are_paired and (len(lengths) > 1 or shape[0] > [*shape, len(states)][1])


class Runs(NamedTuple):
    """Each run stops before its one of the `ends`."""

    states: Array
    observations: Array
    control: Array | None
    ends: Array

    @classmethod
    def of(cls, states: Any, observations: Any, control: Any, least: int) -> "Runs":
        """Each run must have at `least` so many steps."""
        if isinstance(states, Runs):
            return states
        given = {"observations": observations} | ({} if control is None else {"control": control})
        if not _are_several(states, observations):
            states, given = [states], {name: [each] for name, each in given.items()}
        joined = {}
        for name, runs in given.items():
            if not hasattr(runs, "__len__") or len(runs) != len(states):
                raise KbrError(f"the states are {len(states)} runs, and the {name} must be too")
            pairs = [
                as_pairs(("states", name), *each, least) for each in zip(states, runs, strict=True)
            ]
            if len({(left.shape[1:], right.shape[1:]) for left, right in pairs}) > 1:
                raise KbrError(f"the runs' states or their {name} differ in shape")
            joined["states"], joined[name] = map(np.concatenate, zip(*pairs, strict=True))
        ends = np.cumsum([*map(len, states)])
        return cls(joined["states"], joined["observations"], joined.get("control"), ends)

    def parts(self, starts: Iterable[int], ends: Iterable[int]) -> "Runs":
        spans = [np.arange(*each) for each in zip(starts, ends, strict=True)]
        rows, own = np.concatenate(spans), np.cumsum([*map(len, spans)])
        control = None if self.control is None else self.control[rows]
        return Runs(self.states[rows], self.observations[rows], control, own)

"""What the two model selections share: a search over the bandwidth's scale β and ε."""

from collections.abc import Callable
from itertools import product
from typing import Any

from kbr_filter.base.arrays import as_floats
from kbr_filter.base.errors import KbrError
from kbr_filter.inference.checks import require_positive


def best_pair(
    loss: Callable[[float, float], float], scales: Any, epsilons: Any
) -> tuple[float, float]:
    """The (β, ε) of least loss; the first of equals."""
    grid = product(_candidates("scales", scales), _candidates("epsilons", epsilons))
    return min(grid, key=lambda pair: loss(*pair))


def _candidates(name: str, values: Any) -> list[float]:
    candidates = as_floats(name, values).ravel().tolist()
    if not candidates:
        raise KbrError(f"{name} is empty; give at least one candidate")
    for candidate in candidates:
        require_positive(f"each of {name}", candidate)
    return candidates

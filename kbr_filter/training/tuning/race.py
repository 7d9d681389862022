"""Which of two filters is better, from as few held-out parts as it takes."""

import math
from collections.abc import Iterable

import numpy as np

from kbr_filter.arrays import Array

# Errors last, so a fold's steps count as only so many independent blocks.
BLOCKS = 8
# A race ends once the other folds can be expected to gain less than this share of the loss. A false
# winner leads a search astray, so its limit is far lower.
LOSERS_REGRET, WINNERS_REGRET = 3e-3, 1e-6


def _regret(gap: float, doubt: float) -> float:
    """The mean loss from trusting the sign of a `gap` that has this standard deviation."""
    z = abs(gap) / (doubt + 1e-300)
    tail = math.exp(-(min(z, 40.0) ** 2) / 2) / math.sqrt(math.tau)
    return doubt * tail - abs(gap) * math.erfc(z / math.sqrt(2)) / 2


def is_lower(folds: Iterable[tuple[Array, Array]], steps: int) -> bool:
    """Whether the first's losses have the lower sum. The `folds` give both for `steps` in all."""
    gaps, total, seen = list[float](), 0.0, 0
    for own, other in folds:
        gaps += [float(each.sum()) for each in np.array_split(own - other, BLOCKS) if len(each)]
        total, seen = total + float(other.sum()), seen + len(own)
        if len(gaps) >= BLOCKS:
            doubt = float(np.std(gaps, ddof=1)) * math.sqrt(len(gaps) * max(1 - seen / steps, 0))
            if (
                _regret(sum(gaps), doubt)
                < (WINNERS_REGRET if sum(gaps) < 0 else LOSERS_REGRET) * total
            ):
                break
    return sum(gaps) < 0

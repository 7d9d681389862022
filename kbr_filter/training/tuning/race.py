"""Which of two filters is better, from as few held-out parts as it takes."""

import math
from collections.abc import Iterable

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.training.tuning.descent import LEAST_GAIN

# Errors last, so a fold's steps count as only so many independent blocks.
BLOCKS = 8
# A trial is dropped once the other folds can be expected to gain less than this part of what it had
# to win by. A false winner leads a search astray, so its limit, a share of the loss, is far lower.
LOSERS_REGRET, WINNERS_REGRET = 0.25, 1e-6


def _regret(gap: float, sigma: float) -> float:
    """The mean loss from trusting the sign of a `gap` that has this standard deviation."""
    z = abs(gap) / (sigma + 1e-300)
    tail = math.exp(-(min(z, 40.0) ** 2) / 2) / math.sqrt(math.tau)
    return sigma * tail - abs(gap) * math.erfc(z / math.sqrt(2)) / 2


def is_lower(folds: Iterable[tuple[Array, Array]], steps: int, share: float = 1.0) -> bool:
    """Whether the first's losses sum to less than a `share` of the second's.

    The `folds` give both, for `steps` in all.
    """
    gaps, total, seen = list[float](), 0.0, 0
    losers = LOSERS_REGRET * max(abs(1 - share), LEAST_GAIN)
    for count, (own, other) in enumerate(folds, 1):
        blocks = np.array_split(own - share * other, BLOCKS)
        gaps += [float(each.sum()) for each in blocks if len(each)]
        total, seen = total + share * float(other.sum()), seen + len(own)
        if len(gaps) >= BLOCKS:
            # Folds differ by more than their blocks do, which the first few cannot show.
            unseen = max(1 - seen / steps, 0) * (1 + 1 / count)
            sigma = float(np.std(gaps, ddof=1)) * math.sqrt(len(gaps) * unseen)
            if _regret(sum(gaps), sigma) < (WINNERS_REGRET if sum(gaps) < 0 else losers) * total:
                break
    return sum(gaps) < 0

"""Ranges by REP-117: −inf is too close, +inf is no return, NaN is invalid."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError

LARGEST = sys.float_info.max


def require_limit(name: str, limit: float) -> None:
    if not limit > 0:
        raise KbrError(f"{name} is {limit:g}, but must be positive; fix the sensor's driver")


def cleaned(ranges: Array, near: float, far: float, no_return: float) -> Array:
    """Ranges with the special values replaced. Drivers also send 0 for an invalid one."""
    result = ranges.copy()
    result[ranges > (far if far < LARGEST else LARGEST)] = no_return
    result[ranges < near if near > 0 else ranges <= 0] = np.nan
    result[ranges == -np.inf] = near
    return result


def longest_return(ranges: Array, far: float) -> float:
    """What stands for no return: a limit of 80 m would swamp every other beam in a small room."""
    returns = ranges[(ranges > 0) & (ranges <= far) & np.isfinite(ranges)]
    return float(returns.max()) if returns.size else min(far, 100.0)


@dataclass(frozen=True)
class RangeDecoder:
    no_return: float
    labels = ("range",)

    @classmethod
    def fit(cls, messages: Sequence[Any]) -> "RangeDecoder":
        require_limit("max_range", limit := float(messages[0].max_range))
        ranges = np.array([message.range for message in messages])
        return cls(min(limit, 1.5 * longest_return(ranges, limit)))

    def __call__(self, message: Any) -> Array:
        require_limit("max_range", message.max_range)
        ranges = np.array([message.range], dtype=np.float64)
        return cleaned(ranges, message.min_range, message.max_range, self.no_return)

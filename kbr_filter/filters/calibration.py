"""What held-out steps taught about a filter: how to correct its covariance, and when it is lost."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.compiled.jit import compiled


@dataclass(frozen=True)
class Calibration:
    """The covariance P becomes P ∘ `gain` + `floor` + novelty² · `novelty_floor`.

    A narrow belief is too sure of itself, but a wide one is not. So the gain fades towards 1, and
    is half way there when the position's total variance is 1 / `fading`.

    A filter is lost when it expects an error above `tolerance`. One that could not find the robot
    on held-out data is not `trusted`, and is always lost.
    """

    gain: Array
    fading: float
    floor: Array
    novelty_floor: Array | None
    novelty_limits: tuple[float, ...]
    tolerance: float
    trusted: bool

    def __post_init__(self) -> None:
        require_shape("the covariance gain", self.gain, None, None)
        for floor in (self.floor, self._novelty_floor):
            require_shape("the covariance floor", floor, *self.gain.shape)
        if not all(limit > 0 for limit in (*self.novelty_limits, self.tolerance)):
            raise KbrError("the novelty limits and the tolerance must be above 0")

    @cached_property
    def _novelty_floor(self) -> Array:
        return np.zeros_like(self.floor) if self.novelty_floor is None else self.novelty_floor

    def correct(self, covariance: Array, novelty: float, axes: Array) -> tuple[Array, float]:
        """The covariance, and the RMS error that it expects along the tangent `axes`."""
        corrected, floors = covariance.copy(), (self.floor, self._novelty_floor)
        return corrected, _correct(corrected, axes, self.gain, self.fading, *floors, novelty)


@compiled
def _correct(
    covariance: Array,
    axes: Array,
    gain: Array,
    fading: float,
    floor: Array,
    novelty_floor: Array,
    novelty: float,
) -> float:
    before = after = 0.0
    for i in axes:
        before += covariance[i, i]
    share, sigma = 1 / (1 + fading * before), min(novelty, 1.0) ** 2
    for i in range(len(gain)):
        for j in range(len(gain)):
            covariance[i, j] *= 1 - share + share * gain[i, j]
            covariance[i, j] += floor[i, j] + sigma * novelty_floor[i, j]
    for i in axes:
        after += covariance[i, i]
    return math.sqrt(max(after, 0.0))

"""A kernel whose sensor measures the state: what a belief that navigates asks of it."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

from kbr_filter.base.arrays import Array
from kbr_filter.sensors.kernel import SensorKernel


class StateKernel(SensorKernel):
    # Whether it says where the robot is. Its channels' `roles` are empty for a plain vector.
    locates: bool
    roles: tuple[str, ...]

    novelty_limit, is_bounded, is_direct = 1.0, False, True

    @abstractmethod
    def widened(self, reading: Any, factor: float) -> Any:
        """With errors that are so many times as large."""

    @abstractmethod
    def expected_error(self, reading: Any) -> float:
        """Of one reading's position, as a root mean square."""

    @abstractmethod
    def position_of(self, readings: Sequence[Any], guess: Array) -> Array:
        """Roughly where these readings, also of others of its kind, put the robot; or the guess."""

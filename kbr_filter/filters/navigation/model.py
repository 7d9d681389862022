"""All that a filter needs to navigate by an IMU, odometry and sensors that measure the state."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.filters.navigation.aided import Aided
from kbr_filter.filters.navigation.belief import NavigationBelief, Trust
from kbr_filter.filters.paper.factorised import KALMAN, Factorised
from kbr_filter.filters.paper.pairs import Rule
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.motion.inertial import Imu
from kbr_filter.motion.model import Motion
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.sensors.state_kernel import StateKernel


@dataclass(frozen=True)
class NavigationModel:
    """`states` are some of training's, and a filter starts around the first."""

    motion: Motion
    imu: Imu | None
    states: Array
    rule: Rule | None
    trust: Trust

    def __post_init__(self) -> None:
        require_shape("the training states", self.states, None, self.space.dim)
        if not len(self.states) or (self.rule and self.rule.errors is None):
            raise KbrError("the parts of the model do not belong together")

    @property
    def space(self) -> StateSpace:
        return self.motion.space

    @cached_property
    def _table(self) -> Array:
        return Factorised(self.rule).table if self.rule else KALMAN

    def belief(
        self, kernels: Sequence[SensorKernel], kind: type[Aided] = Aided
    ) -> NavigationBelief:
        """A baseline brings its own `kind` of steps. Only the first kernel is not a direct one."""
        aided = kind(self.motion, self.imu, kernels, self._table if kind is Aided else KALMAN)
        may_slide = bool(self.imu and self.imu.may_slide)
        own = cast(Sequence[StateKernel], kernels)
        return NavigationBelief(aided, own, self.states[0], may_slide, self.trust)

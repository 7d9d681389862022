"""All that training fitted to a plant."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.filters.paper.factorised import Factorised
from kbr_filter.filters.paper.pairs import Rule
from kbr_filter.filters.plant.belief import PlantBelief
from kbr_filter.filters.plant.chart import Chart
from kbr_filter.filters.plant.fusion import Dynamics, Fusion
from kbr_filter.filters.plant.memory import Inputs
from kbr_filter.filters.plant.reader import Reader
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.sensors.kernel import SensorKernel


@dataclass(frozen=True)
class PlantModel:
    """It steps once a `period`.

    `transitions` (n, 2, dim) are some of training's, which give known dynamics a noise.
    """

    chart: Chart
    period: float
    inputs: Inputs
    reader: Reader
    dynamics: Dynamics
    rule: Rule | None
    transitions: Array

    def __post_init__(self) -> None:
        require_shape("the transitions", self.transitions, None, 2, self.space.dim)
        e, size, dynamics = len(self.chart.centre), len(self.reader.memory.mean), self.dynamics
        sizes = self.reader.members.shape, dynamics.step.shape, len(self.reader.memory.offset)
        wanted = (size, e), (dynamics.known + size, e), self.inputs.readings + self.inputs.commands
        if (
            sizes != wanted
            or dynamics.noise.ndim != 2
            or self.period <= 0
            or (self.rule and self.rule.errors is None)
        ):
            raise KbrError("the parts of the plant do not belong together")

    @property
    def space(self) -> StateSpace:
        return self.chart.space

    @property
    def states(self) -> Array:
        return self.transitions[:, 0]

    @cached_property
    def _factorised(self) -> Factorised | None:
        return Factorised(self.rule) if self.rule else None

    def belief(
        self, kernels: Sequence[SensorKernel] = (), fusion: Fusion | None = None
    ) -> PlantBelief:
        """A baseline brings its own `fusion`."""
        fusion = fusion or Fusion(self.dynamics, self._factorised)
        return PlantBelief(self.chart, self.period, self.inputs, self.reader, fusion)

"""What the sensors read across the state space: training observations, averaged in small cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kbr_filter.base.arrays import Array, require_indices, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.sensors.vectors import embedding


@dataclass(frozen=True)
class ObservationField:
    """A k-d tree of cells for each group of channels that are measured together.

    Group g owns rows `starts[g]` to `starts[g + 1]` of `points` (embedded states), `axes`,
    `values` and `shares` (how much of the ridge a cell bears). `channels[g]` lists its features,
    padded with -1, and `constants[g]` its kernel length and ridge. A last tree, with no channels,
    marks the area that training covers.
    """

    points: Array
    axes: Array
    values: Array
    shares: Array
    starts: Array
    channels: Array
    wraps: Array
    constants: Array

    def __post_init__(self) -> None:
        require_shape("the cells", self.points, None, None)
        require_shape("the channel groups", self.channels, None, None)
        (count, width), (groups, widest) = self.points.shape, self.channels.shape
        require_shape("the cells' axes", self.axes, count)
        require_shape("the cells' values", self.values, count, widest)
        require_shape("the cells' shares", self.shares, count)
        require_shape("the groups' starts", self.starts, groups + 2)
        require_shape("the groups' constants", self.constants, groups, 2)
        require_shape("the angle mask", self.wraps, None)
        require_indices("the cells' axes", self.axes, width)
        require_indices("the groups' starts", self.starts, count + 1)
        require_indices("the channel groups", self.channels, len(self.wraps), lowest=-1)
        if (np.diff(self.starts) <= 0).any():
            raise KbrError("a group of channels has no cells")

    @cached_property
    def arrays(self) -> embedding.Cells:
        return embedding.Cells(*(getattr(self, name) for name in embedding.Cells._fields))

    @cached_property
    def groups(self) -> list[Array]:
        return [row[row >= 0] for row in self.channels]

    def expect(
        self, group: int, points: Array, reuse: float = 0.0, reach: float = np.inf
    ) -> tuple[Array, Array]:
        """A group's expected channels at embedded states, and the factor on their noise."""
        means, factors = embedding.expect_all(
            self.arrays, group, np.ascontiguousarray(points), float(reuse), float(reach)
        )
        return means[:, : len(self.groups[group])], factors

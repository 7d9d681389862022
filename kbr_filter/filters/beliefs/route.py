"""What every belief keeps of the training logs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.filters.belief import Moments
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.motion.model import Motion

# Of a belief's active samples, or its particles.
MAX_ACTIVE = 100_000


@dataclass(frozen=True)
class Route:
    """The training samples' states (n, dim) and body-frame velocities (n, d), and their motion."""

    motion: Motion
    states: Array
    velocities: Array

    def __post_init__(self) -> None:
        require_shape("the samples", self.states, None, self.space.dim)
        require_shape("the velocities", self.velocities, len(self.states), self.space.tangent_dim)
        if not len(self.states):
            raise KbrError("a model needs samples")

    @property
    def space(self) -> StateSpace:
        return self.motion.space

    @cached_property
    def anywhere(self) -> Moments:
        """The moments of a belief that knows nothing."""
        return self.space.moments(self.states, np.full(len(self.states), 1 / len(self.states)))

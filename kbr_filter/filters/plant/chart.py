"""A state as Euclidean coordinates, so that a plant's filter need not know of angles."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.filters.belief import Moments
from kbr_filter.geometry import manifold
from kbr_filter.inference.kernels import TraceKernel
from kbr_filter.inference.spaces import StateSpace


@dataclass(frozen=True)
class Chart:
    """`StateSpace.embed` with these `scales`, less the training states' `centre`."""

    space: StateSpace
    scales: Array
    centre: Array

    def __post_init__(self) -> None:
        require_shape("the state scales", self.scales, self.space.tangent_dim)
        require_shape("the states' centre", self.centre, self.space.embedded_dim)

    def points(self, states: Array) -> Array:
        return self.space.embed(states, self.scales) - self.centre

    def embedded(self, state: Array, covariance: Array) -> Moments:
        slope = self._slope(state)
        return self.points(state), slope.T @ covariance @ slope

    def state(self, point: Array) -> Array:
        """The nearest one."""
        space, point = self.space, point + self.centre
        if self._is_flat:
            return point * self.scales
        plain, count = len(space.plain), len(space.angular)
        state, (cos, sin) = np.empty(space.dim), point[plain:][: 2 * count].reshape(2, count)
        state[space.plain] = point[:plain] * self.scales[space.plain]
        state[space.angular] = np.arctan2(sin, cos)
        if space.quaternion:
            nearest = TraceKernel().mean(point[-9:].reshape(1, 3, 3), np.ones(1))
            state[-4:] = Rotation.from_matrix(nearest).as_quat()
        return state

    def moments(self, point: Array, covariance: Array) -> Moments:
        """The state, and its tangent covariance."""
        state = self.state(point)
        if self._is_flat:
            return state, covariance * self._areas
        slope = self._slope(state)
        return state, slope @ covariance @ slope.T * self._areas**2

    def _slope(self, state: Array) -> Array:
        return manifold.embed(state, self._kinds, self.scales, len(self.centre))[1]

    @cached_property
    def _is_flat(self) -> bool:
        return not self.space.turning_axes

    @cached_property
    def _areas(self) -> Array:
        return np.outer(self.scales, self.scales)

    @cached_property
    def _kinds(self) -> Array:
        return manifold.coordinate_kinds(self.space)

"""State spaces: vectors, with angles that wrap and at most one unit quaternion.

A state is a flat array. Differences and covariances live in the tangent space: the state's own
coordinates, with a quaternion's four replaced by three at the end, the rotation about the fixed
x, y and z axes (ROS's convention).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.base.limits import MAX_STATE_WIDTH

QUATERNION_NAMES = ("qx", "qy", "qz", "qw")


def wrap(angles: Array) -> Array:
    """Angles in [-π, π)."""
    return angles - 2 * np.pi * np.floor(angles / (2 * np.pi) + 0.5)


def nearest_psd(matrix: Array) -> Array:
    """The closest positive semi-definite matrix."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    root = vectors * np.sqrt(np.maximum(values, 0.0))
    return root @ root.T


def _rotation(quaternions: Array) -> Rotation:
    return Rotation.from_quat(np.array(quaternions.reshape(-1, 4)))


@dataclass(frozen=True)
class StateSpace:
    """The coordinates of a state. Those named qx, qy, qz and qw form a quaternion."""

    names: tuple[str, ...]
    angles: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not 0 < len(self.names) <= MAX_STATE_WIDTH:
            raise KbrError(f"a state has 1 to {MAX_STATE_WIDTH} values, not {len(self.names)}")
        if len(set(self.names)) < len(self.names):
            raise KbrError(f"the state names a coordinate twice: {', '.join(self.names)}")
        if unknown := [name for name in self.angles if name not in self.names]:
            raise KbrError(f"angle {unknown[0]!r} is not in the state ({', '.join(self.names)})")

    def _find(self, *wanted: str) -> list[int]:
        lowered = [name.lower() for name in self.names]
        return [lowered.index(name) for name in wanted if name in lowered]

    @property
    def dim(self) -> int:
        return len(self.names)

    @cached_property
    def quaternion(self) -> list[int]:
        """State indices of qx, qy, qz, qw; empty without a quaternion."""
        found = self._find(*QUATERNION_NAMES)
        return found if len(found) == 4 else []

    @cached_property
    def scalars(self) -> list[int]:
        """State indices of everything but the quaternion, in tangent order."""
        return [index for index in range(self.dim) if index not in self.quaternion]

    @cached_property
    def angular(self) -> list[int]:
        """State indices of the angles."""
        return [index for index in self.scalars if self.names[index] in self.angles]

    @cached_property
    def plain(self) -> list[int]:
        """State indices of the coordinates that do not wrap."""
        return [index for index in self.scalars if index not in self.angular]

    @cached_property
    def position(self) -> list[int]:
        """State indices of x, y and z, or of all plain coordinates where those names are absent."""
        return self._find("x", "y", "z") if len(self._find("x", "y")) == 2 else self.plain

    @cached_property
    def error_axes(self) -> list[int]:
        """The tangent axes along which an error is measured: the position's, or else all."""
        return self.to_tangent(self.position) or list(range(self.tangent_dim))

    @cached_property
    def turning_axes(self) -> list[int]:
        """The tangent axes of the angles and the quaternion."""
        return [*self.to_tangent(self.angular), *range(len(self.scalars), self.tangent_dim)]

    @cached_property
    def heading(self) -> int | None:
        """State index of a planar pose's heading."""
        if len(self.position) < 2 or self.quaternion:
            return None
        if len(self.angular) == 1 and (len(self.position) == 2 or self._find("x")):
            return self.angular[0]
        return None

    @property
    def is_planar_pose(self) -> bool:
        return self.dim == 3 and self.heading is not None

    @cached_property
    def is_spatial_pose(self) -> bool:
        return bool(self.quaternion) and len(self.position) == 3

    @cached_property
    def has_position(self) -> bool:
        """Whether `position` is a place in metres, and not just some numbers."""
        return len(self._find("x", "y")) == 2 or self.heading is not None or self.is_spatial_pose

    @cached_property
    def tangent_names(self) -> tuple[str, ...]:
        rotation = ("rx", "ry", "rz") if self.quaternion else ()
        return (*(self.names[index] for index in self.scalars), *rotation)

    @property
    def tangent_dim(self) -> int:
        return len(self.tangent_names)

    @property
    def embedded_dim(self) -> int:
        return len(self.plain) + 2 * len(self.angular) + (9 if self.quaternion else 0)

    @cached_property
    def canonical_order(self) -> list[int]:
        """State indices in the order that the filters work in, with the quaternion last."""
        return self.scalars + self.quaternion

    @cached_property
    def canonical(self) -> "StateSpace":
        return StateSpace(tuple(self.names[index] for index in self.canonical_order), self.angles)

    def to_tangent(self, indices: list[int]) -> list[int]:
        """Where these (non-quaternion) state indices stand in a tangent vector."""
        return [self.scalars.index(index) for index in indices]

    def normalise(self, states: Array) -> Array:
        """States (..., dim) with wrapped angles and unit quaternions; a zero one becomes NaN."""
        result = np.array(states, dtype=np.float64)
        if self.angular:
            result[..., self.angular] = wrap(result[..., self.angular])
        if self.quaternion:
            norm = np.linalg.norm(result[..., self.quaternion], axis=-1, keepdims=True)
            result[..., self.quaternion] /= np.where(norm > 1e-9, norm, np.nan)
        return result

    def minus(self, states: Array, origins: Array) -> Array:
        """Tangent vectors (..., tangent_dim) that lead from `origins` to `states`."""
        difference = states - origins
        if self.angular:
            difference[..., self.angular] = wrap(difference[..., self.angular])
        if not self.quaternion:
            return difference
        turn = np.zeros((*difference.shape[:-1], 3))
        if turn.size:
            ends, starts = np.broadcast_arrays(states, origins)
            between = (
                _rotation(ends[..., self.quaternion])
                * _rotation(starts[..., self.quaternion]).inv()
            )
            turn = between.as_rotvec().reshape(turn.shape)
        return np.concatenate([difference[..., self.scalars], turn], axis=-1)

    def plus(self, states: Array, tangents: Array) -> Array:
        """The inverse of `minus`."""
        if not self.quaternion:
            result = states + tangents
        else:
            leading = np.broadcast_shapes(states.shape[:-1], tangents.shape[:-1])
            result = np.array(np.broadcast_to(states, (*leading, self.dim)))
            result[..., self.scalars] += tangents[..., :-3]
            if result.size:
                turn = np.array(np.broadcast_to(tangents[..., -3:], (*leading, 3))).reshape(-1, 3)
                turned = Rotation.from_rotvec(turn) * _rotation(result[..., self.quaternion])
                result[..., self.quaternion] = turned.as_quat().reshape(*leading, 4)
        if self.angular:
            result[..., self.angular] = wrap(result[..., self.angular])
        return result

    def mean(self, states: Array, weights: Array) -> Array:
        """The chordal mean of states (n, dim) under weights that sum to 1 and may be negative."""
        mean = weights @ states
        for index in self.angular:
            angles = states[:, index]
            mean[index] = np.arctan2(weights @ np.sin(angles), weights @ np.cos(angles))
        if self.quaternion:
            quaternions = states[:, self.quaternion]
            best = np.linalg.eigh((quaternions.T * weights) @ quaternions)[1][:, -1]
            mean[self.quaternion] = best if best[3] >= 0 else -best
        return mean

    def moments(self, states: Array, weights: Array) -> tuple[Array, Array]:
        """The mean and its positive semi-definite tangent covariance."""
        mean = self.mean(states, weights)
        offsets = self.minus(states, mean)
        covariance = (offsets.T * weights) @ offsets
        return mean, nearest_psd(covariance) if weights.min() < 0 else covariance

    def embed(self, states: Array, scales: Array) -> Array:
        """Euclidean coordinates in which a small tangent step d has length |d / scales|.

        Plain coordinates come first, then each angle's cosine, each angle's sine, and the
        rotation matrix.
        """
        angles = states[..., self.angular]
        angle_scales = scales[self.to_tangent(self.angular)]
        parts = [
            states[..., self.plain] / scales[self.to_tangent(self.plain)],
            np.cos(angles) / angle_scales,
            np.sin(angles) / angle_scales,
        ]
        if self.quaternion:
            matrices = _rotation(states[..., self.quaternion]).as_matrix()
            parts.append(matrices.reshape(*states.shape[:-1], 9) / (np.sqrt(2) * scales[-1]))
        return np.ascontiguousarray(np.concatenate(parts, axis=-1))


def even_normals(count: int, d: int) -> Array:
    """At least `count` points (n, d) in opposite pairs, with exactly unit covariance."""
    half = np.random.default_rng(0).normal(size=(max(count // 2, 6 * d), d))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.vstack([half, -half])

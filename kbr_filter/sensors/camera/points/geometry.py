"""A camera's pose, and points as a direction and an inverse depth from where they were first seen.

So a star is a point like any other, and so is one
whose distance the training frames did not show.

A step (6,) moves a pose and then turns it in place, both along the world's axes.
"""

from typing import NamedTuple

import numpy as np

from kbr_filter.base import opencv as cv2
from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.geometry import se3

Vector = tuple[float, float, float]


def lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def middle(values: Array) -> Array:
    """A median along the first axis. numpy's own is slow for a few values."""
    return np.sort(values, axis=0)[len(values) // 2]


class Pose(NamedTuple):
    """`turn` (3, 3) leads from the optical frame to the world."""

    place: Array
    turn: Array

    def stepped(self, step: Array) -> "Pose":
        return Pose(self.place + step[:3], cv2.Rodrigues(step[3:])[0] @ self.turn)

    def step_to(self, other: "Pose") -> Array:
        return se3.minus(
            se3.from_matrix(other.turn @ self.turn.T, other.place - self.place), se3.IDENTITY
        )


class Points(NamedTuple):
    """Unit `rays` (n, 3) in the world from `origins` (n, 3).

    `sigma` is the `inverse_depth`'s spread.
    """

    origins: Array
    rays: Array
    inverse_depth: Array
    sigma: Array

    def take(self, rows: Array) -> "Points":
        return Points(*[each.take(rows, axis=0) for each in self])

    def seen_from(self, place: Array) -> Array:
        """Directions in the world. Their length is the distance, over that from the origin."""
        return self.rays + self.inverse_depth[:, None] * (self.origins - place)


@compiled
def direction(points: Points, n: int, place: Array) -> Vector:
    """One of `seen_from`."""
    origins, rays, near = points.origins, points.rays, points.inverse_depth[n]
    return (
        rays[n, 0] + near * (origins[n, 0] - place[0]),
        rays[n, 1] + near * (origins[n, 1] - place[1]),
        rays[n, 2] + near * (origins[n, 2] - place[2]),
    )


@compiled
def in_frame(turn: Array, x: float, y: float, z: float) -> Vector:
    """A vector of the world, as a camera with that turn has it."""
    return (
        turn[0, 0] * x + turn[1, 0] * y + turn[2, 0] * z,
        turn[0, 1] * x + turn[1, 1] * y + turn[2, 1] * z,
        turn[0, 2] * x + turn[1, 2] * y + turn[2, 2] * z,
    )


def spun(rays: Array, spin: Array, shares: Array) -> Array:
    """Rays (..., 3), each turned by its share (..., 1) of a small `spin`."""
    return rays - shares * (rays @ se3.skew(spin))


def crossed(rows: Array, vectors: Array) -> Array:
    """Each of the rows (n, k, 3) × its vector (n, 3)."""
    return rows @ se3.skew(vectors.reshape(-1, 3))

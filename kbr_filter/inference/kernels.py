"""The Gaussian, the trace and a caller's kernel, each with the geometry of its space.

A kernel works in two stages, so that training points are prepared only once: `embed` turns points
into rows of Euclidean coordinates, and `between` gives the kernel's values on such rows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy.spatial.distance import cdist, pdist
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array, as_floats
from kbr_filter.base.errors import KbrError
from kbr_filter.inference.checks import require_count, require_finite, require_positive
from kbr_filter.inference.spaces import wrap

MEDIAN_POINTS = 500
MAX_BANDWIDTH = 1e150
CHECKED_POINTS = 64
PREIMAGE_STARTS = 10
PREIMAGE_ITERATIONS = 200
PREIMAGE_TOLERANCE = 1e-7
ROTATION_TOLERANCE = 1e-2
# Kernel values stop at exp(-150): products of smaller ones are denormal, which is very slow.
LEAST_EXPONENT = -150.0


def median_distance(coordinates: Array) -> float:
    """The median heuristic: the median distance between distinct rows, or 1 if there are none."""
    if len(coordinates) > MEDIAN_POINTS:
        chosen = np.random.default_rng(0).choice(len(coordinates), MEDIAN_POINTS, replace=False)
        coordinates = coordinates[chosen]
    distances = pdist(coordinates)
    distances = distances[distances > 0]
    return float(np.median(distances)) if len(distances) else 1.0


@dataclass(frozen=True)
class GaussianKernel:
    """k(a, b) = exp(-|a - b|² / 2σ²).

    σ is `bandwidth`; None stands for the median distance between the training points. `angles`
    are the columns that hold radians: they are compared as points on the unit circle.
    """

    bandwidth: float | None = None
    angles: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            require_positive("the bandwidth", self.bandwidth)
            if not 1 / MAX_BANDWIDTH < self.bandwidth < MAX_BANDWIDTH:
                raise KbrError(
                    f"the bandwidth {self.bandwidth} cannot be squared; rescale the data"
                )
        columns = np.ravel(self.angles).tolist()
        for column in columns:
            require_count("the column of an angle", column, least=0)
        object.__setattr__(self, "angles", tuple(sorted(set(columns))))

    def fitted(self, points: Array) -> "GaussianKernel":
        """This kernel with its bandwidth settled for `points`."""
        width = points[0].size
        if self.angles and self.angles[-1] >= width:
            raise KbrError(f"angles names column {self.angles[-1]}, but the last is {width - 1}")
        return replace(self, bandwidth=self.bandwidth or median_distance(self.embed(points)))

    def scaled(self, factor: float) -> "GaussianKernel":
        return replace(self, bandwidth=factor * self._sigma)

    @property
    def _sigma(self) -> float:
        if self.bandwidth is None:
            raise KbrError("this kernel has no bandwidth yet; give it one, or call fitted(points)")
        return self.bandwidth

    def embed(self, points: Array) -> Array:
        rows = points.reshape(len(points), -1)
        if not self.angles:
            return rows
        angles = rows[:, self.angles]
        return np.hstack([np.delete(rows, self.angles, axis=1), np.cos(angles), np.sin(angles)])

    def between(self, left: Array, right: Array) -> Array:
        values = cdist(left, right, "sqeuclidean")
        np.minimum(values, -2 * LEAST_EXPONENT * self._sigma**2, out=values)
        values *= -0.5 / self._sigma**2
        return np.exp(values, out=values)

    def diagonal(self, coordinates: Array) -> Array:
        return np.ones(len(coordinates))

    def mean(self, points: Array, weights: Array) -> Array:
        """The mean under weights (..., n) that sum to 1; angles are averaged on the circle."""
        rows = points.reshape(len(points), -1)
        mean = weights @ rows
        if self.angles:
            angles = rows[:, self.angles]
            mean[..., self.angles] = np.arctan2(weights @ np.sin(angles), weights @ np.cos(angles))
        return mean.reshape(weights.shape[:-1] + points.shape[1:])

    def offsets(self, points: Array, origin: Array) -> Array:
        offsets = (points - origin).reshape(len(points), -1)
        offsets[:, self.angles] = wrap(offsets[:, self.angles])
        return offsets

    def preimage(self, points: Array, weights: Array) -> Array:
        """A local maximum of m(x) = Σ wᵢ k(x, Xᵢ), by the fixed point x ← Σ wᵢ kᵢ Xᵢ / Σ wᵢ kᵢ."""
        coordinates = self.embed(points)
        heaviest = np.argsort(weights)[-PREIMAGE_STARTS:]
        starts = np.concatenate([self.mean(points, weights)[None], points[heaviest]])
        terms = self.between(self.embed(starts), coordinates) * weights
        start = np.argmax(terms.sum(axis=1))
        best, pull = starts[start], terms[start]
        for _ in range(PREIMAGE_ITERATIONS):
            if (height := pull.sum()) <= 0:
                break
            moved = self.mean(points, pull / height)
            pull = self.between(self.embed(moved[None]), coordinates)[0] * weights
            # Under negative weights a step can lead downhill.
            if pull.sum() > height:
                best = moved
            if pull.sum() <= height * (1 + PREIMAGE_TOLERANCE):
                break
        return best


@dataclass(frozen=True)
class TraceKernel:
    """k(A, B) = Tr(ABᵀ), for 3 × 3 rotation matrices. Estimates stay within SO(3)."""

    def fitted(self, points: Array) -> "TraceKernel":
        """This kernel, once `points` prove to be rotations."""
        if points.shape[1:] != (3, 3):
            raise KbrError(
                f"the trace kernel needs rotation matrices of shape (n, 3, 3), not {points.shape}; "
                "scipy's Rotation.as_matrix() makes them"
            )
        skew = np.abs(points @ points.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
        wrong = (skew > ROTATION_TOLERANCE) | (np.linalg.det(points) < 0)
        if wrong.any():
            raise KbrError(
                f"the trace kernel needs rotations, and matrix {np.argmax(wrong)} is not one; "
                "use GaussianKernel for general matrices"
            )
        return self

    def scaled(self, factor: float) -> "TraceKernel":
        """There is no bandwidth to scale."""
        return self

    def embed(self, points: Array) -> Array:
        return points.reshape(len(points), 9)

    def between(self, left: Array, right: Array) -> Array:
        return left @ right.T

    def diagonal(self, coordinates: Array) -> Array:
        return np.einsum("ij,ij->i", coordinates, coordinates)

    def mean(self, points: Array, weights: Array) -> Array:
        """The rotation nearest to Σ wᵢ Rᵢ, for weights (..., n)."""
        left, _, right = np.linalg.svd(np.tensordot(weights, points, 1))
        left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
        return left @ right

    def offsets(self, points: Array, origin: Array) -> Array:
        """Rotation vectors about the fixed axes."""
        return Rotation.from_matrix(points @ origin.T).as_rotvec()

    def preimage(self, points: Array, weights: Array) -> Array:
        """The nearest rotation is also the one that maximises Σ wᵢ Tr(R Rᵢᵀ)."""
        return self.mean(points, weights)


@dataclass(frozen=True)
class FunctionKernel:
    """A caller's function, which gives the matrix k(aᵢ, bⱼ) of two samples a and b.

    Their points have this `shape`. Estimates are plain weighted means.
    """

    function: Callable[[Array, Array], Any]
    shape: tuple[int, ...] | None = None

    def fitted(self, points: Array) -> "FunctionKernel":
        """This kernel, once it proves symmetric and positive semi-definite on a few `points`."""
        if self.shape == points.shape[1:]:
            return self
        own = replace(self, shape=points.shape[1:])
        some = own.embed(points[:: len(points) // CHECKED_POINTS + 1])
        gram = own.between(some, some)
        slack = 1e-5 * np.abs(gram).max()
        if not slack or np.abs(gram - gram.T).max() > slack or np.linalg.eigvalsh(gram)[0] < -slack:
            raise KbrError(
                "the kernel's matrix must be symmetric, positive semi-definite and not zero; "
                "a distance is no kernel, but exp(-distance) often is"
            )
        return own

    def scaled(self, factor: float) -> "FunctionKernel":
        """It has no bandwidth that is known."""
        return self

    def embed(self, points: Array) -> Array:
        return points.reshape(len(points), -1)

    def between(self, left: Array, right: Array) -> Array:
        if self.shape is None or left.shape[1] != math.prod(self.shape):
            raise KbrError("a kernel of your own takes whole points; give all channels, or none")
        samples = [each.reshape(-1, *self.shape).copy() for each in (left, right)]
        try:
            found = self.function(*samples)
        except Exception as error:
            raise KbrError(f"the kernel failed when called as k(a, b): {error!r}") from error
        values = np.array(as_floats("the kernel's result", found))
        if values.shape != (len(left), len(right)):
            raise KbrError(
                f"given {len(left)} and {len(right)} points, the kernel must return a matrix of "
                f"that shape, not {values.shape}"
            )
        require_finite("the kernel's result", values)
        return values

    def diagonal(self, coordinates: Array) -> Array:
        blocks = np.array_split(coordinates, len(coordinates) // CHECKED_POINTS + 1)
        return np.concatenate([self.between(each, each).diagonal() for each in blocks])

    def mean(self, points: Array, weights: Array) -> Array:
        return GaussianKernel().mean(points, weights)

    def offsets(self, points: Array, origin: Array) -> Array:
        return GaussianKernel().offsets(points, origin)

    def preimage(self, points: Array, weights: Array) -> Array:
        """Of the heaviest points, the one whose kernel function is nearest to the kernel mean."""
        coordinates, heaviest = self.embed(points), np.argsort(weights)[-CHECKED_POINTS:]
        some = coordinates[heaviest]
        nearness = 2 * self.between(some, coordinates) @ weights - self.diagonal(some)
        return points[heaviest[nearness.argmax()]]


class Similarity(Protocol):
    """All that a Gram matrix needs of a kernel."""

    def between(self, left: Array, right: Array) -> Array: ...
    def diagonal(self, coordinates: Array) -> Array: ...


Kernel = GaussianKernel | TraceKernel | FunctionKernel
# What a caller may give.
AnyKernel = Kernel | Callable[[Array, Array], Any]


def fit_kernel(name: str, kernel: Any, points: Array) -> Kernel:
    """A caller's kernel, by default the Gaussian one, made ready for `points`."""
    if kernel is None:
        kernel = GaussianKernel()
    if callable(kernel) and not isinstance(kernel, type):
        kernel = FunctionKernel(kernel)
    if not isinstance(kernel, Kernel):
        raise KbrError(
            f"{name} must be GaussianKernel(...), TraceKernel() or a function k(a, b), "
            f"not {kernel!r}"
        )
    return kernel.fitted(points)

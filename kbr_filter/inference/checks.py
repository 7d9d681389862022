"""Checks on what a caller hands to the inference library."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array, as_floats
from kbr_filter.base.errors import KbrError


def require_positive(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise KbrError(f"{name} must be a finite number above 0, not {value!r}")


def require_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise KbrError(f"{name} must be a whole number of at least {least}, not {value!r}")


def require_finite(name: str, rows: Array) -> None:
    finite = np.isfinite(rows).reshape(len(rows), -1).all(axis=1)
    if not finite.all():
        raise KbrError(f"{name} is not finite in row {np.argmin(finite)}; drop or fill that row")


def as_sample(name: str, values: Any, least: int = 1) -> Array:
    """A copy of finite points, one to a row; a point is a number, a vector or a matrix."""
    points = np.array(as_floats(name, values))
    if points.ndim == 0 or len(points) < least or points.size == 0:
        raise KbrError(
            f"{name} needs {least} or more points, a row each; its shape is {points.shape}"
        )
    require_finite(name, points)
    return points


def as_pairs(names: tuple[str, str], first: Any, second: Any, least: int) -> tuple[Array, Array]:
    """Two samples whose rows belong together."""
    left, right = as_sample(names[0], first, least), as_sample(names[1], second, least)
    if len(left) != len(right):
        raise KbrError(
            f"{names[0]} has {len(left)} rows and {names[1]} has {len(right)}; they must pair up"
        )
    return left, right


def as_points_like(name: str, values: Any, sample: Array) -> tuple[Array, bool]:
    """Rows shaped like those of `sample`, and whether the caller gave one bare point."""
    points = as_floats(name, values)
    shape = sample.shape[1:]
    is_scalar = math.prod(shape) == 1
    if points.shape == shape or (is_scalar and points.ndim == 0):
        return points.reshape(1, *shape), True
    if points.size and (points.shape[1:] == shape or (is_scalar and points.size == len(points))):
        return points.reshape(-1, *shape), False
    raise KbrError(
        f"{name} has shape {points.shape}, but a training point has shape {shape}; "
        "give one such point, or one to a row"
    )

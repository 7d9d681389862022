"""Array type names, and the shape check that fitted objects run on what they are given."""

from typing import Any

import numpy as np

from kbr_filter.base.errors import KbrError

Array = np.ndarray


def require_shape(name: str, array: Array, *shape: int | None) -> None:
    """Refuse an array of another shape; None stands for any length."""
    fits = array.ndim == len(shape) and all(
        want is None or want == got for want, got in zip(shape, array.shape, strict=True)
    )
    if not fits:
        wanted = ", ".join("any" if want is None else str(want) for want in shape)
        raise KbrError(f"{name} has shape {array.shape}, but ({wanted}) is needed")


def as_floats(name: str, values: Any) -> Array:
    """A caller's numbers as a float64 array."""
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise KbrError(f"{name} must be an array of numbers: {error}") from error


def require_indices(name: str, indices: Array, count: int, lowest: int = 0) -> None:
    """Refuse indices that compiled code would follow outside an array of `count` rows."""
    if indices.dtype.kind != "i" or (
        indices.size and not lowest <= indices.min() <= indices.max() < count
    ):
        raise KbrError(f"{name} must be whole numbers below {count}")

"""The public base class of a user's sensor. See docs/python.md."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.measurements import Measurement


class SensorModel(ABC):
    """Subclass it as a dataclass of arrays and numbers, which the model file stores.

    States are rows (n, dim), in the order in which training named their values.
    """

    @classmethod
    @abstractmethod
    def fit(cls, states: Array, values: Array) -> "SensorModel":
        """The model of a sensor that read `values` (n, channels) at those states."""

    @abstractmethod
    def log_likelihood(self, measurement: Measurement, states: Array) -> Array:
        """How likely this reading is at each state: (n,)."""

    @abstractmethod
    def draw(self, states: Array, generator: np.random.Generator) -> Array:
        """What the sensor might read at each state, noise included: (n, channels)."""

    def linearise(
        self, measurement: Measurement, mean: Array, covariance: Array
    ) -> tuple[Array, Array] | None:
        """g and J, so that the log likelihood is about gᵀδ − δᵀJδ / 2 a step δ from the mean.

        By default they are fitted to `log_likelihood`.
        """
        return None

    def propose(self, measurement: Measurement) -> Array | None:
        """States at which it may have been taken. By default, the likeliest ones of training."""
        return None


def _subclasses(base: Any) -> Iterator[type[SensorModel]]:
    for each in base.__subclasses__():
        yield each
        yield from _subclasses(each)


def class_named(name: str, fields: set[str]) -> type[SensorModel]:
    """Among those that the program has imported, as a model file must not make it run code."""
    found = [each for each in _subclasses(SensorModel) if each.__qualname__ == name]
    if not found:
        raise KbrError(
            f"the model was trained with the sensor model {name}; import that class, or give the "
            "config that names it under `sensors`"
        )
    if set(getattr(found[-1], "__dataclass_fields__", ())) != fields:
        raise KbrError(f"{name} had the fields {', '.join(sorted(fields))}; train the model again")
    return found[-1]

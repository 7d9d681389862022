"""JointState, read by joint name since publishers may order joints as they like."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.messages.specs import listing, matches

QUANTITIES = ("position", "velocity", "effort")


@dataclass(frozen=True)
class JointDecoder:
    """Each label is `quantity.joint`. A joint that a message leaves out is missing."""

    labels: tuple[str, ...]

    @classmethod
    def fit(cls, messages: Sequence[Any], fields: Sequence[str]) -> "JointDecoder":
        """A field is a quantity, a joint (its position), `quantity.joint` or `quantity[0]`."""
        available = list(
            dict.fromkeys(
                f"{quantity}.{joint}"
                for quantity in QUANTITIES
                for message in messages
                for joint in message.name[: len(getattr(message, quantity))]
            )
        )
        indexed = {
            f"{quantity}[{index}]": f"{quantity}.{joint}"
            for quantity in QUANTITIES
            for index, joint in enumerate(messages[0].name)
        }
        labels: list[str] = []
        for field in fields or ["*"]:
            patterns = (indexed.get(field, field), f"{field}.*", f"position.{field}")
            found = [name for name in available if any(matches(each, name) for each in patterns)]
            if not found:
                raise KbrError(f"no joint value {field!r}; there are: {listing(available)}")
            labels += found
        return cls(tuple(dict.fromkeys(labels)))

    def __call__(self, message: Any) -> Array:
        known = {
            f"{quantity}.{joint}": value
            for quantity in QUANTITIES
            for joint, value in zip(message.name, getattr(message, quantity), strict=False)
        }
        return np.array([known.get(label, np.nan) for label in self.labels], dtype=np.float64)

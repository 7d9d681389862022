"""A cloud's value: an even choice of its points (n, 3)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.messages.clouds import timed_points
from kbr_filter.sensors.cloud.table import firsts, keys_at

# Of a message so many points are read, and so many of those kept.
READ_POINTS, KEPT_POINTS = 20_000, 4096
# A point nearer than this is on the sensor or its housing.
NEAREST, FARTHEST = 0.2, 250.0
# The points that are kept first are each alone in a cube of this share of the usual range.
APART = 0.05


def usual_range(points: Array) -> float:
    return float(np.median(np.linalg.norm(points[:500], axis=1)))


@dataclass(frozen=True)
class PointDecoder:
    """`is_timed` is False if the training clouds' points had no times.

    A driver may leave those in a cloud that it has deskewed. `is_skewed` is None until turns show.
    """

    count: int = KEPT_POINTS
    is_timed: bool = True
    is_skewed: bool | None = None

    @classmethod
    def fit(cls, clouds: Sequence[Any]) -> "PointDecoder":
        return cls(is_timed=cls().sweep(clouds[0])[1] is not None)

    @property
    def labels(self) -> tuple[str, ...]:
        return ()

    @property
    def is_unsettled(self) -> bool:
        return self.is_timed and self.is_skewed is None

    def sweep(self, cloud: Any) -> tuple[Array, Array | None]:
        """The kept points, in the sensor's frame, and their seconds after the stamp if known."""
        points, times = timed_points(cloud, READ_POINTS, NEAREST, FARTHEST)
        if not len(points):
            raise KbrError("the cloud has no valid point")
        is_alone = firsts(keys_at(points / (APART * usual_range(points))))
        rows = np.r_[np.flatnonzero(is_alone), np.flatnonzero(~is_alone)][: self.count]
        return points[rows], None if times is None or self.is_skewed is False else times[rows]

    def __call__(self, cloud: Any) -> Array:
        return self.sweep(cloud)[0]

"""Made-up readings as the observations that a log would give."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.data.measurements import Measurement, Observations
from kbr_filter.sensors.camera.frame import Frame


def observations_of(*sensors: Array | Sequence[Any]) -> Observations:
    """Each sensor has an array of channels, or a list of values with None where it is silent."""
    count = len(sensors[0])
    channels = [each for each in sensors if isinstance(each, np.ndarray)]
    columns = [[None if own is None else Measurement(own) for own in each] for each in sensors]
    return Observations.of(
        np.hstack([np.empty((count, 0)), *channels]), [*zip(*columns, strict=True)]
    )


def frames_of(cells: Array) -> list[Frame | None]:
    return [Frame(each) if np.isfinite(each).all() else None for each in cells]


def cells_of(observations: Any, sensor: int = 0) -> Array:
    return np.array([each.shades for each in observations.values(sensor, slice(None))])

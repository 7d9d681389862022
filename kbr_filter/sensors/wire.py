"""An observation as plain numbers, for the array topics of a model that was trained on a table.

Its channels come first. Each camera follows with the number of its bytes, and those bytes.
"""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import CAMERA_KIND, Layout
from kbr_filter.data.measurements import Measurement, Observation, measurement_of
from kbr_filter.sensors.camera.cells import WIDTH
from kbr_filter.sensors.camera.frame import Frame


def as_numbers(layout: Layout, observation: Array) -> list[float]:
    numbers = observation[: layout.observation_width].tolist()
    for at in layout.of_kind(CAMERA_KIND):
        measured = measurement_of(observation, at)
        parts = [each for each in (measured.value if measured else ()) if each is not None]
        content = np.concatenate([np.empty(0), *parts])
        numbers += [float(len(content)), *content.tolist()]
    return numbers


def from_numbers(layout: Layout, numbers: Array, stamp_ns: int) -> tuple[Array, Array]:
    """The observation that they begin with, and the rest."""
    channels, rest = np.split(numbers, [layout.observation_width])
    if not layout.needs_measurements or len(channels) < layout.observation_width:
        return channels, rest
    found = [
        Measurement(channels[own], stamp_ns) if np.isfinite(channels[own]).any() else None
        for own in layout.channels
    ]
    for at in layout.of_kind(CAMERA_KIND):
        if not (len(rest) and (rest[0] == 0 or WIDTH <= rest[0] < len(rest))):
            raise KbrError("the message holds no frame; train on a bag to run on a camera's topic")
        content, rest = np.split(rest[1:], [int(rest[0])])
        cells, snapshot = np.split(np.nan_to_num(content).clip(0, 255).astype(np.uint8), [WIDTH])
        if len(cells):
            found[at] = Measurement(Frame(cells, snapshot if len(snapshot) else None), stamp_ns)
    return Observation.beside(channels, found), rest

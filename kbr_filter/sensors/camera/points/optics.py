"""A lens, from a pinhole to a fisheye: Mei and Rives's unified model, with radial terms on top.

Directions are in the optical frame: x to the right, y down and z ahead.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.compiled.jit import compiled

VALUES = ("focal", "aspect", "centre x", "centre y", "bulge", "k1", "k2")
_NUDGE = 1e-4
_NUDGES = _NUDGE * np.eye(4, 3)


@compiled
def pixel_of(values: Array, x: float, y: float, z: float) -> tuple[float, float]:
    focal, aspect, bulge, k1, k2 = values[0], values[1], values[4], values[5], values[6]
    depth = max(bulge * math.sqrt(x * x + y * y + z * z) + (1 - bulge) * z, 1e-9)
    square = (x * x + y * y) / (depth * depth)
    gain = focal * (1 + square * (k1 + k2 * square)) / depth
    return gain * x + values[2], aspect * gain * y + values[3]


@compiled
def _pixels(values: Array, directions: Array) -> Array:
    pixels = np.empty((len(directions), 2))
    for n in range(len(pixels)):
        found = pixel_of(values, directions[n, 0], directions[n, 1], directions[n, 2])
        pixels[n, 0], pixels[n, 1] = found
    return pixels


@compiled
def _rays(values: Array, pixels: Array) -> Array:
    focal, aspect, bulge, k1, k2 = values[0], values[1], values[4], values[5], values[6]
    rays = np.empty((len(pixels), 3))
    for n in range(len(rays)):
        x, y = (pixels[n, 0] - values[2]) / focal, (pixels[n, 1] - values[3]) / (aspect * focal)
        shown, share = x * x + y * y, 1.0
        for _ in range(4):
            square = shown * share * share
            slope = max(1 + square * (3 * k1 + 5 * k2 * square), 0.2)
            share -= (share * (1 + square * (k1 + k2 * square)) - 1) / slope
        square = shown * share * share
        root = math.sqrt(max(1 - (2 * bulge - 1) * square, 0.0))
        z = (1 - bulge * bulge * square) / (bulge * root + 1 - bulge)
        size = math.sqrt(square + z * z)
        rays[n, 0], rays[n, 1], rays[n, 2] = x * share / size, y * share / size, z / size
    return rays


@dataclass(frozen=True)
class Optics:
    """Of a picture of `width` × `height`. A pinhole's bulge is 0, and a fisheye's about 0.6."""

    width: int
    height: int
    values: Array

    def __post_init__(self) -> None:
        require_shape("the lens", self.values, len(VALUES))
        if self.values.dtype != float or not min(self.width, self.height, *self.values[:2]) > 0:
            raise KbrError("the lens has no size, or no focal length")

    @classmethod
    def centred(cls, width: int, height: int, focal: float, bulge: float = 0.0) -> "Optics":
        centre = (width - 1) / 2, (height - 1) / 2
        return cls(width, height, np.array([focal, 1.0, *centre, bulge, 0.0, 0.0]))

    @property
    def focal(self) -> float:
        return self.values.item(0)

    def pixels(self, directions: Array) -> Array:
        """Where directions (..., 3) of any length land."""
        flat = np.ascontiguousarray(directions, float).reshape(-1, 3)
        return _pixels(self.values, flat).reshape(*directions.shape[:-1], 2)

    def rays(self, pixels: Array) -> Array:
        """The unit directions of pixels (..., 2)."""
        flat = np.ascontiguousarray(pixels, float).reshape(-1, 2)
        return _rays(self.values, flat).reshape(*pixels.shape[:-1], 3)

    def slopes(self, rays: Array) -> Array:
        """The derivatives (n, 2, 3) of `pixels` at unit directions (n, 3)."""
        moved = self.pixels(rays[:, None] + _NUDGES)
        return np.ascontiguousarray((moved[:, :3] - moved[:, 3:]).transpose(0, 2, 1)) / _NUDGE

    def lateness(self, pixels: Array) -> Array:
        """When a rolling shutter reads their rows, from −½ to ½ of the readout: (..., 1)."""
        return pixels[..., 1:] / self.height - 0.5

    @cached_property
    def field_of_view(self) -> float:
        """In radians, from the left edge to the right."""
        edges = self.rays(np.array([[0, self.height / 2], [self.width, self.height / 2]]))
        return float(np.arccos(edges[:, 2]).sum())

    @cached_property
    def least_cosine(self) -> float:
        """Of a direction in view. Far outside the picture, the radial terms fold back."""
        corners = np.indices((2, 2)).reshape(2, -1).T * [self.width, self.height]
        return max(self.rays(corners)[:, 2].min(), math.cos(1.8))

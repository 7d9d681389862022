"""The map: training views, each a picture with its pose, and points that are pixels of it."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.sensors.camera.points.features import LENGTH, WORDS, signature
from kbr_filter.sensors.camera.points.geometry import Points, Pose, lengths, spun
from kbr_filter.sensors.camera.points.optics import Optics
from kbr_filter.sensors.camera.points.patches import pyramid_of
from kbr_filter.sensors.camera.snapshots import picture_in

# For all maps together, or each fold of a training would keep as many.
UNPACKED_VIEWS = 64
_PER_VIEW = "places", "turns", "spins", "looks", "sizes", "counts"
_PER_POINT = "pixels", "inverse_depth", "sigmas", "descriptors"


class Unpacked(NamedTuple):
    """A view, ready to use. `steps` (n, 2, 3) are what a pixel right and down add to a ray."""

    pyramid: Array
    points: Points
    pixels: Array
    steps: Array


@dataclass(frozen=True, eq=False)
class Views:
    """k views at `places` and `turns`, in which the camera turned by `spins` during the readout.

    Training's views have `looks` of 0, and each update's a higher one, as the light may differ.
    The `pictures` are JPEG files of `sizes` bytes, end to end. So are the points, of which each
    view has `counts`. A point has its `pixels`, an `inverse_depth` with its `sigmas`, and
    `descriptors`.
    """

    optics: Optics
    words: Array
    places: Array
    turns: Array
    spins: Array
    looks: Array
    sizes: Array
    counts: Array
    pictures: Array
    pixels: Array
    inverse_depth: Array
    sigmas: Array
    descriptors: Array

    def __post_init__(self) -> None:
        k, n = len(self.places), int(self.counts.sum())
        shapes = {
            "words": (WORDS, LENGTH),
            **dict.fromkeys(("places", "spins"), (k, 3)),
            "turns": (k, 3, 3),
            **dict.fromkeys(("looks", "sizes", "counts"), (k,)),
            "pictures": (int(self.sizes.sum()),),
            "pixels": (n, 2),
            **dict.fromkeys(("inverse_depth", "sigmas"), (n,)),
            "descriptors": (n, LENGTH),
        }
        for name, shape in shapes.items():
            require_shape(f"the views' {name}", getattr(self, name), *shape)
        if not (
            k and self.pictures.dtype == np.uint8 and self.counts.min() > 0 and self.sizes.min() > 0
        ):
            raise KbrError("a view of the camera's has no picture, or no points")

    def __getstate__(self) -> dict[str, object]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __len__(self) -> int:
        return len(self.places)

    def take(self, is_kept: Array) -> "Views":
        parts = {name: getattr(self, name)[is_kept] for name in _PER_VIEW}
        parts |= {name: getattr(self, name)[is_kept.repeat(self.counts)] for name in _PER_POINT}
        return replace(self, pictures=self.pictures[is_kept.repeat(self.sizes)], **parts)

    @staticmethod
    def join(parts: Sequence["Views"]) -> "Views":
        names = *_PER_VIEW, *_PER_POINT, "pictures"
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(each, name) for each in parts]) for name in names
        }
        return replace(parts[0], **arrays)

    def pose(self, view: int) -> Pose:
        return Pose(self.places[view], self.turns[view])

    def rows(self, view: int) -> slice:
        """Those of its points."""
        return slice(*self._firsts[view : view + 2, 0])

    @cached_property
    def usual(self) -> Array:
        """Each view's median inverse depth."""
        return (
            np.array([np.median(self.inverse_depth[self.rows(at)]) for at in range(len(self))])
            + 1e-6
        )

    def gaps(self, pose: Pose, axes: int = 3) -> Array:
        """About how many radians each view is from the pose, by so many `axes` of its place."""
        facing = lengths(self.turns[:, :, 2] - pose.turn[:, 2])
        return lengths((self.places - pose.place)[:, :axes]) * self.usual + facing

    def likeness(self, descriptors: Array) -> Array:
        return self._signatures @ signature(descriptors, self.words)

    @cached_property
    def _signatures(self) -> Array:
        every = (self.descriptors[self.rows(at)] for at in range(len(self)))
        return np.array([signature(each, self.words) for each in every])

    def picture(self, file: Array) -> Array | None:
        return picture_in(file, (self.optics.width, self.optics.height))

    def unpacked(self, view: int) -> Unpacked:
        return _unpacked(weakref.ref(self), view)

    def points(self, view: int) -> Points:
        own = self.rows(view)
        origins = self.places[view] + np.zeros((self.counts[view], 1))
        inverse_depth = self.inverse_depth[own].astype(float), self.sigmas[own].astype(float)
        return Points(origins, self._rays(view, self.pixels[own].astype(float)), *inverse_depth)

    def _rays(self, view: int, pixels: Array) -> Array:
        rays = self.optics.rays(pixels) @ self.turns[view].T
        return spun(rays, self.spins[view], self.optics.lateness(pixels))

    def _unpack(self, view: int) -> Unpacked:
        pixels, points = self.pixels[self.rows(view)].astype(float), self.points(view)
        steps = self._rays(view, pixels[:, None] + np.eye(2)) - points.rays[:, None]
        grey = self.picture(self.pictures[slice(*self._firsts[view : view + 2, 1])])
        if grey is None:
            raise KbrError("the model is damaged (a view has no picture); copy or train it again")
        return Unpacked(pyramid_of(grey), points, pixels, steps)

    @cached_property
    def _firsts(self) -> Array:
        return np.cumsum([(0, 0), *zip(self.counts, self.sizes, strict=True)], axis=0).astype(int)


@lru_cache(UNPACKED_VIEWS)
def _unpacked(views: Any, view: int) -> Unpacked:
    own: Views = views()
    return own._unpack(view)

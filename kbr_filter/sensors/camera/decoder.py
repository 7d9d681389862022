"""Images to features, by the default descriptor or by a user's function."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.base.functions import import_function
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.sensors.camera.cells import CAMERA_KIND
from kbr_filter.sensors.camera.packing import packed_cells

if TYPE_CHECKING:
    from kbr_filter.messages.pictures import Picture

FeatureFunction = Callable[[Array], Any]
Features = Mapping[str, str | FeatureFunction]
IMAGE_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
PACKED, GRADIENTS, THUMBNAIL = "packed gradients", "gradients", "thumbnail"
# Aspect ratios within this share of each other differ only by rounding.
SAME_ASPECT = 0.03


def find_function(features: Features | None, *names: str) -> FeatureFunction | None:
    """The user's feature function for a sensor that goes by any of `names`."""
    wanted = {name.strip("/").lower() for name in names}
    for name, function in (features or {}).items():
        if name.strip("/").lower() in wanted:
            return import_function(function)
    return None


def require_used(features: Features | None, cameras: list[str]) -> None:
    """Refuse a feature function that no image sensor would use, which is probably misspelt."""
    known = {name.strip("/").lower() for name in cameras}
    for name in features or {}:
        if name.strip("/").lower() not in known:
            raise KbrError(
                f"the config gives a feature function for {name!r}, which is not an image "
                f"observation; those are: {', '.join(dict.fromkeys(cameras)) or 'none'}"
            )


def _features(picture: "Picture", function: FeatureFunction | None, descriptor: str) -> Array:
    # OpenCV takes a while to import, and most logs hold no images.
    from kbr_filter.sensors.camera.gradients import gradient_cells
    from kbr_filter.sensors.camera.thumbnails import thumbnail

    if function is None and descriptor == PACKED:
        return packed_cells(gradient_cells(picture))
    if function is None:
        return gradient_cells(picture) if descriptor == GRADIENTS else thumbnail(picture)
    try:
        return np.array(function(np.array(picture.standard())), dtype=np.float64).ravel()
    except Exception as error:
        raise KbrError(f"the feature function failed: {type(error).__name__}: {error}") from error


def is_pose(space: StateSpace) -> bool:
    """Whether it is a heading with a position, or an attitude with or without one, and no more."""
    if space.quaternion:
        return space.dim == (7 if space.is_spatial_pose else 4)
    return space.heading is not None and space.dim == len(space.position) + 1


def _described(width: int, height: int, kind: str) -> str:
    return f"{width} x {height} {kind}"


@dataclass(frozen=True)
class Camera:
    """What a model expects of its images. `custom` names the user's function, for messages only.

    Models of format version 1 name no `descriptor`, and keep their thumbnails. The `count` of
    values includes the `snapshot`, if that has a width and a height.
    """

    width: int
    height: int
    kind: str
    count: int
    custom: str = ""
    descriptor: str = THUMBNAIL
    snapshot: tuple[int, ...] = ()

    @classmethod
    def fit(cls, picture: "Picture", function: FeatureFunction | None) -> "Camera":
        height, width = picture.pixels.shape[:2]
        named: Any = function if hasattr(function, "__name__") else type(function)
        custom = f"{named.__module__}:{named.__name__}" if function else ""
        count = len(_features(picture, function, PACKED))
        return cls(width, height, picture.kind, count, custom, PACKED)

    def for_state(self, space: StateSpace) -> "Camera":
        """With a snapshot, if points in its pictures could show that state."""
        from kbr_filter.sensors.camera.snapshots import snapshot_size, snapshot_width

        size = snapshot_size(self.width, self.height, self.kind == "depth")
        if self.custom or not size or not is_pose(space):
            return self
        count = self.count + snapshot_width(size, self.kind == "depth")
        return replace(self, count=count, snapshot=size)

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(f"features[{index}]" for index in range(self.count))

    @property
    def geometry(self) -> dict[str, Any]:
        if self.descriptor == THUMBNAIL or self.custom:
            return {}
        if not self.snapshot:
            return {"kind": CAMERA_KIND}
        sizes = {"snapshot": list(self.snapshot), "size": [self.width, self.height]}
        return {"kind": CAMERA_KIND, "is_depth": self.kind == "depth", **sizes}

    def reducer(self, features: Features | None, *names: str) -> Callable[["Picture"], Array]:
        """The function from pictures to features, for the sensor that goes by `names`."""
        function = find_function(features, *names) if self.custom else None
        if self.custom and function is None:
            raise KbrError(
                f"the model was trained with the feature function {self.custom!r} for {names[0]}; "
                "give the config that names it under `features`"
            )
        has_warned = False

        def reduce(picture: "Picture") -> Array:
            nonlocal has_warned
            given = _described(picture.pixels.shape[1], len(picture.pixels), picture.kind)
            if given != (trained := _described(self.width, self.height, self.kind)):
                difference = f"the image is {given}, but the model was trained on {trained}"
                picture = self._adapted(picture, difference)
                if not has_warned:
                    has_warned = True
                    warnings.warn(f"{names[0]}: {difference}; it is used", KbrWarning, stacklevel=2)
            return self._reduce(picture, function)

        return reduce

    def _adapted(self, picture: "Picture", difference: str) -> "Picture":
        height, width = picture.pixels.shape[:2]
        if abs(width * self.height / (height * self.width) - 1) > SAME_ASPECT:
            raise KbrError(f"{difference}, which has another aspect ratio")
        # A thumbnail holds colours, while edges and the user's function can do with grey.
        is_fixed = "depth" in (picture.kind, self.kind) or not (self.custom or self.geometry)
        if picture.kind != self.kind and is_fixed:
            raise KbrError(difference)
        return picture if self.geometry else picture.converted(self.width, self.height, self.kind)

    def _reduce(self, picture: "Picture", function: FeatureFunction | None) -> Array:
        values = _features(picture, function, self.descriptor)
        if self.snapshot:
            from kbr_filter.sensors.camera.snapshots import snapshot

            values = np.concatenate(
                [values, snapshot(picture, (self.snapshot[0], self.snapshot[1]))]
            )
        if len(values) != self.count:
            raise KbrError(f"the image gave {len(values)} features, not {self.count} as before")
        if np.isnan(values).all():
            raise KbrError("the image's features are all NaN")
        return values

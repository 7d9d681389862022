"""Images to features, by the default descriptor or by a user's function."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.base.functions import FeatureFunction, Features, find_function
from kbr_filter.data.layout import CAMERA_KIND
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.sensors.camera.frame import Frame

if TYPE_CHECKING:
    from kbr_filter.messages.pictures import Picture

IMAGE_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
GRADIENTS, THUMBNAIL = "gradients", "thumbnail"
# Aspect ratios within this share of each other differ only by rounding.
SAME_ASPECT = 0.03


def _features(picture: "Picture", function: FeatureFunction | None, descriptor: str) -> Any:
    # OpenCV takes a while to import, and most logs hold no images.
    from kbr_filter.sensors.camera.gradients import gradient_cells
    from kbr_filter.sensors.camera.thumbnails import thumbnail

    if function is None and descriptor == GRADIENTS:
        return Frame(np.rint(255 * gradient_cells(picture)).astype(np.uint8))
    if function is None:
        return thumbnail(picture)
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

    Models of format version 1 name no `descriptor`, and keep their thumbnails. Those and a
    function's features are `count` channels. Else an image is a `Frame`, with a `snapshot` if that
    has a width and a height.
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
        count = len(_features(picture, function, GRADIENTS)) if function else 0
        return cls(width, height, picture.kind, count, custom, GRADIENTS)

    def for_state(self, space: StateSpace) -> "Camera":
        """With a snapshot, if points in its pictures could show that state."""
        from kbr_filter.sensors.camera.snapshots import snapshot_size

        size = snapshot_size(self.width, self.height, self.kind == "depth")
        if self.custom or not size or not is_pose(space):
            return self
        return replace(self, snapshot=size)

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

    def reducer(self, features: Features | None, *names: str) -> Callable[["Picture"], Any]:
        """The function from pictures to features, for the sensor that goes by `names`."""
        function = find_function(features, *names) if self.custom else None
        if self.custom and function is None:
            raise KbrError(
                f"the model was trained with the feature function {self.custom!r} for {names[0]}; "
                "give the config that names it under `features`"
            )
        has_warned = False

        def reduce(picture: "Picture") -> Any:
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

    def _reduce(self, picture: "Picture", function: FeatureFunction | None) -> Any:
        values = _features(picture, function, self.descriptor)
        if self.snapshot:
            from kbr_filter.sensors.camera.snapshots import snapshot

            return values._replace(snapshot=snapshot(picture, (self.snapshot[0], self.snapshot[1])))
        if isinstance(values, Frame):
            return values
        if len(values) != self.count:
            raise KbrError(f"the image gave {len(values)} features, not {self.count} as before")
        if np.isnan(values).all():
            raise KbrError("the image's features are all NaN")
        return values

"""Images to features, by the default thumbnail or by a user's function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.errors import KbrError
from kbr_filter.functions import import_function

if TYPE_CHECKING:
    from kbr_filter.sensors.camera.pixels import Picture

FeatureFunction = Callable[[Array], Any]
Features = Mapping[str, str | FeatureFunction]
IMAGE_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")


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


def _features(picture: "Picture", function: FeatureFunction | None) -> Array:
    # OpenCV takes a while to import, and most logs hold no images.
    from kbr_filter.sensors.camera.thumbnails import thumbnail

    if function is None:
        return thumbnail(picture)
    try:
        return np.array(function(np.array(picture.standard())), dtype=np.float64).ravel()
    except Exception as error:
        raise KbrError(f"the feature function failed: {type(error).__name__}: {error}") from error


@dataclass(frozen=True)
class Camera:
    """What a model expects of its images. `custom` names the user's function, for messages only."""

    width: int
    height: int
    kind: str
    count: int
    custom: str = ""

    @classmethod
    def fit(cls, picture: "Picture", function: FeatureFunction | None) -> "Camera":
        height, width = picture.pixels.shape[:2]
        named: Any = function if hasattr(function, "__name__") else type(function)
        custom = f"{named.__module__}:{named.__name__}" if function else ""
        return cls(width, height, picture.kind, len(_features(picture, function)), custom)

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(f"features[{index}]" for index in range(self.count))

    def reducer(self, features: Features | None, *names: str) -> Callable[["Picture"], Array]:
        """The function from pictures to features, for the sensor that goes by `names`."""
        function = find_function(features, *names) if self.custom else None
        if self.custom and function is None:
            raise KbrError(
                f"the model was trained with the feature function {self.custom!r} for {names[0]}; "
                "give the config that names it under `features`"
            )
        return lambda picture: self._reduce(picture, function)

    def _reduce(self, picture: "Picture", function: FeatureFunction | None) -> Array:
        height, width = picture.pixels.shape[:2]
        if (width, height, picture.kind) != (self.width, self.height, self.kind):
            raise KbrError(
                f"the image is {width} x {height} {picture.kind}, "
                f"but the model was trained on {self.width} x {self.height} {self.kind}"
            )
        values = _features(picture, function)
        if len(values) != self.count:
            raise KbrError(f"the image gave {len(values)} features, not {self.count} as before")
        if np.isnan(values).all():
            raise KbrError("the image's features are all NaN")
        return values

"""What a bag says of a camera's lens."""

import math
from contextlib import suppress
from typing import Any

from kbr_filter.base.errors import KbrError
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.messages.specs import absolute

CAMERA_INFO = "sensor_msgs/msg/CameraInfo"


def _info_topic(bag: Bag, topic: str) -> str | None:
    """By image_transport's rule it is beside the image, whose transport may add a name."""
    infos = {absolute(name): name for name, kind in bag.types.items() if kind == CAMERA_INFO}
    beside = (f"{topic.rsplit('/', cuts)[0]}/camera_info" for cuts in (1, 2))
    return next((infos[each] for each in beside if each in infos), None)


def _lens(info: Any, is_rectified: bool) -> dict[str, Any] | None:
    # ROS 1 spells the fields in capitals.
    matrix, projection, distortion = (
        [*map(float, getattr(info, name if hasattr(info, name) else name.upper()))]
        for name in "kpd"
    )
    model = "equidistant" if info.distortion_model in ("equidistant", "fisheye") else "plumb_bob"
    if is_rectified and projection[0]:
        matrix, distortion, model = projection[:3] + projection[4:7], [], "plumb_bob"
    window = info.roi if info.roi.width and info.roi.height else None
    lens: dict[str, Any] = {
        "size": [int((window or info).width), int((window or info).height)],
        "focal": [matrix[0], matrix[4]],
        "centre": [matrix[2] - info.roi.x_offset, matrix[5] - info.roi.y_offset],
        "distortion": distortion[:14],
    }
    # A camera that was never calibrated sends zeros.
    is_sound = math.isfinite(sum(matrix + distortion)) and min(lens["size"] + lens["focal"]) > 0
    return lens | {"model": model} if is_sound else None


def recorded_lens(bag: Bag, topic: str) -> dict[str, Any] | None:
    """Of the camera whose images are on that topic, if the bag has its CameraInfo."""
    with suppress(KbrError):
        for _, info in (
            bag.messages([bag.find(absolute(found))]) if (found := _info_topic(bag, topic)) else ()
        ):
            return _lens(info, "rect" in topic)
    return None

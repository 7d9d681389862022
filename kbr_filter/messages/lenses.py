"""What a CameraInfo says of a lens."""

import math
from typing import Any

CAMERA_INFO = "sensor_msgs/msg/CameraInfo"


def info_topics(topic: str) -> list[str]:
    """By image_transport's rule it is beside the image, whose transport may add a name."""
    return [*dict.fromkeys(f"{topic.rsplit('/', cuts)[0]}/camera_info" for cuts in (1, 2))]


def lens_of(info: Any, topic: str) -> dict[str, Any] | None:
    """For the images on that topic."""
    # ROS 1 spells the fields in capitals.
    matrix, projection, distortion = (
        [*map(float, getattr(info, name if hasattr(info, name) else name.upper()))]
        for name in "kpd"
    )
    model = "equidistant" if info.distortion_model in ("equidistant", "fisheye") else "plumb_bob"
    if "rect" in topic and projection[0]:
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

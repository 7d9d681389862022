"""OpenCV, imported on first use. A robot without a camera is spared its memory and its start."""

from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    import cv2

    globals()[name] = value = getattr(cv2, name)
    return value

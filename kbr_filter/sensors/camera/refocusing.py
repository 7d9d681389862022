"""A picture as another lens would have drawn it. Lenses are as `messages/lenses.py` gives them."""

from typing import Any

import numpy as np

from kbr_filter.base import opencv as cv2
from kbr_filter.base.arrays import Array
from kbr_filter.messages.pictures import Picture

Lens = dict[str, Any]
FISHEYE = "equidistant"
# The mapping is worked out at so many points a side. Under the second, in pixels, it is none.
KNOTS, SAME = 64, 0.5


def unit_pixels(rays: Array, model: str, distortion: list[float]) -> Array:
    """Of unit directions (..., 3), at a focal length of 1, around the centre."""
    if model == FISHEYE:
        angles = np.arccos(rays[..., 2:]) + 1e-12
        radii = angles * np.polyval([*distortion[::-1], 1], angles**2)
        return rays[..., :2] * radii / np.sin(angles)
    terms, still = np.pad(distortion, (0, 14 - len(distortion))), np.zeros(3)
    found = cv2.projectPoints(rays.reshape(-1, 3), still, still, np.eye(3), terms)[0]
    return found.reshape(*rays.shape[:-1], 2)


def _rays(lens: Lens, shares: Array) -> Array:
    """Through the points (n, 2) that are so far across the picture."""
    units = ((shares * lens["size"] - 0.5 - lens["centre"]) / lens["focal"])[:, None]
    terms = np.pad(lens["distortion"], (0, 14 - len(lens["distortion"])))
    if lens["model"] == FISHEYE:
        flat = cv2.fisheye.undistortPoints(units, np.eye(3), terms[:4])
    else:
        flat = cv2.undistortPoints(units, np.eye(3), terms)
    rays = np.column_stack([flat[:, 0], np.ones(len(flat))])
    return rays / np.linalg.norm(rays, axis=1, keepdims=True)


class Refocusing:
    """From the lens that is `given` to the `wanted` one, for pictures of that `size`."""

    def __init__(self, given: Lens, wanted: Lens, size: tuple[int, int]) -> None:
        shares = (np.dstack(np.meshgrid(*[np.arange(KNOTS)] * 2)).reshape(-1, 2) + 0.5) / KNOTS
        units = unit_pixels(_rays(wanted, shares), given["model"], given["distortion"])
        sources = (units * given["focal"] + given["centre"] + 0.5) / given["size"]
        self._size, moves = size, (sources - shares).reshape(KNOTS, KNOTS, 2)
        self.is_needed = bool(np.abs(moves * size).max() > SAME)
        every = (np.dstack(np.meshgrid(*map(np.arange, size))) + 0.5) / size
        self._sources = (every + cv2.resize(moves, size)).astype(np.float32)
        self._shrink = min(wanted["focal"][0] * size[0] / wanted["size"][0] / given["focal"][0], 1)
        self._given_size = np.array(given["size"])

    def __call__(self, picture: Picture) -> Picture:
        """Beyond the given view there is no depth, and the shades run on without corners."""
        size = np.maximum(np.rint(self._shrink * self._given_size), 1).astype(int)
        picture = picture.converted(size.item(0), size.item(1), picture.kind)
        is_depth = picture.order == "depth"
        pixels = cv2.remap(
            picture.pixels,
            self._sources * size.astype(np.float32) - np.float32(0.5),
            None,
            cv2.INTER_NEAREST if is_depth else cv2.INTER_LINEAR,
            borderMode=cv2.BORDER_CONSTANT if is_depth else cv2.BORDER_REPLICATE,
        )
        return picture._replace(pixels=pixels)

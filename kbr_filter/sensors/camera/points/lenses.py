"""A lens as CameraInfo or the config states it, and the `Optics` that draw the same picture."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array
from kbr_filter.sensors.camera.points.optics import Optics
from kbr_filter.sensors.camera.refocusing import FISHEYE, unit_pixels
from kbr_filter.sensors.camera.snapshots import Size


def stated_optics(lens: dict[str, Any], full: Size, size: Size) -> Optics | None:
    """For pictures of that `size`. The lens is in pixels of the `full` one, unless it has its own.

    None if it shows next to nothing.
    """
    full, is_fisheye = lens.get("size", full), lens.get("model") == FISHEYE
    scale, centre = np.divide(size, full), lens.get("centre", np.subtract(full, 1) / 2)
    focal, centre = scale * lens["focal"], scale * np.add(centre, 0.5) - 0.5
    widest = min(2 * np.hypot(*size / focal / 2), 1.8 if is_fisheye else 1.4)
    off, around = np.meshgrid(np.linspace(0, widest, 61)[1:], np.arange(0, 6.28, 0.2))
    rays = np.dstack([np.sin(off) * np.cos(around), np.sin(off) * np.sin(around), np.cos(off)])
    offsets = focal * unit_pixels(rays, lens.get("model", ""), lens.get("distortion", []))
    # A polynomial may fold back into the picture.
    is_growing = np.diff(np.linalg.norm(offsets, axis=2), prepend=0) > 0
    is_inside = ((offsets + centre >= 0) & (offsets + centre <= size)).all(axis=2)
    is_shown = np.logical_and.accumulate(is_growing, axis=1) & is_inside
    if is_shown.sum() < len(rays):
        return None
    first = np.array([focal[0], focal[1] / focal[0], *centre, 0.6 * is_fisheye, 0, 0])
    start = Optics(*size, first)

    def misses(step: Array) -> Array:
        # Tangential distortion is mostly a tilt, which the fitted mount takes up.
        tilted = Rotation.from_rotvec([*step[7:], 0]).apply(rays[is_shown])
        found = replace(start, values=first + step[:7]).pixels(tilted)
        return np.r_[(found - offsets[is_shown] - centre).ravel(), step[4:7], 30 * step[7:]]

    room = np.array([focal[0] / 2, first[1] / 2, *size, 0.4 if is_fisheye else 0.9, 2, 2, 0.1, 0.1])
    step = least_squares(misses, np.zeros(9), bounds=(-room, room), x_scale="jac").x
    return replace(start, values=first + step[:7])

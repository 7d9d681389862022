"""A camera that turns on the spot inside a textured panorama."""

import cv2
import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation
from scipy.special import erf

from kbr_filter.base.arrays import Array

PANORAMA_WIDTH, PANORAMA_HEIGHT = 512, 256
PATCHES = 150
FRAME_SIDE = 20
OVERSAMPLING = 3
FIELD_OF_VIEW = np.radians(70)
# Yaw, pitch and roll. Within these a quaternion never flips sign, which would break its filter.
ANGLE_LIMITS = np.array([1.5, 0.5, 0.3])
SMOOTHING_FRAMES = 8


def paint_panorama(generator: np.random.Generator) -> Array:
    """Smooth colours under coloured rectangles, with a fine grain; values in [0, 1]."""
    size = (PANORAMA_WIDTH, PANORAMA_HEIGHT)
    panorama = cv2.resize(generator.random((6, 12, 3)), size, interpolation=cv2.INTER_CUBIC)
    for _ in range(PATCHES):
        corner = generator.integers(size)
        opposite = corner + generator.integers(6, 40, 2)
        colour = generator.random(3).tolist()
        cv2.rectangle(
            panorama, tuple(corner.tolist()), tuple(opposite.tolist()), colour, cv2.FILLED
        )
    grain = cv2.resize(generator.normal(0, 0.1, (64, 128, 3)), size)
    return np.clip(panorama + grain, 0, 1).astype(np.float32)


def wander(frames: int, generator: np.random.Generator) -> Array:
    """Rotations (frames, 3, 3) whose angles vary smoothly and fill their limits evenly."""
    noise = gaussian_filter1d(generator.normal(size=(frames, 3)), SMOOTHING_FRAMES, axis=0)
    angles = ANGLE_LIMITS * erf(noise / (np.sqrt(2) * noise.std(axis=0)))
    return Rotation.from_euler("ZYX", angles).as_matrix()


def render(panorama: Array, rotations: Array) -> Array:
    """Frames (n, 20, 20, 3) of a pinhole camera that looks along its x axis."""
    side = FRAME_SIDE * OVERSAMPLING
    across = np.tan(FIELD_OF_VIEW / 2) * np.linspace(1, -1, side)
    left, up = np.meshgrid(across, across)
    rays = np.stack([np.ones_like(left), left, up]).astype(np.float32)
    frames = []
    for rotation in rotations.astype(np.float32):
        x, y, z = np.tensordot(rotation, rays, 1)
        columns = (0.5 - np.arctan2(y, x) / (2 * np.pi)) * PANORAMA_WIDTH
        rows = (0.5 - np.arctan2(z, np.hypot(x, y)) / np.pi) * PANORAMA_HEIGHT
        view = cv2.remap(panorama, columns, rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
        frames.append(cv2.resize(view, (FRAME_SIDE, FRAME_SIDE), interpolation=cv2.INTER_AREA))
    return np.array(frames, dtype=np.float64)

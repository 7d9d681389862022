"""A frame as a short unit vector, on which the linear and Gaussian kernels are positive definite.

A maximum over shifts is not, so the frame is summed over them instead: smeared sideways.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.sensors.camera.cells import BINS, COLUMNS, ROWS, WIDTH, dot, encoded, unit

KEY_LENGTH, FITTED_FRAMES = 128, 1000
# In cells: sideways, and up and down.
SMEAR, VERTICAL_SMEAR = 5.0, 0.5
# The power of their variances that the components are divided by.
WHITENING = 0.25


def _smeared(frames: Array) -> Array:
    """This map is its own transpose."""
    grids = frames.reshape(-1, COLUMNS, ROWS, BINS)
    grids = gaussian_filter1d(grids, SMEAR, 1, mode="constant")
    return gaussian_filter1d(grids, VERTICAL_SMEAR, 2, mode="constant").reshape(-1, WIDTH)


def key_basis(centred: Array) -> Array:
    """The matrix (WIDTH, up to KEY_LENGTH) that takes centred frames to their unscaled keys."""
    some = centred[:: -(-len(centred) // FITTED_FRAMES)]
    broad = unit(_smeared(some.astype(np.float64)))
    powers, axes = np.linalg.eigh(broad @ broad.T)
    kept = np.argsort(-powers)[: min(KEY_LENGTH, max(len(some) - 1, 1))]
    powers = np.maximum(powers[kept], 0)
    components = (
        unit(axes[:, kept].T @ broad) / (powers + 0.3 * powers.mean() + 1e-9)[:, None] ** WHITENING
    )
    return np.ascontiguousarray(_smeared(components).T, np.float32)


def byte_basis(centred: Array) -> tuple[Array, Array]:
    """`key_basis` as bytes (keys, WIDTH), and each row's gain."""
    components = key_basis(centred).T
    rounded, scales = encoded(components / (np.abs(components).max(axis=1, keepdims=True) + 1e-30))
    return rounded, (scales * np.linalg.norm(components, axis=1)).astype(np.float32)


@compiled
def key_of(frame: Array, basis: Array, gains: Array) -> Array:
    """The unscaled key of a frame's bytes."""
    key = np.empty(len(basis), np.float32)
    for n in range(len(basis)):
        key[n] = gains[n] * dot(basis[n], frame)
    return key

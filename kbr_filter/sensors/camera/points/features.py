"""RootSIFT features, which tie pictures together when nothing is known of their poses."""

from typing import NamedTuple

import numpy as np

from kbr_filter.base import opencv as cv2
from kbr_filter.base.arrays import Array
from kbr_filter.sensors.camera.cells import unit

LENGTH, MOST_FEATURES = 128, 500
# A third of OpenCV's usual contrast, so that dim and blurred pictures have features too.
CONTRAST = 0.013
# A match is this much nearer than the next best.
RATIO = 0.85
WORDS, FITTED_FEATURES = 16, 10_000
# RootSIFT's values stay below a half.
_TO_BYTES = 500


class Features(NamedTuple):
    """`pixels` (n, 2), and `descriptors` (n, LENGTH) as bytes."""

    pixels: Array
    descriptors: Array


def features_of(grey: Array) -> Features:
    found, raw = cv2.SIFT.create(MOST_FEATURES, 3, CONTRAST).detectAndCompute(grey, None)
    if raw is None:
        return Features(np.empty((0, 2), np.float32), np.empty((0, LENGTH), np.uint8))
    roots = _TO_BYTES * np.sqrt(raw / (raw.sum(axis=1, keepdims=True) + 1e-9))
    # OpenCV doubles the picture first, which moves it by a quarter of a pixel.
    pixels = np.array([each.pt for each in found], np.float32) - 0.25
    return Features(pixels, np.minimum(np.rint(roots), 255).astype(np.uint8))


def _units(descriptors: Array) -> Array:
    return unit(descriptors.astype(np.float32))


def matches(own: Array, other: Array) -> tuple[Array, Array]:
    """The rows of two sets of descriptors that are clearly each other's nearest."""
    if min(len(own), len(other)) < 2:
        return np.empty(0, np.int64), np.empty(0, np.int64)
    cosines, rows = _units(own) @ _units(other).T, np.arange(len(own))
    nearest = cosines.argmax(axis=1)
    best = cosines[rows, nearest]
    is_mutual = cosines.max(axis=0)[nearest] == best
    cosines[rows, nearest] = 0
    is_kept = is_mutual & (1 - best < RATIO**2 * (1 - cosines.max(axis=1)))
    return rows[is_kept], nearest[is_kept]


def fit_words(descriptors: Array) -> Array:
    """The centres (WORDS, LENGTH) of their clusters."""
    if not len(descriptors):
        return np.zeros((WORDS, LENGTH), np.float32)
    some = _units(descriptors[:: len(descriptors) // FITTED_FEATURES + 1])
    words = some[np.linspace(0, len(some) - 1, WORDS).astype(int)]
    for _ in range(8):
        members = _members(some, words)
        words = (members @ some + 1e-3 * words) / (members.sum(axis=1, keepdims=True) + 1e-3)
    return words


def _members(units: Array, words: Array) -> Array:
    nearest = (units @ words.T - (words * words).sum(axis=1) / 2).argmax(axis=1)
    return (nearest == np.arange(len(words))[:, None]).astype(np.float32)


def signature(descriptors: Array, words: Array) -> Array:
    """A picture's VLAD vector. Unlike its cells, it is much the same however the camera rolls."""
    units = _units(descriptors)
    members = _members(units, words)
    return unit(unit(members @ units - members.sum(axis=1, keepdims=True) * words).ravel())

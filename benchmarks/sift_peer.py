"""The cameras' peer: each frame is solved alone, by RootSIFT and PnP, and the lens is given."""

from typing import NamedTuple

import cv2
import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array

FEATURES, WORDS, RETRIEVED, RATIO = 1000, 256, 5, 0.8
# A training frame's partners: how many, between which distances in metres, and how far turned.
PARTNERS, BASELINES, WIDEST = 4, (0.05, 0.6), np.radians(30)
LEAST_PARALLAX, MOST_ERROR, RANSAC_ERROR, FEWEST_INLIERS = np.radians(2), 2.0, 3.0, 12


class Features(NamedTuple):
    pixels: Array
    descriptors: Array


def features_of(grey: Array) -> Features:
    found, descriptors = cv2.SIFT.create(FEATURES).detectAndCompute(grey, None)
    if descriptors is None:
        return Features(np.empty((0, 2)), np.empty((0, 128), np.float32))
    roots = np.sqrt(descriptors / (descriptors.sum(axis=1, keepdims=True) + 1e-9))
    return Features(np.array([each.pt for each in found]), roots)


def matches(own: Array, other: Array) -> Array:
    """Rows (2, n) of the two sets of descriptors."""
    if min(len(own), len(other)) < 2:
        return np.empty((2, 0), int)
    pairs = cv2.BFMatcher().knnMatch(own, other, k=2)
    good = [(a.queryIdx, a.trainIdx) for a, b in pairs if a.distance < RATIO * b.distance]
    return np.array(good, int).reshape(-1, 2).T


class SiftPeer:
    """Poses (n, 7) are those of the optical frame."""

    def __init__(self, frames: list[Array], poses: Array, focal: float) -> None:
        height, width = frames[0].shape
        self._lens = np.array(
            [[focal, 0, (width - 1) / 2], [0, focal, (height - 1) / 2], [0, 0, 1]]
        )
        self._places, self._turns = poses[:, :3], Rotation.from_quat(poses[:, 3:])
        self._features = [features_of(each) for each in frames]
        self._points = [self._triangulated(row) for row in range(len(frames))]
        every = np.vstack([each.descriptors for each in self._features])
        self._words = kmeans2(every[:: len(every) // 20_000 + 1], WORDS, minit="points", seed=0)[0]
        counts = np.array([self._counts(each) for each in self._features])
        self._rarity = np.log(len(counts) / (1 + (counts > 0).sum(axis=0)))
        self._bags = counts * self._rarity
        self._bags /= np.linalg.norm(self._bags, axis=1, keepdims=True) + 1e-9

    def locate(self, grey: Array) -> Array | None:
        live, points, pixels = features_of(grey), [], []
        for row in np.argsort(-self._bags @ (self._counts(live) * self._rarity))[:RETRIEVED]:
            own, other = matches(live.descriptors, self._features[row].descriptors)
            is_known = np.isfinite(self._points[row][other, 0])
            points.append(self._points[row][other[is_known]])
            pixels.append(live.pixels[own[is_known]])
        seen = np.vstack(points), np.vstack(pixels)
        if len(seen[0]) < FEWEST_INLIERS:
            return None
        is_found, turn, shift, inliers = cv2.solvePnPRansac(
            *seen, self._lens, None, None, None, False, 1000, RANSAC_ERROR, flags=cv2.SOLVEPNP_P3P
        )
        if not is_found or len(inliers) < FEWEST_INLIERS:
            return None
        kept = (each[inliers[:, 0]] for each in seen)
        turn, shift = cv2.solvePnPRefineLM(*kept, self._lens, None, turn, shift)
        back = Rotation.from_rotvec(turn[:, 0]).inv()
        return np.r_[-back.apply(shift[:, 0]), back.as_quat()]

    def _counts(self, features: Features) -> Array:
        fits = features.descriptors @ self._words.T - (self._words**2).sum(axis=1) / 2
        return np.bincount(fits.argmax(axis=1), minlength=WORDS)

    def _projection(self, row: int) -> Array:
        back = self._turns[row].as_matrix().T
        return self._lens @ np.column_stack([back, -back @ self._places[row]])

    def _triangulated(self, row: int) -> Array:
        """Each feature's point from the partner with most parallax; NaN without one."""
        own, ways = self._features[row], np.linalg.norm(self._places - self._places[row], axis=1)
        is_facing = (self._turns * self._turns[row].inv()).magnitude() < WIDEST
        near = np.flatnonzero(is_facing & (ways > BASELINES[0]) & (ways < BASELINES[1]))
        near = near[np.argsort(ways[near])]
        points, widest = np.full((len(own.pixels), 3), np.nan), np.full(len(own.pixels), -1.0)
        for other in near[:: len(near) // PARTNERS + 1]:
            rows, theirs = matches(own.descriptors, self._features[other].descriptors)
            if not len(rows):
                continue
            views = self._projection(row), self._projection(other)
            pixels = own.pixels[rows].T, self._features[other].pixels[theirs].T
            found = cv2.triangulatePoints(*views, *pixels)
            found /= found[3]
            rays = [found[:3].T - self._places[each] for each in (row, other)]
            parallax = np.arctan2(
                np.linalg.norm(np.cross(*rays), axis=1), np.sum(np.prod(rays, 0), 1)
            )
            is_good = parallax > np.maximum(widest[rows], LEAST_PARALLAX)
            for view, seen in zip(views, pixels, strict=True):
                shown = view @ found
                is_good &= (shown[2] > 0) & (np.hypot(*(shown[:2] / shown[2] - seen)) < MOST_ERROR)
            points[rows[is_good]], widest[rows[is_good]] = found[:3].T[is_good], parallax[is_good]
        return points

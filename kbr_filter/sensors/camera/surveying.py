"""Fits a `Scene`: the lens, mount and depths that best warp each frame onto its neighbours."""

from functools import cache
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.inference.spaces import wrap
from kbr_filter.sensors.camera.cells import COLUMNS, Codes, best_shifts, lifted
from kbr_filter.sensors.camera.scene import Scene
from kbr_filter.sensors.camera.warping import Lens, column_points, slot_tables, slots_of

# In spacings: the depths that are tried, and how far along the path a frame's neighbours are.
DEPTHS = np.array([1e3, 48, 24, 16, 12, 8, 6, 4, 3, 2])
NEIGHBOURS = np.array([-3.5, -2.5, -1.5, 0.5, 1.5, 2.5])
# A column's fit is pooled over this many cells. Depths within this share of the best are averaged.
POOLING, SOFTNESS = 1.5, 0.04
# Frames that fit the lens: so many at random, and as many of those that turn most.
LENS_FRAMES = 20
# A camera that does not face ahead, or a fisheye, must fit this much better.
ASIDE_MARGIN, FISHEYE_MARGIN = 1.01, 1.03
_POOL = np.exp(-0.5 * (np.subtract.outer(np.arange(COLUMNS), np.arange(COLUMNS)) / POOLING) ** 2)
_POOL /= _POOL.sum(axis=0)


class _Pairs(NamedTuple):
    """A frame's pose, and its neighbours' poses and `slot_tables`."""

    pose: Array
    others: Array
    tables: Array


def _pairs(codes: Codes, poses: Array, row: int, neighbours: Array) -> _Pairs:
    lifts = -best_shifts(lifted(codes.bytes[row]), codes, neighbours)[1][:, 1:].astype(np.int64)
    tables = [
        slot_tables(lifted(codes.bytes[other]), codes, np.array([row]), lift)[0]
        for other, lift in zip(neighbours, lifts, strict=True)
    ]
    return _Pairs(poses[row], poses[neighbours], np.array(tables))


def _fits(lens: Lens, pairs: _Pairs, spacing: float) -> Array:
    """How well each column fits at each depth: (DEPTHS, COLUMNS)."""
    inverse_depth = np.tile(1 / (DEPTHS[:, None] * spacing), COLUMNS)
    points = column_points(lens.bearings, np.tile(pairs.pose, (len(DEPTHS), 1)), inverse_depth)
    slots = slots_of(points, pairs.others, lens)
    found = pairs.tables[np.arange(len(slots))[:, None, None], np.arange(COLUMNS), slots]
    return found.sum(axis=0) @ _POOL


def _fit_lens(sample: list[_Pairs], turn: float, spacing: float) -> Lens:
    @cache
    def quality(lens: Lens) -> float:
        return sum(float(_fits(lens, pairs, spacing).max(axis=0).sum()) for pairs in sample)

    def focused(mount: float, is_pinhole: bool = True) -> Lens:
        lens = Lens(turn, mount, is_pinhole)
        for size in (0.2, 0.1, 0.05, 0.025):
            tried = (lens._replace(turn=lens.turn * (1 + sign * size)) for sign in (0, -1, 1))
            lens = max(tried, key=quality)
        return lens

    # Each mount gets its own angle first, as depths to the side can make up for a wrong one.
    ahead, *others = (focused(np.pi / 2 * quarter) for quarter in range(4))
    aside = max(others, key=quality)
    pinhole = aside if quality(aside) > ASIDE_MARGIN * quality(ahead) else ahead
    fisheye = focused(pinhole.mount, False)
    return fisheye if quality(fisheye) > FISHEYE_MARGIN * quality(pinhole) else pinhole


def fit_scene(
    codes: Codes, states: Array, axes: Array, neighbours: Array, turn: float, spacing: float
) -> Scene:
    """`neighbours` (frames, 6) lie at NEIGHBOURS. `turn` is a guess of the radians per cell."""
    poses, generator = np.ascontiguousarray(states[:, axes]), np.random.default_rng(0)
    turning = np.argsort(-np.abs(wrap(poses[neighbours[:, 3], 2] - poses[neighbours[:, 2], 2])))
    pools = turning, turning[: len(turning) // 5]
    chosen = np.concatenate([generator.permutation(pool)[:LENS_FRAMES] for pool in pools])
    lens = _fit_lens([_pairs(codes, poses, row, neighbours[row]) for row in chosen], turn, spacing)
    inverse_depth = fit_inverse_depths(lens, codes, poses, neighbours, spacing)
    return Scene(float(lens.turn), float(lens.mount), lens.is_pinhole, inverse_depth, axes)


def fit_inverse_depths(
    lens: Lens, codes: Codes, poses: Array, neighbours: Array, spacing: float
) -> Array:
    inverse_depth = np.empty((len(poses), COLUMNS), np.float32)
    for row, others in enumerate(neighbours):
        fits = _fits(lens, _pairs(codes, poses, row, others), spacing)
        weights = np.exp((fits - fits.max(axis=0)) / (SOFTNESS * np.abs(fits).max(axis=0) + 1e-9))
        inverse_depth[row] = 1 / (DEPTHS * spacing) @ weights / weights.sum(axis=0)
    return inverse_depth

"""The true features at any moment of the training logs."""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import IDENTITY
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.sensors.direct.ridge import FOLDS
from kbr_filter.sensors.learner import Drives

# Velocities are differences over at least this long to either side, so that jitter fades.
HALF_WINDOW = 0.1
# The truth breaks off after so many usual steps; its pieces are then set this far apart.
GAP_STEPS, APART = 3.5, 100.0


class Path:
    """`t` runs through all the drives, and `folds` cut them into blocks."""

    def __init__(self, space: StateSpace, drives: Drives) -> None:
        gaps, states = np.diff(drives.t), drives.states
        usual = float(np.percentile(gaps[gaps > 0], 90)) if (gaps > 0).any() else 1.0
        is_joined = (np.diff(drives.logs) == 0) & (gaps >= 0) & (gaps <= GAP_STEPS * usual)
        self.t = np.cumsum(np.r_[0.0, np.where(is_joined, gaps, APART)])
        self.folds = np.arange(len(self.t)) * FOLDS // len(self.t)
        pieces = np.cumsum(np.r_[0, ~is_joined])
        self._first = self.t[np.searchsorted(pieces, pieces)]
        self._last = self.t[np.searchsorted(pieces, pieces, "right") - 1]
        poses = np.tile(IDENTITY, (len(states), 1))
        poses[:, : len(space.position)] = states[:, space.position]
        if space.quaternion:
            poses[:, 3:] = states[:, space.quaternion]
        elif space.heading is not None:
            poses[:, 5], poses[:, 6] = np.sin(half := states[:, space.heading] / 2), np.cos(half)
        self._poses = np.hstack([poses[:, :3], se3.matrix(poses).reshape(-1, 9)])
        self._half = max(usual, HALF_WINDOW)

    def at(self, rows: Array, ages: Array) -> Array:
        """So many seconds before those rows, or as near to that as the truth goes."""
        t, ends = self.t[rows] - ages, (self._first[rows], self._last[rows])
        times = [np.clip(t + side * self._half, *ends) for side in (0, -1, 1)]
        now, before, after = (
            np.column_stack([np.interp(each, self.t, column) for column in self._poses.T])
            for each in times
        )
        rates = (after - before) / np.maximum(times[2] - times[1], 1e-9)[:, None]
        to_body = now[:, 3:].reshape(-1, 3, 3).swapaxes(1, 2)
        spin = to_body @ rates[:, 3:].reshape(-1, 3, 3)
        angular = (spin - spin.swapaxes(1, 2))[:, [2, 0, 1], [1, 2, 0]] / 2
        return np.hstack([now, (to_body @ rates[:, :3, None])[..., 0], angular])

"""A first guess of the lens and of where the camera looks, which bundle adjustment can refine."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array
from kbr_filter.sensors.camera.points.geometry import lengths
from kbr_filter.sensors.camera.points.optics import Optics
from kbr_filter.sensors.camera.points.rig import Rig
from kbr_filter.sensors.camera.snapshots import Size

# Lenses to start from: the focal length in picture diagonals, and the bulge.
LENSES = ((1.1, 0.0), (0.65, 0.0), (0.42, 0.3), (0.27, 0.6))
USED_MATCHES, REFINED_STARTS = 1500, 5
# A miss of so many pixels counts half.
WIDTH = 3.0
# A straight drive does not show how the camera is rolled, so one that is upright is preferred.
UPRIGHT_GAIN = 0.95
_QUARTER_TURNS = Rotation.create_group("O").as_matrix()


class Sightings(NamedTuple):
    """m matches: both `pixels` (2, m, 2), the body's `turns` (2, m, 3, 3), and the `baselines`."""

    pixels: Array
    turns: Array
    baselines: Array

    def take(self, rows: Array | slice) -> "Sightings":
        return Sightings(self.pixels[:, rows], self.turns[:, rows], self.baselines[rows])


def triangulated(rig: Rig, seen: Sightings) -> tuple[Array, Array]:
    """Each match's best inverse depth, and the pixels that it then misses by."""
    first, second = np.einsum(
        "knij,knj->kni", seen.turns, rig.optics.rays(seen.pixels) @ rig.turn.T
    )
    apart, along = np.cross(second, first), np.cross(second, seen.baselines)
    inverse_depth = np.maximum(-(apart * along).sum(axis=1) / (lengths(along) ** 2 + 1e-12), 0)
    direction = first + inverse_depth[:, None] * seen.baselines
    return inverse_depth, rig.optics.focal * lengths(
        direction / lengths(direction)[:, None] - second
    )


def misfit(rig: Rig, seen: Sightings) -> float:
    is_upright = rig.turn[2, 1] < -0.7 or rig.turn.trace() > 2.4
    misses = np.minimum(triangulated(rig, seen)[1], 10 * WIDTH)
    return float(np.log1p((misses / WIDTH) ** 2).mean() + 0.1) * (UPRIGHT_GAIN if is_upright else 1)


def _refined(start: Rig, seen: Sightings, is_lens_free: bool) -> Rig:
    def rig_of(step: Array) -> Rig:
        values = start.optics.values * np.r_[np.exp(step[3] * is_lens_free), np.ones(6)]
        turn = Rotation.from_rotvec(step[:3]).as_matrix() @ start.turn
        return start._replace(optics=replace(start.optics, values=values), turn=turn)

    def residuals(step: Array) -> Array:
        misses = triangulated(rig_of(step), seen)[1]
        return np.r_[np.sqrt(np.log1p((misses / WIDTH) ** 2) + 0.01), 2 * step]

    return rig_of(least_squares(residuals, np.zeros(4), bounds=(-1, 1), max_nfev=25, ftol=1e-3).x)


def first_rig(seen: Sightings, size: Size, optics: Optics | None) -> Rig:
    """The lens is fitted unless its `optics` are given."""
    seen, diagonal = (
        seen.take(slice(None, None, len(seen.baselines) // USED_MATCHES + 1)),
        np.hypot(*size),
    )
    lenses = [Optics.centred(*size, share * diagonal, bulge) for share, bulge in LENSES]
    starts = [
        min(
            (Rig(each, np.zeros(3), turn) for each in ([optics] if optics else lenses)),
            key=lambda rig: misfit(rig, seen),
        )
        for turn in _QUARTER_TURNS
    ]
    starts.sort(key=lambda rig: misfit(rig, seen))
    refined = (_refined(each, seen, optics is None) for each in starts[:REFINED_STARTS])
    return min(refined, key=lambda rig: misfit(rig, seen))

"""Two-filter smoothing of the tracker: a second pass runs back in time, and the two are fused."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.filters.belief import Moments
from kbr_filter.filters.kbr.tracks import AGE, HANDICAP, WEIGHT, split

if TYPE_CHECKING:
    from kbr_filter.filters.kbr.tracker import TrackerModel, TrackRecord

# Squared Mahalanobis distance, per coordinate, up to which two hypotheses mean the same place.
AGREEMENT = 25.0
BACKWARD_HYPOTHESES = 8


def smooth_tracks(model: TrackerModel, records: list[TrackRecord]) -> list[Moments]:
    smoothed, backward = [], np.empty((0, len(model.newcomer)))
    for record in reversed(records):
        smoothed.append(_combine(model, record.bank, backward))
        backward = _with_forward_leader(model, backward, record.bank)
        if record.features is not None:
            backward = model.condition(backward, record.features)[0]
        backward = model.move(backward, -record.dt, record.increment)
    return smoothed[::-1]


def _with_forward_leader(model: TrackerModel, backward: Array, forward: Array) -> Array:
    """The forward pass proposes hypotheses. Its certainty is left out, or it would count twice."""
    if not len(forward):
        return backward
    state, _, covariance = split(forward[0], model.samples.motion.kinds)
    d = len(model.radii)
    newcomer = model.hypothesis(state, 4 * covariance[:d, :d] + np.diag(model.radii**2))
    newcomer[WEIGHT] = -HANDICAP if len(backward) else 0.0
    return np.vstack([backward[:BACKWARD_HYPOTHESES], newcomer])


def _combine(model: TrackerModel, forward: Array, backward: Array) -> Moments:
    if not len(forward) and not len(backward):
        return model.samples.moments(*model.samples.everywhere)
    if not len(forward) or not len(backward):
        return model.summarise(forward if len(forward) else backward)[0]
    pairs = [_fuse(model, ahead, behind) for ahead in forward for behind in backward[:3]]
    fused = [row for row in pairs if row is not None]
    if not fused:
        # One pass has yet to find the robot; the one that has held its place longer is right.
        return model.summarise(max(forward, backward, key=lambda bank: bank[0, AGE]))[0]
    bank = np.array(fused)
    bank[:, WEIGHT] -= bank[:, WEIGHT].max()
    return model.summarise(bank)[0]


def _fuse(model: TrackerModel, ahead: Array, behind: Array) -> Array | None:
    motion, row, d = model.samples.motion, ahead.copy(), len(model.radii)
    state, velocity, covariance = split(row, motion.kinds)
    other_state, other_velocity, other_covariance = split(behind, motion.kinds)
    gap = np.concatenate([motion.space.minus(other_state, state), other_velocity - velocity])
    total = covariance + other_covariance
    square = gap[:d] @ np.linalg.solve(total[:d, :d], gap[:d])
    if square > AGREEMENT * d:
        return None
    gain = np.linalg.solve(total, covariance).T
    state[:] = motion.space.plus(state, (gain @ gap)[:d])
    fused = gain @ other_covariance
    covariance[:] = (fused + fused.T) / 2
    row[WEIGHT] += behind[WEIGHT] - min(square / 2, d)
    return row

"""Two-filter smoothing of the Gaussians: a second pass runs back in time, and the two are fused."""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.filters.belief import Moments
from kbr_filter.filters.beliefs.bank import Bank, take
from kbr_filter.filters.beliefs.hypotheses import Hypotheses, TrackRecord
from kbr_filter.filters.search import ENTRY_PENALTY, Search

# Squared Mahalanobis distance, per coordinate, up to which two hypotheses mean the same place.
AGREEMENT = 25.0
BACKWARD_HYPOTHESES, FUSED_BACKWARD = 8, 3


def smooth_tracks(
    steps: Hypotheses, search: Search, records: list[TrackRecord]
) -> list[Moments | None]:
    """None for a step of which neither pass knows anything. `search` is a new one."""
    smoothed, backward = [], steps.none
    for record in reversed(records):
        bank = _combine(steps, record.bank, backward)
        smoothed.append(steps.moments(bank) if len(bank.ages) else None)
        backward = _with_forward_leader(steps, backward, record.bank)
        if record.readings is not None and len(backward.ages):
            backward = steps.update(backward, record.readings, search)[0]
        backward = steps.predict(backward, -record.dt, record.increment)
    return smoothed[::-1]


def _with_forward_leader(steps: Hypotheses, backward: Bank, forward: Bank) -> Bank:
    """The forward pass proposes hypotheses. Its certainty is left out, or it would count twice."""
    if not len(forward.ages):
        return backward
    d = len(steps.radii)
    covariance = 4 * forward.covariances[0, :d, :d] + np.diag(steps.radii**2)
    proposal = steps.single(
        forward.states[0], covariance, -ENTRY_PENALTY if len(backward.ages) else 0
    )
    parts = zip(backward, proposal, strict=True)
    return Bank(*(np.concatenate([held[:BACKWARD_HYPOTHESES], new]) for held, new in parts))


def _combine(steps: Hypotheses, forward: Bank, backward: Bank) -> Bank:
    if not len(forward.ages) or not len(backward.ages):
        return forward if len(forward.ages) else backward
    ahead, behind = np.indices((len(forward.ages), len(backward.ages[:FUSED_BACKWARD])))
    fused, agreed = _fuse(steps, take(forward, ahead.ravel()), take(backward, behind.ravel()))
    if not len(agreed):
        # One pass has yet to find the robot; the one that has held its place longer is right.
        return max(forward, backward, key=lambda bank: bank.ages[0])
    fused = take(fused, agreed[np.argsort(-fused.log_weights[agreed], kind="stable")])
    return fused._replace(log_weights=fused.log_weights - fused.log_weights[0])


def _fuse(steps: Hypotheses, ahead: Bank, behind: Bank) -> tuple[Bank, Array]:
    """The product of each pair of Gaussians, and the pairs that mean the same place."""
    space, d = steps.motion.space, len(steps.radii)
    gaps = np.hstack([space.minus(behind.states, ahead.states), behind.hidden - ahead.hidden])
    totals, near = ahead.covariances + behind.covariances, gaps[:, :d, None]
    squares = (near * np.linalg.solve(totals[:, :d, :d], near)).sum(axis=(1, 2))
    gains = np.linalg.solve(totals, ahead.covariances).transpose(0, 2, 1)
    covariances = gains @ behind.covariances
    fused = ahead._replace(
        log_weights=ahead.log_weights + behind.log_weights - np.minimum(squares / 2, d),
        states=space.plus(ahead.states, (gains @ gaps[..., None])[:, :d, 0]),
        covariances=(covariances + covariances.transpose(0, 2, 1)) / 2,
    )
    return fused, np.flatnonzero(squares <= AGREEMENT * d)

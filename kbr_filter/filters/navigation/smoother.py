"""Rauch, Tung and Striebel's pass, back along the track that won."""

from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.filters.belief import Moments
from kbr_filter.filters.beliefs.bank import Bank, take
from kbr_filter.filters.navigation.aided import Aided


class Record(NamedTuple):
    """A step's bank, and the move that led to it. Its `ages` are numbers that name each track."""

    bank: Bank
    dt: float
    increment: Array | None


def _pull(aided: Aided, own: Bank, later: Record) -> None:
    """Smooth one Gaussian in place, by the smoothed one of the next step."""
    (state,), (hidden,), (covariance,) = own.copy_gaussians()
    jacobian, noise = aided.advance(state, hidden, later.dt, later.increment)
    ahead, d = jacobian @ covariance @ jacobian.T + noise, aided.space.tangent_dim
    aided.motion.settle((state[None], hidden[None], ahead[None]), later.dt, later.increment)
    # The variances span many powers of ten.
    units = np.sqrt(ahead.diagonal())[:, None]
    correlations = ahead / units / units.T + 1e-12 * np.eye(len(units))
    gain, end = (np.linalg.solve(correlations, jacobian @ covariance / units) / units).T, later.bank
    shift = gain @ np.r_[aided.minus(end.states[0], state), end.hidden[0] - hidden]
    own.states[0] = aided.plus(own.states[0], shift[:d])
    own.hidden[0] += shift[d:]
    own.covariances[0] += gain @ (end.covariances[0] - ahead) @ gain.T


def smoothed(aided: Aided, records: list[Record]) -> list[Moments]:
    """Where a track began, the pass starts anew with the leader of the step before."""
    d, found = aided.space.tangent_dim, []
    later: Record | None = None
    for record in reversed(records):
        rows = np.flatnonzero(record.bank.ages == (later.bank.ages[0] if later else -1))
        own = take(record.bank, rows if len(rows) else np.zeros(1, int))
        if later and len(rows):
            _pull(aided, own, later)
        later, spread = record._replace(bank=own), own.covariances[0, :d, :d]
        found.append((own.states[0], (spread + spread.T) / 2))
    return found[::-1]

"""Makes covariances and the `lost` status honest, from a filter's outcome on held-out steps."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from kbr_filter.arrays import Array
from kbr_filter.filters.filter import Calibration, average_novelty
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.sensors.kernel import FrameKernel, SensorKernel
from kbr_filter.training.tuning import Tuning
from kbr_filter.training.validation import Outcome

# The 95% ellipse is sized to hold this share of the held-out steps. Those steps also picked the
# constants, and are closer in time to the training data than a later run will be.
HELD_OUT_COVERAGE = 0.97
# A few wild errors must not blow it up: its area grows by at most this much for that margin.
LARGEST_MARGIN = 1.3
# Floors to try, as multiples of the filter's usual variance.
FLOORS = (0.05, 0.25, 1.0, 4.0, 16.0)
NOVELTY_MARGIN = 1.5
# One pass shows only the errors along its own line, so its variances are widened by this factor.
ONE_PASS_MARGIN = 4.0


def _blocks(space: StateSpace) -> list[list[int]]:
    """Tangent coordinates that are calibrated together."""
    d = space.tangent_dim
    joint = [space.position, list(range(d - 3, d)) if space.quaternion else []]
    single = [[at] for at in range(d) if not any(at in block for block in joint)]
    return [block for block in joint + single if block]


def mahalanobis_squares(errors: Array, covariances: Array) -> Array:
    return (errors * np.linalg.solve(covariances, errors[..., None])[..., 0]).sum(axis=1)


def _gain_and_floor(errors: Array, covariances: Array, scales: Array) -> tuple[float, Array]:
    """Of the corrections whose ellipses hold the truth often enough, the one with the smallest."""
    usual = np.median(np.diagonal(covariances, axis1=1, axis2=2), axis=0)
    usual += 1e-2 * np.median(errors**2, axis=0) + (1e-6 * scales) ** 2
    # The same in every direction: which way the training routes happen to run says little.
    usual = np.diag(np.mean(usual / scales**2) * scales**2)
    options = []
    for floor in FLOORS:
        widened = covariances + floor * usual
        squares = mahalanobis_squares(errors, widened)
        exact, generous = np.quantile(squares, [0.95, HELD_OUT_COVERAGE])
        gain = max(min(generous, LARGEST_MARGIN * exact) / chdtri(len(scales), 0.05), 1e-2)
        volume = np.linalg.slogdet(gain * widened)[1].mean()
        options.append((volume, gain, floor))
    _, gain, floor = min(options)
    return gain, gain * floor * usual


def _novelty_limit(outcome: Outcome, scales: Array, kernel: int) -> float:
    """Above the running novelty of nearly all the steps that were tracked well."""
    observed = np.isfinite(outcome.novelty[:, kernel])
    errors = np.linalg.norm(outcome.errors / scales, axis=1)
    tracked = (outcome.scored & (errors <= np.percentile(errors[outcome.scored], 90)))[observed]
    limit = np.inf
    for _ in range(2 if tracked.any() else 0):
        averages, average = [], 0.0
        for count, novelty in enumerate(outcome.novelty[observed, kernel].tolist(), 1):
            averages.append(average := average_novelty(average, novelty, count, limit))
        limit = NOVELTY_MARGIN * np.percentile(np.array(averages)[tracked], 98) + 1e-9
    return float(min(limit, 1e100))


def calibrate(
    outcome: Outcome, tuning: Tuning, kernels: Sequence[SensorKernel], poor: bool, is_kbr: bool
) -> Calibration:
    space, scales = tuning.corpus.space, tuning.corpus.scales
    errors, covariances = outcome.errors[outcome.scored], outcome.covariances[outcome.scored]
    gains, floor = np.ones(len(scales)), np.zeros((len(scales), len(scales)))
    for block in _blocks(space):
        own = covariances[:, block][:, :, block]
        gains[block], floor[np.ix_(block, block)] = _gain_and_floor(
            errors[:, block], own, scales[block]
        )
    if tuning.is_one_pass and isinstance(camera := kernels[-1], FrameKernel):
        # Frames of one pass match far better than another day's will. The error follows their
        # spacing instead, which the KBR filter's beliefs allow for themselves.
        gains, floor = (
            np.ones_like(gains),
            np.diag(np.zeros(len(scales)) if is_kbr else camera.scales**2),
        )
    elif tuning.is_one_pass:
        gains, floor = ONE_PASS_MARGIN * gains, ONE_PASS_MARGIN * floor
    limits = tuple(
        kernel.novelty_limit or _novelty_limit(outcome, scales, at)
        for at, kernel in enumerate(kernels)
    )
    trusted = not (poor and space.has_position)
    return Calibration(np.sqrt(np.outer(gains, gains)), floor, limits, trusted)

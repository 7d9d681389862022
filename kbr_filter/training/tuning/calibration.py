"""Makes covariances and the `lost` status honest, from a filter's outcome on held-out steps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtri

from kbr_filter.base.arrays import Array
from kbr_filter.filters.belief import Verdict
from kbr_filter.filters.calibration import Calibration
from kbr_filter.filters.status import Monitor, average_novelty
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.sensors.answers import Expectation
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.sensors.sample_kernel import SampleKernel
from kbr_filter.training.pairs.drives import correction_of
from kbr_filter.training.pairs.folds import spread_and_gap
from kbr_filter.training.tuning.trials import Candidate, Tuning
from kbr_filter.training.tuning.validation import Outcome

# The 95% ellipse is sized to hold this share of the held-out steps. Those steps also picked the
# constants, and are closer in time to the training data than a later run will be.
HELD_OUT_COVERAGE = 0.97
# A few wild errors must not blow it up: its area grows by at most this much for that margin.
LARGEST_MARGIN = 1.3
# Floors to try, as multiples of the filter's usual variance.
FLOORS = (0.05, 0.25, 1.0, 4.0, 16.0)
NOVELTY_MARGIN = 2.0
# One pass shows only the errors along its own line, so its variances are widened by this factor.
ONE_PASS_MARGIN = 4.0
# The tolerance is this many times the error that nine in ten localised steps stay under, but at
# most the distance between two random places, in errors of a blind guess.
TOLERATED_ERRORS, TOLERATED_SPREADS = 5.0, 2**0.5
# A filter that is often far off gets no more tolerance: that error is at most so many medians.
MOST_MEDIANS = 6.0
# The gain has half faded when the belief is this many such errors wide.
FADING_ERRORS = 0.7
# For a scanner that is better than its kernel assumes, that is at so many of the usual widths. Its
# errors then come from the gaps in a fold's map, so only scans with less novelty than this count.
FADING_WIDTHS, WHOLLY_MAPPED = 10.0, 0.02


def _blocks(space: StateSpace) -> list[list[int]]:
    """Tangent coordinates that are calibrated together."""
    d = space.tangent_dim
    joint = [space.position, list(range(d - 3, d)) if space.quaternion else []]
    single = [[at] for at in range(d) if not any(at in block for block in joint)]
    return [block for block in joint + single if block]


def mahalanobis_squares(errors: Array, covariances: Array) -> Array:
    return (errors * np.linalg.solve(covariances, errors[..., None])[..., 0]).sum(axis=1)


def widened_percentiles(distances: Array, percents: Sequence[float], sigma: Array) -> Array:
    """Of errors against a truth that is itself off by these standard deviations."""
    squares = np.mean(sigma**2) * chdtri(len(sigma), 1 - np.divide(percents, 100))
    return np.sqrt(np.percentile(distances, percents) ** 2 + squares)


def _gain_and_floor(
    errors: Array, covariances: Array, shares: Array, scales: Array, coverage: float
) -> tuple[float, Array]:
    """Of the corrections whose ellipses hold the truth often enough, the one with the smallest.

    `shares` say how much of the gain each step gets.
    """
    usual = np.median(np.diagonal(covariances, axis1=1, axis2=2), axis=0)
    usual += 1e-2 * np.median(errors**2, axis=0) + (1e-6 * scales) ** 2
    # The same in every direction: which way the training routes happen to run says little.
    usual = np.diag(np.mean(usual / scales**2) * scales**2)
    options, shares = [], shares[:, None, None]
    for floor in FLOORS:
        gain = 1.0
        for _ in range(8):
            widened = covariances * (1 - shares + shares * gain) + gain * floor * usual
            squares = mahalanobis_squares(errors, widened)
            exact, generous = np.quantile(squares, [0.95, coverage])
            excess = min(generous, LARGEST_MARGIN * exact) / chdtri(len(scales), 0.05)
            gain = max(gain * excess, 1e-2)
        options.append((np.linalg.slogdet(excess * widened + 1e-9 * usual)[1].mean(), gain, floor))
    _, gain, floor = min(options)
    return gain, gain * floor * usual


def _novelty_limit(outcome: Outcome, scales: Array, kernel: int) -> float:
    """Above the running novelty of nearly all the steps that were tracked well."""
    observed = np.isfinite(outcome.novelty[:, kernel])
    errors = outcome.sizes(scales)
    tracked = (outcome.scored & (errors <= np.percentile(errors[outcome.scored], 90)))[observed]
    limit = np.inf
    for _ in range(2 if tracked.any() else 0):
        averages, average = [], 0.0
        for count, novelty in enumerate(outcome.novelty[observed, kernel].tolist(), 1):
            averages.append(average := average_novelty(average, novelty, count, limit))
        limit = NOVELTY_MARGIN * np.percentile(np.array(averages)[tracked], 98) + 1e-9
    return float(min(limit, 1e100))


def monitored(outcome: Outcome, novelty_limits: Sequence[float]) -> tuple[Array, Array]:
    """At each step, whether the sensors backed the track, and their running novelty."""
    monitor, steps = Monitor(novelty_limits, False), []
    verdicts = map(Verdict, outcome.novelty.tolist(), outcome.lead.tolist())
    for interval, verdict in zip(outcome.intervals.tolist(), verdicts, strict=True):
        if interval == np.inf:
            monitor = Monitor(novelty_limits, False)
        else:
            monitor.wait(interval)
        monitor.observe(verdict)
        steps.append((not monitor.fault, monitor.novelty))
    backed, novelty = zip(*steps, strict=True)
    return np.array(backed), np.array(novelty)


def localised(outcome: Outcome, calibration: Calibration, space: StateSpace) -> Array:
    """The steps that the calibrated filter would not call lost, were it trusted."""
    backed, novelty = monitored(outcome, calibration.novelty_limits)
    axes = np.array(space.error_axes)
    steps = zip(outcome.covariances, novelty.tolist(), strict=True)
    expected = np.array([calibration.correct(*each, axes)[1] for each in steps])
    return backed & (expected <= calibration.tolerance)


def _as_expected(fitted: Calibration, expected: Expectation, is_one_pass: bool) -> Calibration:
    least = expected.tolerance
    fitted = replace(
        fitted, novelty_floor=np.diag(expected.unsure**2), tolerance=max(fitted.tolerance, least)
    )
    if not is_one_pass or expected.gain is None:
        return fitted
    gains, floor = np.full_like(fitted.gain, expected.gain), np.zeros_like(fitted.floor)
    return replace(fitted, gain=gains, fading=least**-2, floor=floor, tolerance=least)


def _expectation(kernel: SensorKernel) -> Expectation | None:
    return kernel.expectation(kernel.places_beside) if isinstance(kernel, SampleKernel) else None


def _for_baseline(fitted: Calibration, kernel: SensorKernel, is_one_pass: bool) -> Calibration:
    """A Kalman filter follows a wrong match, where the KBR filter weighs several."""
    if (expected := _expectation(kernel)) is None:
        return fitted
    floor = np.diag(kernel.radii**2) if is_one_pass else fitted.floor
    return replace(fitted, floor=floor, novelty_floor=np.diag(expected.baseline_unsure**2))


def calibrate(
    outcome: Outcome,
    space: StateSpace,
    scales: Array,
    kernels: Sequence[SensorKernel],
    spread: float,
    is_one_pass: bool,
    sigma: Array,
) -> Calibration:
    """`spread` is the error of a blind guess. Steps on which the filter is lost teach nothing.

    `sigma` (d,) is the standard deviation of the true states themselves, which no error shows.
    """
    limits = tuple(
        kernel.novelty_limit or _novelty_limit(outcome, scales, at)
        for at, kernel in enumerate(kernels)
    )
    used = outcome.scored & monitored(outcome, limits)[0]
    used = used if used.sum() > outcome.scored.sum() / 4 else outcome.scored
    distances, margin = outcome.distances(space), ONE_PASS_MARGIN if is_one_pass else 1.0
    expected = _expectation(kernels[-1])
    margins = np.full(len(scales), margin)
    if expected and expected.gain is None:
        # Held-out blocks share the truth's drift with their neighbours, and another drive does not.
        margins[space.error_axes] = margin = ONE_PASS_MARGIN
    widening = np.sqrt(np.outer(margins, margins))
    median, high = widened_percentiles(distances[used], [50, 90], sigma[space.error_axes])
    usual = float(min(high, MOST_MEDIANS * median)) + 1e-6 * spread
    # No ellipse of any use holds the errors of a filter that is sure of the wrong place.
    used = used & (distances <= 2 * TOLERATED_ERRORS * usual)
    widths = outcome.covariances[:, space.error_axes, space.error_axes].sum(axis=1)
    fading = 1 / (margin * (FADING_ERRORS * usual) ** 2)
    # A scanner's constants are fixed, and its held-out steps see less of the map than a run will.
    is_scanner = bool(sigma.any())
    coverage = 0.95 if is_scanner else HELD_OUT_COVERAGE
    if is_scanner and np.median(widths[used]) > usual**2:
        fading = 1 / (FADING_WIDTHS**2 * np.median(widths[used]))
        is_whole = used & (outcome.novelty[:, -1] < WHOLLY_MAPPED)
        used = is_whole if is_whole.sum() > used.sum() / 2 else used
    errors, covariances = outcome.errors[used], outcome.covariances[used]
    shares = 1 / (1 + fading * widths[used])
    gains, floor = np.ones(len(scales)), np.zeros((len(scales), len(scales)))
    for block in _blocks(space):
        own = covariances[:, block][:, :, block]
        gains[block], floor[np.ix_(block, block)] = _gain_and_floor(
            errors[:, block], own, shares, scales[block], coverage
        )
    fitted = Calibration(
        gain=widening * np.sqrt(np.outer(gains, gains)),
        fading=fading,
        floor=widening * floor + np.diag(sigma**2),
        novelty_floor=None,
        novelty_limits=limits,
        tolerance=min(TOLERATED_ERRORS * margin**0.5 * usual, TOLERATED_SPREADS * spread),
        trusted=True,
    )
    if is_scanner:
        least = float(kernels[-1].radii[space.error_axes].max())
        fitted = replace(fitted, tolerance=max(fitted.tolerance, least))
    return _as_expected(fitted, expected, is_one_pass) if expected else fitted


def calibrate_all(
    tuning: Tuning, candidates: dict[str, Candidate], kernels: Sequence[SensorKernel]
) -> list[Calibration]:
    """The KBR filter's, and then each baseline's."""
    corpus, correction = tuning.corpus, correction_of(tuning.learners)
    spread, tolerance = spread_and_gap(corpus, tuning.folds)[0], tuning.config.tolerance
    sigma = correction.sigma if correction else np.zeros(len(corpus.scales))
    setting = corpus.space, corpus.scales, kernels, spread, tuning.is_one_pass, sigma
    own, *others = (
        calibrate(Outcome.join(each.outcomes), *setting) for each in candidates.values()
    )
    every = [own, *(_for_baseline(each, kernels[-1], tuning.is_one_pass) for each in others)]
    return [replace(each, tolerance=tolerance or each.tolerance) for each in every]


def with_trust(
    calibrations: Sequence[Calibration], summary: dict[str, Any]
) -> tuple[Calibration, ...]:
    """A filter that could not find the state on held-out steps is always lost."""
    pairs = zip(calibrations, summary["validation"].values(), strict=True)
    return tuple(replace(each, trusted=not own["poor"]) for each, own in pairs)


def initial_spread(outcome: Outcome, scales: Array) -> Array:
    """The standard deviations of a first state that is given without any."""
    typical = np.median(np.abs(outcome.errors[outcome.scored]), axis=0)
    return np.clip(3 * typical, 0.01 * scales, 0.1 * scales)

"""Replays the training logs, each block with the sensors as the other blocks taught them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import Layout
from kbr_filter.data.runs import Run
from kbr_filter.filters.calibration import Calibration
from kbr_filter.filters.navigation.aided import Aided
from kbr_filter.filters.navigation.model import NavigationModel
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.model.from_datum import OUTDOOR_TOLERANCE, plain_calibration
from kbr_filter.model.from_map import TOLERANCE, initial_spread
from kbr_filter.motion.odometry import increments_of
from kbr_filter.sensors.direct.kernel import DirectKernel
from kbr_filter.sensors.direct.readings import Fitted
from kbr_filter.sensors.kinds import no_vectors
from kbr_filter.training.pairs.corpus import true_states
from kbr_filter.training.tuning.calibration import HELD_OUT_COVERAGE, mahalanobis_squares
from kbr_filter.training.tuning.validation import Outcome

# The steps that are replayed, and the readings after a start that are not scored.
MOST_STEPS, SETTLING = 30_000, 10
# The tolerance is so many times the error that nine in ten steps stay under, or that they expect.
TOLERATED_ERRORS, TOLERATED_WIDTHS = 2.5, 1.5
# The least one for an attitude alone, in radians; and the share of the usual first spread that a
# pose has if it defines the frame.
LEAST_TURN, DEFINING = 0.15, 0.05


class Stretch(NamedTuple):
    run: Run
    states: Array
    increments: Array
    folds: Array

    def part(self, rows: slice) -> "Stretch":
        return Stretch(self.run[rows], *(each[rows] for each in self[1:]))


def stretches_of(runs: Sequence[Run], layout: Layout, folds: Array) -> list[Stretch]:
    """`folds` are those of the steps that have truth."""
    found, before, share = [], 0, min(MOST_STEPS / sum(map(len, runs)), 1.0)
    for run in runs:
        known = np.flatnonzero(np.isfinite((states := true_states([run], layout))[:, 0]))
        if len(known):
            own = folds[
                before + np.searchsorted(known, np.arange(len(run))).clip(max=len(known) - 1)
            ]
            rows = slice(known[0], min(known[0] + int(share * len(run)), known[-1]) + 1)
            increments = increments_of(run[rows], layout.motion, with_imu=True)
            found.append(Stretch(run[rows], states[rows], increments, own[rows]))
        before += len(known)
    return found


def first_spread(space: StateSpace, kernels: Sequence[DirectKernel]) -> Array:
    """Of a pose that is given without one. If nothing could correct it, it defines the frame."""
    return initial_spread(space) * (
        DEFINING if space.has_position and not any(each.locates for each in kernels) else 1.0
    )


class Replayer:
    """It keeps each sensor's readings for the next trial."""

    def __init__(self, layout: Layout, stretches: Sequence[Stretch]) -> None:
        self._first, self._stretches, self._space = (
            no_vectors(layout),
            stretches,
            layout.space.canonical,
        )
        self._readings: dict[int, list[list[object]]] = {}

    def _read(self, fitted: Fitted) -> list[list[object]]:
        if id(fitted) not in self._readings:
            self._readings[id(fitted)] = [
                [
                    fitted.kernels[fold].read(own)
                    for fold, own in zip(each.folds, each.run.observations, strict=True)
                ]
                for each in self._stretches
            ]
        return self._readings[id(fitted)]

    def outcome(
        self,
        model: NavigationModel,
        sensors: Sequence[Fitted],
        kind: type[Aided] = Aided,
        is_given: bool = False,
    ) -> Outcome:
        """From nothing, unless the first pose `is_given` or no sensor could find it."""
        kernels, space = [each.kernels[-1] for each in sensors], self._space
        is_given |= space.has_position and not any(each.locates for each in kernels)
        belief, outcomes = model.belief([self._first, *kernels], kind), []
        for stretch, *columns in zip(self._stretches, *map(self._read, sensors), strict=True):
            count, known = len(stretch.run), np.isfinite(stretch.states[:, 0])
            belief.reset(
                (stretch.states[0], np.diag(first_spread(space, kernels) ** 2))
                if is_given
                else None
            )
            intervals, novelty = (
                np.maximum(np.diff(stretch.run.t, prepend=-np.inf), 0),
                np.full((count, 1 + len(kernels)), np.nan),
            )
            moved, moments = np.isfinite(stretch.increments).any(axis=1).tolist(), []
            for row, readings in enumerate(zip(*columns, strict=True)):
                if row:
                    belief.predict(
                        intervals.item(row), stretch.increments[row] if moved[row] else None
                    )
                if any(readings):
                    novelty[row] = belief.update((None, *readings)).novelty
                moments.append(belief.moments())
            means, covariances = map(np.array, zip(*moments, strict=True))
            errors = np.full((count, space.tangent_dim), np.nan)
            errors[known] = space.minus(stretch.states[known], means[known])
            heard = np.cumsum(
                np.isfinite(novelty[:, [False, *(each.locates for each in kernels)]]).any(axis=1)
            )
            scored = known & (heard >= min(SETTLING, (heard[-1] + 1) // 2))
            errors[~scored] = np.nan
            outcomes.append(
                Outcome(
                    errors, covariances, novelty, np.full(novelty.shape, np.inf), intervals, scored
                )
            )
        return Outcome.join(outcomes)


def calibrated(
    outcome: Outcome, space: StateSpace, kernels: Sequence[DirectKernel], tolerance: float | None
) -> Calibration:
    """The covariance is widened where the replay asks for that, and never narrowed."""
    errors, covariances, gains = (
        outcome.errors[outcome.scored],
        outcome.covariances[outcome.scored],
        np.ones(space.tangent_dim),
    )
    for axes in filter(None, (space.error_axes, space.turning_axes)):
        squares = mahalanobis_squares(errors[:, axes], covariances[:, axes][..., axes])
        gains[axes] = max(np.quantile(squares, HELD_OUT_COVERAGE) / chdtri(len(axes), 0.05), 1.0)
    least = OUTDOOR_TOLERANCE if any(each.georeference for each in kernels) else TOLERANCE
    axes, least = space.error_axes, least if space.has_position else LEAST_TURN
    expected = np.sqrt((covariances[:, axes, axes] * gains[axes]).sum(axis=1))
    sizes = TOLERATED_ERRORS * outcome.distances(space)[outcome.scored], TOLERATED_WIDTHS * expected
    usual = float(np.percentile(sizes, 90, axis=1).max())
    return plain_calibration(gains, len(kernels), tolerance or max(usual, least))

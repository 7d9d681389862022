"""Learns how a sensor errs: its frame, scale, mount and delay, a residual, and what is left.

Each of those is kept only if it predicts held-out blocks better.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import Layout
from kbr_filter.geometry.geodesy import GEODETIC, Georeference, origin_of
from kbr_filter.sensors.direct.kernel import DirectKernel
from kbr_filter.sensors.direct.linearising import OFFSET, SLOW, STATED, WHITE
from kbr_filter.sensors.direct.locating import fit_locator
from kbr_filter.sensors.direct.path import Path
from kbr_filter.sensors.direct.readings import (
    BETTER,
    FEWEST_READINGS,
    Fitted,
    Readings,
    best_delay,
    with_errors,
)
from kbr_filter.sensors.direct.ridge import (
    Fit,
    cross_fit,
    deviation,
    gaussian_features,
)
from kbr_filter.sensors.direct.roles import (
    ANGULAR,
    ATTITUDE,
    FEATURES,
    LINEAR,
    at_mount,
    in_frame,
)
from kbr_filter.sensors.direct.untrained import untrained_kernel
from kbr_filter.sensors.learner import Drives

WIDEST = 64
BLOCK_OF = np.searchsorted([ATTITUDE, LINEAR, ANGULAR], np.arange(FEATURES), "right")
# A vector's channel may depend on any of these: the level place, the height, and the other blocks.
CAUSES = BLOCK_OF + (np.arange(FEATURES) > 1)
# By the block that a reading measures (rows): how far its gain on each block may be from the
# nominal one, if tf is about right, and if it is not.
AS_TF_SAYS = np.array([[0, 0.1, 0, 0], [0, 0.03, 0, 0], [0, 0, 0.05, 0.2], [0, 0, 0, 0.05]])
ANY_MOUNT = np.array([[2e-3, 2.0, 0, 0], [0, 1.0, 0, 0], [0, 0, 1.0, 1.0], [0, 0, 0, 1.0]])
# The share of the error that a turn of the whole frame, or a second cause, must leave at most.
CLEARLY_BETTER = 0.7
# A kernel's lengths, in spreads of the training places or speeds.
LENGTHS = 0.25, 0.5, 1.0


class _Choice(NamedTuple):
    """`sigmas` are flat priors on the gains, and `turn` the fixed frame's rotation."""

    sigmas: tuple[float, ...]
    turn: tuple[float, ...] = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0)
    length: float = 0.0
    delay: float = 0.0


def _flat(values: Array) -> tuple[float, ...]:
    return tuple(values.ravel().tolist())


class _Forward:
    """The reading as a function of the state."""

    def __init__(self, kernel: DirectKernel, readings: Readings, has_datum: bool) -> None:
        self._kernel, self._readings, self._has_datum = kernel, readings, has_datum
        features = readings.features(0.0)
        self._centre = features.mean(axis=0)
        self._spreads = np.sqrt(np.bincount(BLOCK_OF, features.var(axis=0)))
        self._metric = np.eye(3, FEATURES) / (self._spreads[0] or 1.0)
        if kernel.roles and not kernel.nominal[:, :LINEAR].any():
            self._metric = np.zeros((3, FEATURES))
            speeds = 1 / np.maximum(self._spreads[[2, 2, 3]], 1e-6)
            self._metric[range(3), [LINEAR, LINEAR + 1, FEATURES - 1]] = speeds
        self._bumps = cache(lambda length: gaussian_features(features @ self._metric.T / length))
        self._fit = cache(self._fitted)

    def _nominal(self, choice: _Choice) -> Array:
        return self._kernel.nominal @ in_frame(np.reshape(choice.turn, (3, 3)))

    def _fitted(self, choice: _Choice) -> Fit:
        readings, features = self._readings, self._readings.features(choice.delay)
        targets = (
            readings.values - features @ (self._nominal(choice) @ at_mount(self._kernel.mount)).T
        )
        sizes = np.array([deviation(each) for each in targets.T])[:, None]
        design = np.column_stack([features - self._centre, np.ones(len(features))])
        # With a datum the fixes need no offset, unless they show one.
        offsets = (0.3 if self._has_datum else 100.0) * sizes
        sigmas = np.hstack([np.reshape(choice.sigmas, (-1, FEATURES)), offsets])
        if choice.length:
            left = self._fit(choice._replace(length=0.0)).held_out
            bumps = self._bumps(choice.length)[1]
            heights = np.array([deviation(each) for each in left.T])[:, None].repeat(
                bumps.shape[1], 1
            )
            design, sigmas = np.hstack([design, bumps]), np.hstack([sigmas, heights])
        return cross_fit(design, targets, sigmas, readings.folds)

    def _turns(self) -> Iterator[Array]:
        """Kabsch's rotations from the true places to the read ones: about z, and about any axis."""
        own, values = self._kernel.nominal[:, :3], self._readings.values
        rows = np.isfinite(values[:, own.any(axis=1)]).all(axis=1)
        places, read = self._readings.features(0.0)[rows, :3], np.nan_to_num(values[rows]) @ own
        products = (read - read.mean(axis=0)).T @ (places - places.mean(axis=0))
        for size in (
            range(2, 1 + int(own.any(axis=0).sum())) if own[:, :2].any(axis=0).all() else ()
        ):
            left, _, right = np.linalg.svd(products[:size, :size])
            left[:, -1] *= np.linalg.det(left @ right)
            turn = np.eye(3)
            turn[:size, :size] = left @ right
            yield turn

    def _better(self, held: _Choice, trials: list[_Choice], share: float = BETTER) -> _Choice:
        best = min(trials, key=lambda each: self._fit(each).loss, default=held)
        return best if self._fit(best).loss < share * self._fit(held).loss else held

    def _linear(self) -> _Choice:
        if self._kernel.roles:
            blocks = BLOCK_OF[np.abs(self._kernel.nominal).argmax(axis=1)]
            near, far = (_flat(each[blocks][:, BLOCK_OF]) for each in (AS_TF_SAYS, ANY_MOUNT))
            best = _Choice(near)
            for turn in self._turns():
                best = self._better(best, [best._replace(turn=_flat(turn))], CLEARLY_BETTER)
            return self._better(best, [best._replace(sigmas=far)])
        sizes = np.array([deviation(each - np.nanmedian(each)) for each in self._readings.values.T])
        spreads = np.sqrt(np.bincount(CAUSES, self._readings.features(0.0).var(axis=0)))
        free = 3 * sizes[:, None] / np.where(spreads > 1e-9, spreads, np.inf)[CAUSES]
        held = np.zeros(free.shape)
        for _ in range(3):
            trials = np.array(
                [held, *(np.where(at == CAUSES, free, held) for at in range(len(spreads)))]
            )
            losses = np.array([self._fit(_Choice(_flat(each))).losses for each in trials])
            # A route ties its places to its headings and speeds, which must not pass for causes.
            losses[0] *= np.where(held.any(axis=1), CLEARLY_BETTER, BETTER)
            held = trials[losses.argmin(axis=0), range(len(held))]
        return _Choice(_flat(held))

    def fitted(self, with_kernel: bool) -> Fitted:
        best = self._linear()
        best = self._better(best, [best._replace(length=each) for each in LENGTHS * with_kernel])
        best = best._replace(delay=best_delay(lambda own: self._fit(best._replace(delay=own)).loss))
        fit, readings, kernel = self._fit(best), self._readings, self._kernel
        table = kernel.table.copy()
        table[:, STATED] = [
            np.median(each[each > 0]) if each.any() else 0.0 for each in readings.stated.T
        ]
        factors = np.where(
            readings.stated > 0, readings.stated / np.maximum(table[:, STATED], 1e-300), 1.0
        )
        errors = fit.held_out / factors
        elsewhere = self._fit(best._replace(length=0.0)).held_out / factors
        table = with_errors(replace(kernel, table=table), readings.t, errors, elsewhere)
        kernels = [self._built(best, table.copy(), weights) for weights in fit.weights]
        return Fitted(kernels, np.diff(errors, axis=0))

    def _built(self, choice: _Choice, table: Array, weights: Array) -> DirectKernel:
        kernel, nominal = self._kernel, self._nominal(choice)
        gains, metric, bumps = weights[:FEATURES].T, kernel.metric, kernel.bumps
        table[:, :FEATURES] = nominal @ at_mount(kernel.mount) + gains
        table[:, OFFSET] = weights[FEATURES] - gains @ self._centre
        if choice.length:
            centres, _, mixing = self._bumps(choice.length)
            metric, bumps = (
                self._metric / choice.length,
                np.hstack([centres, mixing @ weights[FEATURES + 1 :]]),
            )
        if (where := kernel.georeference) and not self._has_datum:
            matrix, offset = np.reshape(choice.turn, (3, 3)), np.zeros(3)
            matrix[: len(table)], offset[: len(table)] = table[:, :3], table[:, OFFSET]
            where = Georeference(where.datum, matrix, offset)
        changes: Any = {
            "metric": metric,
            "bumps": bumps,
            "delay": choice.delay,
            "georeference": where,
        }
        if not kernel.roles and len(table) > 1:
            sharpness = np.linalg.svd(table[:, :2] / np.hypot(*table[:, [WHITE, SLOW]].T)[:, None])[
                1
            ]
            changes["locates"] = bool(sharpness[-1] * self._spreads[0] > 1)
        return replace(kernel, table=table, nominal=nominal, **changes)


def fit_direct(
    layout: Layout, sensor: int, drives: Drives, path: Path, with_kernel: bool = True
) -> list[Fitted]:
    """The ways in which that sensor can be read; none if it says too little."""
    own, source = layout.sensors[sensor], layout.source
    if own.kind or own.uniform or own.width > WIDEST or (own.angles and not own.roles):
        return []
    datum = known = source.get("datum") or source.get("state", {}).get("origin")
    if GEODETIC[0] in own.roles and not datum:
        fixes = np.full((len(drives.t), 3), np.nan)
        fixes[:, [*map(GEODETIC.index, own.roles)]] = drives.observations[
            :, layout.channels[sensor]
        ]
        if (datum := origin_of(fixes)) is None:
            return []
    kernel = untrained_kernel(layout, sensor, datum)
    values = Readings(kernel, drives, path).values
    is_enough = np.isfinite(values).sum(axis=0) >= FEWEST_READINGS
    # A channel that is never filled in says nothing, but wheels that never move sideways do.
    is_used = is_enough & (
        kernel.nominal[:, LINEAR:ANGULAR].any(axis=1)
        | (np.fmax.reduce(values, initial=-np.inf) > np.fmin.reduce(values, initial=np.inf))
    )
    if not is_used.any() or (kernel.georeference and not is_used[:2].all()):
        return []
    kernel = replace(
        kernel,
        used=kernel.used[is_used],
        table=kernel.table[is_used],
        nominal=kernel.nominal[is_used],
        bumps=np.empty((0, 3 + is_used.sum())),
    )
    readings = Readings(kernel, drives, path)
    found = [_Forward(kernel, readings, bool(known and kernel.georeference)).fitted(with_kernel)]
    if not own.roles and is_used.all() and layout.space.has_position:
        found += fit_locator(kernel, readings, len(layout.space.position))
    return found

"""Ridge regression of the baselines' smooth maps, with constants picked on held-out folds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.filters.baselines.smooth_map import SmoothMap, basis_functions
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.training.fitting.residuals import (
    channel_groups,
    heavy_tailed_covariance,
    residuals_of,
)
from kbr_filter.training.tuning.descent import Constants, by_loss, descend

MAX_CENTRES = 300
# From this ridge on, a map is its linear trend alone.
NO_BUMPS = 1e16
CHOICES = {
    "length": [0.7, 1.0, 1.5, 2.2, 3.3, 5.0, 7.5, 11.0, 17.0],
    "ridge": [1e-7, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 1.0, 10.0, 100.0],
}
Pairs = tuple[Array, Array]
# A group's columns among the outputs, and the two sides of its normal equations.
Equations = tuple[Array, Array, Array]
# The equations of more groups would take too much memory to keep.
MOST_KEPT_GROUPS = 24


class Validated(NamedTuple):
    """Each fold's map, the covariance of their held-out residuals, and how large those are."""

    maps: list[SmoothMap]
    noise: Array
    loss: float


def _correlated(residuals: Array, spreads: Array) -> Array:
    """A covariance with the residuals' correlations. Zeros in the gaps keep it definite."""
    scores = np.nan_to_num(np.clip(residuals / spreads, -4, 4))
    scores /= np.linalg.norm(scores, axis=0) + 1e-12
    correlation = max(0.95 - 4 * len(spreads) / max(len(scores), 1), 0.0) * (scores.T @ scores)
    np.fill_diagonal(correlation, 1.0)
    return correlation * np.outer(spreads, spreads)


def spread_centres(points: Array) -> tuple[Array, float]:
    """Farthest-point centres, and the largest distance from a point to one."""
    chosen, distances = [0], np.linalg.norm(points - points[0], axis=1)
    while len(chosen) < min(MAX_CENTRES, len(points) // 4) and distances.max() > 0:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return points[chosen], max(float(distances.max()), 1e-3)


@dataclass(frozen=True)
class Regression:
    """The fixed parts of a map. `length` counts in units of the centres' `spacing`."""

    space: StateSpace
    scales: Array
    centres: Array
    spacing: float
    wraps: Array
    groups: list[Array]
    _known: dict[int, tuple[Pairs, float, list[Equations]]] = field(default_factory=dict)

    @staticmethod
    def of(space: StateSpace, scales: Array, pairs: Pairs, wraps: Array) -> "Regression":
        centres, spacing = spread_centres(space.embed(pairs[0], scales))
        return Regression(space, scales, centres, spacing, wraps, channel_groups(pairs[1]))

    def _equations(self, pairs: Pairs, length: float) -> list[Equations]:
        """Each group's. They are kept, as the next fit to these pairs may change only the ridge."""
        if (known := self._known.get(id(pairs))) and known[0] is pairs and known[1] == length:
            return known[2]
        states, targets = pairs
        basis = basis_functions(self.space.embed(states, self.scales), self.centres, length)
        outputs = np.hstack(
            [np.where(self.wraps, np.cos(targets), targets), np.sin(targets[:, self.wraps])]
        )
        owners = np.concatenate([np.arange(len(self.wraps)), np.flatnonzero(self.wraps)])
        equations = []
        for group in self.groups:
            rows, columns = np.isfinite(targets[:, group]).all(axis=1), np.isin(owners, group)
            seen = basis[rows]
            equations.append((columns, seen.T @ seen, seen.T @ outputs[:, columns][rows]))
        if len(self.groups) <= MOST_KEPT_GROUPS:
            self._known[id(pairs)] = pairs, length, equations
        return equations

    def fit(self, pairs: Pairs, constants: Constants) -> SmoothMap:
        length, bumps = constants["length"] * self.spacing, len(self.centres)
        ridge = np.full(sum(self.centres.shape) + 1, min(constants["ridge"], 1e-3))
        ridge[:bumps] = constants["ridge"]
        weights = np.zeros((len(ridge), len(self.wraps) + int(self.wraps.sum())))
        used = slice(bumps if constants["ridge"] >= NO_BUMPS else 0, None)
        for columns, normal, right in self._equations(pairs, length):
            ridged = normal[used, used] + np.diag(ridge[used])
            weights[used, columns] = np.linalg.solve(ridged, right[used])
        return SmoothMap(
            self.space, self.scales, self.centres, self.spacing, length, weights, self.wraps
        )

    def validate(
        self, training: list[Pairs], held_out: list[Pairs], constants: Constants
    ) -> Validated:
        maps = [self.fit(pairs, constants) for pairs in training]
        residuals = np.concatenate(
            [
                residuals_of(targets, fitted.many(states), self.wraps)
                for fitted, (states, targets) in zip(maps, held_out, strict=True)
            ]
        )
        variances, loss = np.zeros(len(self.wraps)), 0.0
        for group in self.groups:
            seen = residuals[:, group][np.isfinite(residuals[:, group]).all(axis=1)]
            covariance, surprise = heavy_tailed_covariance(seen, np.ones(len(seen)))
            # A Gaussian as wide as the fitted Student's t.
            variances[group] = 1.5 * covariance.diagonal()
            loss += surprise / len(self.wraps)
        return Validated(maps, _correlated(residuals, np.sqrt(variances)), float(np.exp(loss)))

    def tune(
        self,
        training: list[Pairs],
        held_out: list[Pairs],
        fixed: Mapping[str, float],
        budget: int,
        tick: Callable[[], None],
    ) -> Constants:
        """The constants that best predict every other fold."""

        def loss(constants: Constants) -> float:
            tick()
            return self.validate(training[::2], held_out[::2], constants).loss

        return descend(by_loss(loss), {"length": 2.2, "ridge": 0.01}, CHOICES, fixed, budget)

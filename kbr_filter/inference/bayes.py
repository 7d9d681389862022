"""The Kernel Bayes' Rule outside filtering: the paper's Figure 1, and its sections 4.2 and 4.4."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.inference.checks import (
    as_pairs,
    as_points_like,
    require_count,
    require_finite,
    require_positive,
)
from kbr_filter.inference.gram import Gram, build_gram, reweigh
from kbr_filter.inference.kernels import AnyKernel, fit_kernel
from kbr_filter.inference.rules import has_mass, settle_delta
from kbr_filter.inference.selection import best_pair
from kbr_filter.inference.weighted_sample import WeightedSample, as_prior


class KernelBayes:
    """Posteriors of x given y, with a likelihood that is known only through pairs (xᵢ, yᵢ).

    `prior` is a `WeightedSample` or plain draws; by default it is the sample `x` itself.
    `rule` is "paper" or "weighted". `epsilon` regularises the prior (default 0.01 / n), and
    `delta` the rule (default 2ε, or its root for the weighted rule). With a `rank`, the cost is
    O(n rank²) and not O(n³).
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        prior: Any = None,
        x_kernel: AnyKernel | None = None,
        y_kernel: AnyKernel | None = None,
        rule: str = "paper",
        epsilon: float | None = None,
        delta: float | None = None,
        rank: int | None = None,
    ) -> None:
        self._x, self._y = as_pairs(("x", "y"), x, y, least=2)
        self.x_kernel = fit_kernel("x_kernel", x_kernel, self._x)
        self.y_kernel = fit_kernel("y_kernel", y_kernel, self._y)
        self.epsilon = 0.01 / len(self._x) if epsilon is None else epsilon
        self.delta = settle_delta(rule, self.epsilon, delta)
        self._rule = rule
        self._rank = rank
        self._y_gram = build_gram(self.y_kernel, self.y_kernel.embed(self._y), rank)
        self._prior = None if prior is None else self._reweigh(prior)
        self._operator: Array | None = None

    def __repr__(self) -> str:
        return (
            f"KernelBayes({len(self._x)} pairs, x_kernel={self.x_kernel}, "
            f"y_kernel={self.y_kernel}, "
            f"rule={self._rule!r}, epsilon={self.epsilon:.3g}, delta={self.delta:.3g})"
        )

    def posterior(self, y: Any) -> WeightedSample:
        """The posterior given one observation, or one posterior for each row of `y`.

        The rule is factorised at the first call; later ones cost a matrix product.
        """
        described, single = self._describe(y)
        if self._prior is None:
            self._prior = self._reweigh(self._x)
        if self._operator is None:
            identity = np.eye(self._y_gram.rank)
            self._operator = self._y_gram.condition(self._rule, self._prior, identity, self.delta)
        return self._result(self._operator @ described, single, fallback=self._prior)

    def conditional(self, y: Any, epsilon: float | None = None) -> WeightedSample:
        """The conditional kernel mean (G + nεI)⁻¹ k(y), by default with ε = 0.01 / √n.

        It ignores `prior`: this is the posterior under the distribution that `x` came from.
        """
        count = len(self._x)
        epsilon = 0.01 / math.sqrt(count) if epsilon is None else epsilon
        require_positive("epsilon", epsilon)
        described, single = self._describe(y)
        weights = self._y_gram.regress(described, epsilon)
        return self._result(weights, single, fallback=np.full(count, 1 / count))

    def with_prior(self, prior: Any) -> "KernelBayes":
        """The same likelihood, and the same Gram factors, under another prior."""
        weights = None if prior is None else self._reweigh(prior)
        changed = copy.copy(self)
        changed._prior, changed._operator = weights, None
        return changed

    @classmethod
    def simulated(
        cls,
        draw_prior: Callable[[np.random.Generator], Any],
        simulate: Callable[[Any, np.random.Generator], Any],
        count: int = 1000,
        *,
        seed: int = 0,
        **options: Any,
    ) -> "KernelBayes":
        """Likelihood-free inference from `count` pairs x = draw_prior(rng), y = simulate(x, rng).

        `options` are the constructor's, but `rank` is 200 by default.
        """
        if not callable(draw_prior) or not callable(simulate):
            raise KbrError("simulated() takes two functions: draw_prior(rng) and simulate(x, rng)")
        require_count("count", count, least=2)
        require_count("seed", seed, least=0)
        generator = np.random.default_rng(seed)
        x = [draw_prior(generator) for _ in range(count)]
        # A simulator may work in place on what it is given.
        y = [simulate(copy.deepcopy(point), generator) for point in x]
        x_and_y = as_pairs(("what draw_prior gave", "what simulate gave"), x, y, least=2)
        return cls(*x_and_y, **{"rank": 200, **options})

    @classmethod
    def cross_validated(
        cls,
        x: Any,
        y: Any,
        *,
        folds: int = 10,
        scales: Sequence[float] = (0.25, 0.5, 1.0, 2.0, 4.0),
        epsilons: Sequence[float] = (1e-5, 1e-4, 1e-3),
        seed: int = 0,
        prior: Any = None,
        x_kernel: AnyKernel | None = None,
        y_kernel: AnyKernel | None = None,
        rule: str = "paper",
        delta: float | None = None,
        rank: int | None = None,
    ) -> "KernelBayes":
        """Choose a common scale of both bandwidths, and ε, by the K folds of section 4.2.

        Under the sample's own prior, the posteriors of held-out y should average to the
        distribution of the held-out x. The distance between those two kernel means is always
        taken with the unscaled `x_kernel`, since a wider kernel makes every distance small.
        """
        require_count("folds", folds, least=2)
        require_count("seed", seed, least=0)
        x, y = as_pairs(("x", "y"), x, y, least=max(folds, 4))
        x_kernel, y_kernel = (
            fit_kernel("x_kernel", x_kernel, x),
            fit_kernel("y_kernel", y_kernel, y),
        )
        reference = build_gram(x_kernel, x_kernel.embed(x), rank)
        fold_of = np.random.default_rng(seed).permutation(len(x)) % folds

        def fit(rows: Array | slice, scale: float, epsilon: float) -> "KernelBayes":
            return cls(
                x[rows],
                y[rows],
                x_kernel=x_kernel.scaled(scale),
                y_kernel=y_kernel.scaled(scale),
                rule=rule,
                epsilon=epsilon,
                delta=delta,
                rank=rank,
            )

        def fold_loss(held: Array, scale: float, epsilon: float) -> float:
            gap = -1.0 * held / held.sum()
            gap[~held] = fit(~held, scale, epsilon)._average_posterior(y[held])
            return reference.squared_norm(gap)

        def loss(scale: float, epsilon: float) -> float:
            return sum(fold_loss(fold_of == fold, scale, epsilon) for fold in range(folds))

        return fit(slice(None), *best_pair(loss, scales, epsilons)).with_prior(prior)

    @cached_property
    def _x_gram(self) -> Gram:
        """Built on demand: the conditional mean does without it."""
        return build_gram(self.x_kernel, self.x_kernel.embed(self._x), self._rank)

    def _reweigh(self, prior: Any) -> Array:
        weights = reweigh(self._x_gram, *as_prior(prior, self._x, self.x_kernel), self.epsilon)
        if not has_mass(weights):
            raise KbrError("the prior lies far from the sample x; draw x where the prior has mass")
        return weights

    def _average_posterior(self, y: Array) -> Array:
        described = self._describe(y)[0].mean(axis=1)
        return self._y_gram.condition(self._rule, self._reweigh(self._x), described, self.delta)

    def _describe(self, y: Any) -> tuple[Array, bool]:
        points, single = as_points_like("y", y, self._y)
        require_finite("y", points)
        return self._y_gram.describe(self.y_kernel.embed(points)), single

    def _result(self, columns: Array, single: bool, fallback: Array) -> WeightedSample:
        weights = columns.T
        if (vanished := ~has_mass(weights)).any():
            warnings.warn(
                f"{vanished.sum()} of {len(weights)} observations (first: row {vanished.argmax()}) "
                "are unlike the sample y under this prior; their posterior is the prior",
                KbrWarning,
                stacklevel=3,
            )
            weights[vanished] = fallback
        return WeightedSample(self._x, weights[0] if single else weights, kernel=self.x_kernel)

"""The paper's filter (section 4.3), dense or of low rank: its settings, and fitting it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kbr_filter.base.arrays import Array, require_indices, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.filters.belief import Belief
from kbr_filter.filters.paper.belief import PaperBelief
from kbr_filter.inference.checks import require_count, require_positive
from kbr_filter.inference.cholesky import Cholesky
from kbr_filter.inference.gram import build_gram, restore_gram
from kbr_filter.inference.kernels import GaussianKernel
from kbr_filter.inference.markov import MarkovModel
from kbr_filter.inference.rules import require_rule
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.sensors.sample_kernel import sample_kernels


@dataclass(frozen=True)
class PaperSettings:
    """The constants of the filter. Bandwidths are multiples of the median heuristic.

    `epsilon` regularises the transfer and `delta` the rule. The paper's rule adds `delta` to a
    squared matrix, so it wants about the square of the weighted rule's. A `rank` of None is dense.
    """

    rule: str = "weighted"
    state_bandwidth: float = 0.125
    observation_bandwidth: float = 0.7
    epsilon: float = 1e-3
    delta: float = 1e-2
    rank: int | None = 100

    def __post_init__(self) -> None:
        require_rule(self.rule)
        for name in ("state_bandwidth", "observation_bandwidth", "epsilon", "delta"):
            require_positive(name, getattr(self, name))
        if self.rank is not None:
            require_count("rank", self.rank)


@dataclass(frozen=True)
class PaperModel:
    """The training samples with their Gram factors (None when dense) and the transfer matrix.

    `travels` are odometry's in a period from each sample, if there is any. The `recentred` features
    are those that their kernel adapts to each run.
    """

    space: StateSpace
    settings: PaperSettings
    period: float
    state_scales: Array
    states: Array
    features: Array
    state_kernel: GaussianKernel
    feature_kernel: GaussianKernel
    state_cholesky: Cholesky | None
    feature_cholesky: Cholesky | None
    transfer: Array
    travels: Array | None = None
    recentred: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        require_positive("the period", self.period)
        require_shape("the state scales", self.state_scales, self.space.tangent_dim)
        require_shape("the states", self.states, None, self.space.dim)
        count = len(self.states)
        require_shape("the features", self.features, count, None)
        for kernel in (self.state_kernel, self.feature_kernel):
            require_positive("the bandwidth", kernel.bandwidth)
        if not count or max(self.feature_kernel.angles, default=0) >= self.features.shape[1]:
            raise KbrError(f"the features, of shape {self.features.shape}, do not fit their kernel")
        for cholesky in (self.state_cholesky, self.feature_cholesky):
            if cholesky is not None:
                require_shape("the Gram factor", cholesky.factor, count, None)
        if self.travels is not None:
            require_shape("the samples' travels", self.travels, count)
        require_indices(
            "the recentred features", np.array(self.recentred, int), self.features.shape[1]
        )
        side = count if self.state_cholesky is None else len(self.state_cholesky.pivots)
        require_shape("the transfer matrix", self.transfer, side, side)

    def belief(self, kernels: Sequence[SensorKernel] = ()) -> Belief:
        return PaperBelief(
            self._markov,
            self.space,
            self.states,
            self.state_scales,
            self.feature_kernel,
            self.period,
            self.travels,
            next(iter(sample_kernels(kernels)), None),
            bool(self.recentred),
        )

    @cached_property
    def _markov(self) -> MarkovModel:
        states = self.space.embed(self.states, self.state_scales)
        features = self.feature_kernel.embed(self.features)
        return MarkovModel(
            restore_gram(self.state_kernel, states, self.state_cholesky),
            restore_gram(self.feature_kernel, features, self.feature_cholesky),
            self.transfer,
            self.settings.rule,
            self.settings.epsilon,
            self.settings.delta,
        )


def fit_paper(
    space: StateSpace,
    state_scales: Array,
    states: Array,
    successors: Array,
    features: Array,
    feature_angles: Array,
    period: float,
    settings: PaperSettings,
) -> PaperModel:
    """Fit to transitions: in row i, `features` were seen in `states`, `period` before `successors`.

    `state_scales` are the tangent coordinates' units; `feature_angles` masks wrapping features.
    """
    coordinates = space.embed(states, state_scales)
    state_kernel = GaussianKernel().fitted(coordinates).scaled(settings.state_bandwidth)
    state_gram = build_gram(state_kernel, coordinates, settings.rank)
    feature_kernel = GaussianKernel(angles=tuple(np.flatnonzero(feature_angles))).fitted(features)
    feature_kernel = feature_kernel.scaled(settings.observation_bandwidth)
    feature_gram = build_gram(feature_kernel, feature_kernel.embed(features), settings.rank)
    return PaperModel(
        space=space,
        settings=settings,
        period=period,
        state_scales=state_scales,
        states=states,
        features=features,
        state_kernel=state_kernel,
        feature_kernel=feature_kernel,
        state_cholesky=state_gram.cholesky,
        feature_cholesky=feature_gram.cholesky,
        transfer=state_gram.transfer(space.embed(successors, state_scales), settings.epsilon),
    )

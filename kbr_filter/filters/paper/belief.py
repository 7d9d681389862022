"""The belief of the paper's filter: signed weights on all the training states."""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.filters.belief import Belief, Moments, Verdict
from kbr_filter.inference.kernels import GaussianKernel
from kbr_filter.inference.markov import MarkovModel, Stage
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.motion.odometry import periods_travelled
from kbr_filter.sensors.answers import Readings
from kbr_filter.sensors.sample_kernel import SampleKernel

PRIOR_DRAWS = 128
# A mode reaches as far as the state kernel is above this, which is 2.5 bandwidths.
MODE_LIKENESS = 0.044


class PaperBelief(Belief):
    """Runs a `MarkovModel` on a state space. Motion is learned; odometry only paces it."""

    def __init__(
        self,
        markov: MarkovModel,
        space: StateSpace,
        states: Array,
        state_scales: Array,
        feature_kernel: GaussianKernel,
        period: float,
        travels: Array | None,
        kernel: SampleKernel | None,
        is_decisive: bool,
    ) -> None:
        self._markov = markov
        self._space = space
        self._states = states
        self._state_scales = state_scales
        self._feature_kernel = feature_kernel
        self._period = period
        self._travels = travels
        self._kernel, self._is_decisive = kernel, is_decisive
        self.reset(None)

    def reset(self, prior: Moments | None) -> None:
        self._stage = self._markov.ignorance if prior is None else self._start(*prior)
        self._moments = prior
        self._memory = None

    def predict(self, dt: float, increment: Array | None) -> None:
        periods = dt / self._period
        if increment is not None and self._travels is not None:
            weights = self.particles()[1]
            periods = periods_travelled(increment, weights @ self._travels / weights.sum())
        self._stage = self._markov.predict(self._stage, periods)
        if dt > 0:
            self._moments = None

    def update(self, readings: Readings) -> Verdict:
        features = readings[0]
        if self._kernel and self._is_decisive:
            features, self._memory = self._kernel.adapted(features, self._memory)
        observation = self._feature_kernel.embed(features[None])[0]
        novelty, lead = self._fit(observation)
        posterior = self._markov.update(self._stage, observation)
        if posterior is not None:
            self._stage, self._moments = posterior, None
        return Verdict([novelty], [lead], accepted=posterior is not None)

    def moments(self) -> Moments:
        if self._moments is None:
            self._moments = self._moments_of(self._stage.weights)
        return self._moments

    def particles(self) -> tuple[Array, Array]:
        return self._states, np.maximum(self._stage.weights, 0.0)

    def record(self) -> Stage:
        return self._stage

    def smooth(self, records: list[Stage]) -> list[Moments]:
        backwards = self._markov.smooth(records)
        return [self._moments_of(weights) for weights in backwards][::-1]

    def _moments_of(self, weights: Array) -> Moments:
        """A decisive sensor confuses places far apart, so its estimate is the heaviest of them."""
        if not self._is_decisive:
            return self._space.moments(self._states, weights)
        weights = np.maximum(weights, 0.0)
        mode = weights * (self._markov.likeness(int(np.argmax(weights))) > MODE_LIKENESS)
        mean = self._space.mean(self._states, mode / mode.sum())
        offsets = self._space.minus(self._states, mean)
        return mean, (offsets.T * (weights / weights.sum())) @ offsets

    def _start(self, mean: Array, covariance: Array) -> Stage:
        """A Gaussian as a sample, in opposite pairs so that its mean is exact."""
        offsets = np.random.default_rng(0).multivariate_normal(
            np.zeros(len(covariance)), covariance, PRIOR_DRAWS, check_valid="ignore", method="eigh"
        )
        draws = self._space.plus(mean, np.vstack([offsets, -offsets]))
        coordinates = self._space.embed(draws, self._state_scales)
        return self._markov.start(coordinates, np.full(len(draws), 1 / len(draws)))

    def _fit(self, observation: Array) -> tuple[float, float]:
        """Novelty is -log of the prior's mean k(Y, y), scaled up to all channels. Then the lead."""
        gram, measured = self._markov.measured(observation)
        similarity = gram.kernel.between(measured, gram.coordinates)[0]
        _, weights = self.particles()
        surprise = -float(np.log(similarity @ weights / weights.sum()))
        lead = -surprise - float(np.log(similarity.mean()))
        return max(surprise, 0.0) * observation.size / measured.size, lead

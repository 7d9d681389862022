"""The paper's filter on plain arrays, with any kernels and the model selection of section 5.3."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.inference.checks import as_pairs, as_points_like, require_count
from kbr_filter.inference.gram import build_gram
from kbr_filter.inference.kernels import Kernel, fit_kernel
from kbr_filter.inference.markov import MarkovModel, Stage
from kbr_filter.inference.rules import settle_delta
from kbr_filter.inference.selection import best_pair
from kbr_filter.inference.weighted_sample import WeightedSample, as_prior


def _as_one_run(states: Any, observations: Any, least: int) -> tuple[Array, Array]:
    """A stack of runs has their length where a run has a point's first size."""
    states, observations = as_pairs(("states", "observations"), states, observations, 1)
    if states.ndim > 1 and states.shape[1:2] == observations.shape[1:2]:
        length = states.shape[1]
        if length > (states.shape[2] if states.ndim > 2 else len(states)):
            raise KbrError(
                f"the states have shape {states.shape}, which looks like {len(states)} runs of "
                f"{length} steps; give one run, with a row for each step"
            )
    return as_pairs(("states", "observations"), states, observations, least)


class KernelFilter:
    """A state-space model learned from one evenly sampled run of states and observations.

    `rule` is "weighted" or "paper". `epsilon` regularises the transfer, and `delta` the rule
    (default 2ε for the paper's, and its root for the weighted). A `rank` of None is dense.

    The methods take a whole sequence of observations, in which NaN is a missing value, and
    optionally a `prior` of its first state: a `WeightedSample` or plain draws.
    """

    def __init__(
        self,
        states: Any,
        observations: Any,
        *,
        state_kernel: Kernel | None = None,
        observation_kernel: Kernel | None = None,
        rule: str = "weighted",
        epsilon: float = 1e-4,
        delta: float | None = None,
        rank: int | None = 100,
    ) -> None:
        states, observations = _as_one_run(states, observations, least=3)
        self._states, self._observations = states[:-1], observations[:-1]
        self.state_kernel = fit_kernel("state_kernel", state_kernel, states)
        self.observation_kernel = fit_kernel("observation_kernel", observation_kernel, observations)
        self.epsilon = epsilon
        self.delta = settle_delta(rule, epsilon, delta)
        self._rule = rule
        coordinates = self.state_kernel.embed(states)
        state_gram = build_gram(self.state_kernel, coordinates[:-1], rank)
        observed = self.observation_kernel.embed(self._observations)
        self._markov = MarkovModel(
            state_gram,
            build_gram(self.observation_kernel, observed, rank),
            state_gram.transfer(coordinates[1:], epsilon),
            rule,
            epsilon,
            self.delta,
        )

    def __repr__(self) -> str:
        return (
            f"KernelFilter({len(self._states)} transitions, state_kernel={self.state_kernel}, "
            f"observation_kernel={self.observation_kernel}, rule={self._rule!r}, "
            f"epsilon={self.epsilon:.3g}, delta={self.delta:.3g})"
        )

    def filter(self, observations: Any, prior: Any = None) -> WeightedSample:
        """The state at each step, given the observations up to it."""
        return self._result(stage.weights for stage in self._stages(observations, prior))

    def smooth(self, observations: Any, prior: Any = None) -> WeightedSample:
        """The state at each step, given all the observations."""
        return self._result(list(self._markov.smooth(self._stages(observations, prior)))[::-1])

    def forecast(self, observations: Any, steps: int = 1, prior: Any = None) -> WeightedSample:
        """The state at each of the `steps` steps after the last observation."""
        require_count("steps", steps)
        stages = self._stages(observations, prior)[-1:]
        for _ in range(steps):
            stages.append(self._markov.predict(stages[-1]))
        return self._result(stage.weights for stage in stages[1:])

    @classmethod
    def validated(
        cls,
        states: Any,
        observations: Any,
        *,
        scales: Sequence[float] = (0.125, 0.25, 0.5, 1.0, 2.0),
        epsilons: Sequence[float] = (1e-5, 1e-4, 1e-3),
        validation_steps: int = 500,
        state_kernel: Kernel | None = None,
        observation_kernel: Kernel | None = None,
        rule: str = "weighted",
        delta: float | None = None,
        rank: int | None = 100,
    ) -> "KernelFilter":
        """Choose a common scale β of both bandwidths, and ε, then fit to the whole run.

        Each candidate is fitted to the run's first half, and scored by its mean squared error on
        at most `validation_steps` of the second.
        """
        require_count("validation_steps", validation_steps)
        states, observations = _as_one_run(states, observations, least=6)
        state_kernel = fit_kernel("state_kernel", state_kernel, states)
        observation_kernel = fit_kernel("observation_kernel", observation_kernel, observations)
        half = len(states) // 2
        held = slice(half, half + validation_steps)

        def fit(rows: slice, scale: float, epsilon: float) -> "KernelFilter":
            return cls(
                states[rows],
                observations[rows],
                state_kernel=state_kernel.scaled(scale),
                observation_kernel=observation_kernel.scaled(scale),
                rule=rule,
                epsilon=epsilon,
                delta=delta,
                rank=rank,
            )

        def loss(scale: float, epsilon: float) -> float:
            estimates = fit(slice(half), scale, epsilon).filter(observations[held]).mean()
            errors = state_kernel.embed(estimates) - state_kernel.embed(states[held])
            return float(np.mean(errors**2))

        return fit(slice(None), *best_pair(loss, scales, epsilons))

    def _stages(self, observations: Any, prior: Any) -> list[Stage]:
        points, _ = as_points_like("observations", observations, self._observations)
        stage = self._start(prior)
        stages: list[Stage] = []
        for row in self.observation_kernel.embed(np.where(np.isfinite(points), points, np.nan)):
            if stages:
                stage = self._markov.predict(stage)
            if np.isfinite(row).any():
                stage = self._markov.update(stage, row) or stage
            stages.append(stage)
        return stages

    def _start(self, prior: Any) -> Stage:
        if prior is None:
            return self._markov.ignorance
        stage = self._markov.start(*as_prior(prior, self._states, self.state_kernel))
        if not stage.informed:
            raise KbrError("the prior lies far from all the training states; leave it out")
        return stage

    def _result(self, weights: Iterable[Array]) -> WeightedSample:
        return WeightedSample(self._states, list(weights), kernel=self.state_kernel)

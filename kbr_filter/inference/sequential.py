"""The paper's filter on plain arrays, with any kernels and the model selection of section 5.3."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.inference.checks import as_points_like, require_count, require_finite
from kbr_filter.inference.driven import DrivenTransfer
from kbr_filter.inference.gram import build_gram
from kbr_filter.inference.kernels import AnyKernel, fit_kernel
from kbr_filter.inference.markov import MarkovModel, Stage
from kbr_filter.inference.rules import settle_delta
from kbr_filter.inference.runs import Runs
from kbr_filter.inference.selection import best_pair
from kbr_filter.inference.weighted_sample import WeightedSample, as_prior


class KernelFilter:
    """A state-space model learned from an evenly sampled run, or from a list of such runs.

    A row of the `control` holds the commands that acted since the row before. `rule` is "weighted"
    or "paper". `epsilon` regularises the transfer, and `delta` the rule (default 2ε for the
    paper's, and its root for the weighted). A `rank` of None is dense.

    `step` takes one observation, and the other methods a whole sequence. NaN is a missing value.
    A `prior` is of the first state: a `WeightedSample` or plain draws.
    """

    def __init__(
        self,
        states: Any,
        observations: Any,
        *,
        control: Any = None,
        state_kernel: AnyKernel | None = None,
        observation_kernel: AnyKernel | None = None,
        control_kernel: AnyKernel | None = None,
        rule: str = "weighted",
        epsilon: float = 1e-4,
        delta: float | None = None,
        rank: int | None = 100,
    ) -> None:
        runs = Runs.of(states, observations, control, least=3)
        rows = np.delete(np.arange(len(runs.states)), runs.ends - 1)
        self._states, self._observations = runs.states[rows], runs.observations[rows]
        self.state_kernel = fit_kernel("state_kernel", state_kernel, runs.states)
        self.observation_kernel = fit_kernel(
            "observation_kernel", observation_kernel, runs.observations
        )
        self.epsilon = epsilon
        self.delta = settle_delta(rule, epsilon, delta)
        self._rule, self._control = rule, runs.control
        coordinates = self.state_kernel.embed(runs.states)
        state_gram = build_gram(self.state_kernel, coordinates[rows], rank)
        transfer: Array | DrivenTransfer
        if runs.control is None:
            transfer = state_gram.transfer(coordinates[rows + 1], epsilon)
        else:
            self.control_kernel = kernel = fit_kernel(
                "control_kernel", control_kernel, runs.control
            )
            commands = kernel.embed(runs.control[rows + 1])
            transfer = DrivenTransfer(
                state_gram, coordinates[rows + 1], kernel, commands, epsilon, rank
            )
        observed = self.observation_kernel.embed(self._observations)
        observation_gram = build_gram(self.observation_kernel, observed, rank)
        self._markov = MarkovModel(
            state_gram, observation_gram, transfer, rule, epsilon, self.delta
        )
        self.reset()

    def __repr__(self) -> str:
        return (
            f"KernelFilter({len(self._states)} transitions, state_kernel={self.state_kernel}, "
            f"observation_kernel={self.observation_kernel}, rule={self._rule!r}, "
            f"epsilon={self.epsilon:.3g}, delta={self.delta:.3g})"
        )

    def reset(self, prior: Any = None) -> None:
        """Have `step` start again."""
        self._stage, self._has_stepped = self._start(prior), False

    def step(self, observation: Any = None, control: Any = None) -> WeightedSample:
        """The state after one more step. The first one needs no `control`."""
        (row,) = [None] if observation is None else self._embedded(observation, only_one=True)
        stage = self._stage
        if self._has_stepped:
            stage = self._markov.predict(stage, 1.0, *self._commands(control, 1))
        self._stage, self._has_stepped = self._updated(stage, row), True
        return WeightedSample(self._states, self._stage.weights, kernel=self.state_kernel)

    def filter(self, observations: Any, prior: Any = None, control: Any = None) -> WeightedSample:
        """The state at each step, given the observations up to it."""
        return self._result(stage.weights for stage in self._stages(observations, prior, control))

    def smooth(self, observations: Any, prior: Any = None, control: Any = None) -> WeightedSample:
        """The state at each step, given all the observations."""
        stages = self._stages(observations, prior, control)
        return self._result(list(self._markov.smooth(stages))[::-1])

    def forecast(
        self, observations: Any, steps: int = 1, prior: Any = None, control: Any = None
    ) -> WeightedSample:
        """The state at each of the `steps` steps after the last observation.

        The `control` has a row for each observation, and then one for each of those steps.
        """
        require_count("steps", steps)
        stages = self._stages(observations, prior, control, steps)
        return self._result(stage.weights for stage in stages[-steps:])

    @classmethod
    def validated(
        cls,
        states: Any,
        observations: Any,
        *,
        control: Any = None,
        scales: Sequence[float] = (0.125, 0.25, 0.5, 1.0, 2.0),
        epsilons: Sequence[float] = (1e-5, 1e-4, 1e-3),
        validation_steps: int = 500,
        state_kernel: AnyKernel | None = None,
        observation_kernel: AnyKernel | None = None,
        control_kernel: AnyKernel | None = None,
        rule: str = "weighted",
        delta: float | None = None,
        rank: int | None = 100,
    ) -> "KernelFilter":
        """Choose a common scale β of the bandwidths, and ε, then fit to all the steps.

        Each candidate is fitted to the first half of each run, and scored by its mean squared
        error on at most `validation_steps` of the second halves.
        """
        require_count("validation_steps", validation_steps)
        runs = Runs.of(states, observations, control, least=6)
        given = {
            "state": state_kernel,
            "observation": observation_kernel,
            "control": control_kernel,
        }
        kernels = {
            f"{name}_kernel": fit_kernel(f"{name}_kernel", kernel, points)
            for (name, kernel), points in zip(given.items(), runs, strict=False)
            if points is not None
        }
        starts, embed = np.r_[0, runs.ends[:-1]], kernels["state_kernel"].embed
        halves, count = (starts + runs.ends) // 2, -(-validation_steps // len(starts))

        def fit(ends: Array, scale: float, epsilon: float) -> "KernelFilter":
            scaled: Any = {name: kernel.scaled(scale) for name, kernel in kernels.items()}
            some = runs.parts(starts, ends)
            return cls(some, None, rule=rule, epsilon=epsilon, delta=delta, rank=rank, **scaled)

        def loss(scale: float, epsilon: float) -> float:
            model, total = fit(halves, scale, epsilon), 0.0
            for start, end in zip(halves, np.minimum(halves + count, runs.ends), strict=True):
                held = runs.parts([start], [end])
                estimates = model.filter(held.observations, control=held.control).mean()
                total += np.sum((embed(estimates) - embed(held.states)) ** 2)
            return total

        return fit(runs.ends, *best_pair(loss, scales, epsilons))

    def _embedded(self, observations: Any, only_one: bool = False) -> Array:
        points, _ = as_points_like("observations", observations, self._observations)
        if only_one and len(points) > 1:
            raise KbrError(f"step takes one observation, not {len(points)}; `filter` takes many")
        return self.observation_kernel.embed(np.where(np.isfinite(points), points, np.nan))

    def _commands(self, control: Any, count: int) -> Any:
        if (control is None) != (self._control is None):
            trained = "with commands, so give it a" if control is None else "without, so give it no"
            raise KbrError(f"this filter was trained {trained} control")
        if self._control is None:
            return [None] * count
        points, _ = as_points_like("control", control, self._control)
        require_finite("control", points)
        if len(points) != count:
            raise KbrError(f"control has {len(points)} rows, but there are {count} steps")
        return self.control_kernel.embed(points)

    def _updated(self, stage: Stage, row: Array | None) -> Stage:
        if row is None or not np.isfinite(row).any():
            return stage
        return self._markov.update(stage, row) or stage

    def _stages(self, observations: Any, prior: Any, control: Any, ahead: int = 0) -> list[Stage]:
        rows = [*self._embedded(observations), *[None] * ahead]
        stages = [self._updated(self._start(prior), rows[0])]
        for row, command in zip(rows[1:], self._commands(control, len(rows))[1:], strict=True):
            stages.append(self._updated(self._markov.predict(stages[-1], 1.0, command), row))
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

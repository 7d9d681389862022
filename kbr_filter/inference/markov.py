"""The state-space model of the paper's section 4.3: prediction, conditioning and smoothing.

A belief is a vector of weights on the training states. It is rescaled to sum to 1 after every
operation, so that δ means the same in every step. A `Stage` holds one, with what the smoother
must know of how it came about.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.inference.driven import DrivenTransfer
from kbr_filter.inference.gram import Gram, reweigh
from kbr_filter.inference.rules import normalised

# After a gap of more periods than this, the filter starts afresh.
MAX_PERIODS = 200
WHOLE_PERIOD_TOLERANCE = 1e-6
# Gram matrices are kept for the patterns of missing channels that were seen last.
CACHED_PATTERNS = 16
CACHE_BYTES = 2**28


class Stage(NamedTuple):
    """A belief, `periods` after the one before.

    It is not `informed` while it knows nothing, and not `linked` if it owes nothing to an
    informed belief before it. The `command` is the one that led to it, if there are any.
    """

    weights: Array
    periods: float = 0.0
    informed: bool = True
    linked: bool = True
    command: Array | None = None


class MarkovModel:
    """Gram matrices of the states and the observations, and the transfer between states."""

    def __init__(
        self,
        states: Gram,
        observations: Gram,
        transfer: Array | DrivenTransfer,
        rule: str,
        epsilon: float,
        delta: float,
    ) -> None:
        self._states = states
        self._observations = observations
        self._transfer = transfer
        self._rule = rule
        self._epsilon = epsilon
        self._delta = delta
        count = len(states.coordinates)
        self.ignorance = Stage(np.full(count, 1 / count), informed=False, linked=False)
        self._patterns: dict[bytes, Gram] = {}
        pattern_bytes = 8 * count * (states.rank + observations.coordinates.shape[1])
        self._pattern_limit = max(1, min(CACHED_PATTERNS, CACHE_BYTES // pattern_bytes))

    def start(self, coordinates: Array, weights: Array) -> Stage:
        """Begin with weighted, embedded states, unless they are far from all in training."""
        prior = normalised(reweigh(self._states, coordinates, weights, self._epsilon))
        return self.ignorance if prior is None else Stage(prior)

    def predict(self, stage: Stage, periods: float = 1.0, command: Array | None = None) -> Stage:
        """μ = Kα for each whole period; part of a period mixes α and Kα."""
        if periods > MAX_PERIODS:
            return self.ignorance
        if not stage.informed:
            return self.ignorance._replace(periods=periods, linked=True, command=command)
        weights = normalised(self._carry(stage.weights, periods, command))
        return self.ignorance if weights is None else Stage(weights, periods, command=command)

    def update(self, stage: Stage, observation: Array) -> Stage | None:
        """Condition on the coordinates of an embedded observation that are not NaN.

        With no prior, or one that the observation rules out, the posterior is the conditional
        mean (G + nεI)⁻¹ k(y). None means that the observation is unlike all in training.
        """
        gram, measured = self.measured(observation)
        described = gram.describe(measured)[:, 0]
        if stage.informed:
            weights = normalised(gram.condition(self._rule, stage.weights, described, self._delta))
            if weights is not None:
                return stage._replace(weights=weights)
        weights = normalised(gram.regress(described, self._epsilon))
        if weights is None:
            return None
        return Stage(
            weights, stage.periods, True, stage.linked and not stage.informed, stage.command
        )

    def measured(self, observation: Array) -> tuple[Gram, Array]:
        """The Gram matrix on the measured coordinates, and those as one row."""
        present = np.isfinite(observation)
        if present.all():
            return self._observations, observation[None]
        key = present.tobytes()
        gram = self._patterns.pop(key, None) or self._observations.restricted(present)
        self._patterns = dict([*self._patterns.items(), (key, gram)][-self._pattern_limit :])
        return gram, observation[None, present]

    def likeness(self, row: int) -> Array:
        """The state kernel between one training state and all of them."""
        points = self._states.coordinates
        return self._states.kernel.between(points[row : row + 1], points)[0]

    def smooth(self, stages: Sequence[Stage]) -> Iterator[Array]:
        """Each stage's weights given all the observations, from the last to the first.

        The backward pass of a hidden Markov model: sₜ = αₜ ∘ Kᵀ(sₜ₊₁ / μₜ₊₁). Dividing by the
        signed μ is safe because both rules give α as μ times a smooth function, so μ cancels.
        The backward message is a likelihood, so it skips samples of negative μ and is clipped at
        zero; otherwise its errors grow along a log. Clipping s as well would bias the result.
        """
        smoothed = stages[-1].weights
        yield smoothed
        for stage, later in zip(stages[-2::-1], stages[:0:-1], strict=True):
            revised = self._revise(stage, later, smoothed) if later.linked else None
            smoothed = stage.weights if revised is None else revised
            yield smoothed

    def _revise(self, stage: Stage, later: Stage, smoothed: Array) -> Array | None:
        predicted = self.predict(stage, later.periods, later.command).weights
        ratio = np.divide(smoothed, predicted, out=np.zeros_like(smoothed), where=predicted > 0)
        message = self._carry(ratio, later.periods, later.command, backwards=True)
        return normalised(stage.weights * np.maximum(message, 0.0))

    def _carry(
        self, weights: Array, periods: float, command: Array | None, backwards: bool = False
    ) -> Array:
        """Kᵖw, or that with Kᵀ, up to a positive factor."""

        def once(own: Array) -> Array:
            if isinstance(transfer := self._transfer, DrivenTransfer):
                return transfer.carry(own, np.asarray(command), backwards)
            return self._states.carry(transfer.T if backwards else transfer, own)

        whole = int(periods + WHOLE_PERIOD_TOLERANCE)
        for done in range(whole):
            if done:
                weights = weights / (np.abs(weights).sum() or 1.0)
            weights = once(weights)
        if (part := periods - whole) > WHOLE_PERIOD_TOLERANCE:
            weights = (1 - part) * weights + part * once(weights)
        return weights

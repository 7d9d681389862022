"""The kernel around a user's `SensorModel`. It fills in the answers that the model leaves out."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array, as_floats, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import OWN_KIND, Layout
from kbr_filter.data.measurements import Measurement, measurement_of
from kbr_filter.inference.spaces import StateSpace, even_normals
from kbr_filter.sensors.answers import Evidence, Scores
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.sensors.own.model import SensorModel, class_named

PROPOSED = 4
# A quadratic is fitted to the log likelihood so many times, each under the last one's posterior.
ROUNDS = 4
# A reading with more novelty is not used.
GATE = 2.0
# It stands for minus infinity, and for NaN.
IMPOSSIBLE = -1e9


@dataclass(frozen=True)
class Field:
    """One of the user's dataclass. A plain number is kept as an array of one."""

    name: str
    values: Array
    is_number: bool


@dataclass(frozen=True)
class OwnKernel(SensorKernel):
    """The layout's `sensor`, whose channels begin at `start`, as the class `name` models it.

    `space` is the user's. At the `states` (n, dim) of training, a reading had the `usual` log
    likelihood, and hardly ever `tail` less. `sigma` (d,) is how far off the likeliest of them was.
    """

    sensor: int
    start: int
    width: int
    name: str
    fields: tuple[Field, ...]
    space: StateSpace
    states: Array
    usual: float
    tail: float
    sigma: Array

    novelty_limit = 1.0
    is_bounded = False
    search_turns = 1

    @property
    def radii(self) -> Array:
        return self.sigma

    @property
    def refinement(self) -> str:
        return f"a Kalman update on {self.name}"

    def require_sizes(self, layout: Layout, samples: int) -> None:
        require_shape("the sensor's states", self.states, None, layout.space.dim)
        require_shape("the sensor's sigma", self.sigma, layout.space.tangent_dim)
        is_own = self.sensor in layout.of_kind(OWN_KIND) and self.space == layout.space
        if not (is_own and layout.channels[self.sensor] == self._channels and self.tail > 0):
            raise KbrError(f"{self.name} does not fit the observation and the state")

    def example(self, layout: Layout) -> dict[int, Any]:
        return {self.sensor: self._drawn(self.states[:1], np.random.default_rng(0))[0]}

    def read(self, observation: Array, previous: Measurement | None = None) -> Measurement | None:
        values = np.array(observation[self._channels])
        if not np.isfinite(values).any():
            return None
        return (measurement_of(observation, self.sensor) or Measurement(None))._replace(
            value=values
        )

    def score(self, reading: Measurement, states: Array) -> Scores:
        fits = self._checked("log_likelihood", len(states), reading, states[:, self._outward])
        fits = np.fmax(fits, IMPOSSIBLE)
        return Scores(fits, np.maximum(self.usual - fits, 0.0) / self.tail)

    def refine(self, reading: Measurement, means: Array, covariances: Array) -> Evidence:
        d, found = len(self.sigma), []
        for mean, covariance in zip(means, covariances[:, : len(self.sigma)], strict=True):
            precision = np.linalg.inv(covariance[:, :d])
            gradient, information = self._factor(reading, mean, covariance[:, :d], precision)
            shift = np.linalg.solve(precision + information, gradient)
            fit = self.score(reading, self._inner.plus(mean, shift[None])).log_likelihood[0]
            fit -= shift @ precision @ shift / 2
            novelty = max(self.usual - fit, 0.0) / self.tail
            used = novelty < GATE
            found.append((fit, min(novelty, GATE), used, used * gradient, used * information))
        return Evidence(*map(np.array, zip(*found, strict=True)))

    def draw(self, reading: Measurement, states: Array, noise: Array) -> Array:
        """The two halves of the states share their noise, as those of `noise` do."""
        halves = [self._drawn(each, np.random.default_rng(0)) for each in np.array_split(states, 2)]
        offsets = (np.vstack(halves) - reading.value).T
        return offsets[np.isfinite(offsets).all(axis=1)]

    def propose(self, reading: Measurement, turn: int) -> Array:
        states = self.states
        if (own := self.model.propose(reading)) is not None and len(own):
            require_shape(
                f"{self.name}.propose", own := np.asarray(own, float), None, states.shape[1]
            )
            states = own[:, self.space.canonical_order]
        best = np.argsort(-self.score(reading, states).log_likelihood, kind="stable")
        return states[best[:PROPOSED]]

    @cached_property
    def model(self) -> SensorModel:
        values = {
            own.name: own.values.item() if own.is_number else own.values for own in self.fields
        }
        return class_named(self.name, set(values))(**values)

    def _factor(
        self, reading: Measurement, mean: Array, covariance: Array, precision: Array
    ) -> tuple[Array, Array]:
        d = len(covariance)
        if own := self.model.linearise(reading, mean[self._outward], covariance.copy()):
            gradient, information = (as_floats(f"{self.name}.linearise", each) for each in own)
            require_shape(f"{self.name}.linearise's gradient", gradient, d)
            require_shape(f"{self.name}.linearise's information", information, d, d)
            return gradient, information
        (points, solver), shift = self._quadratic, np.zeros(d)
        for _ in range(ROUNDS):
            root = np.linalg.cholesky(covariance)
            fits = self.score(reading, self._inner.plus(mean, shift + points @ root.T))[0]
            terms, back = solver @ fits, np.linalg.inv(root.T)
            values, axes = np.linalg.eigh(-2 * terms[1 + d :].reshape(d, d))
            # Where the likelihood is not concave, it holds no information.
            information = (back @ axes * np.maximum(values, 0.0)) @ (back @ axes).T
            gradient = back @ terms[1 : 1 + d] + information @ shift
            covariance = np.linalg.inv(precision + information)
            shift = covariance @ gradient
        return gradient, information

    def _drawn(self, states: Array, generator: np.random.Generator) -> Array:
        shape = len(states), self.width
        return self._checked("draw", shape, states[:, self._outward], generator)

    def _checked(self, method: str, shape: Any, *arguments: Any) -> Array:
        answer = as_floats(what := f"{self.name}.{method}", getattr(self.model, method)(*arguments))
        require_shape(what, answer, *np.atleast_1d(shape).tolist())
        return answer

    @cached_property
    def _quadratic(self) -> tuple[Array, Array]:
        """Standard normal points, and what takes values there to a quadratic's terms."""
        d = len(self.sigma)
        points = even_normals(4 * (d + 1) * (d + 2), d)
        squares = (points[:, :, None] * points[:, None]).reshape(len(points), -1)
        return points, np.linalg.pinv(np.column_stack([np.ones(len(points)), points, squares]))

    @property
    def _channels(self) -> slice:
        return slice(self.start, self.start + self.width)

    @cached_property
    def _inner(self) -> StateSpace:
        return self.space.canonical

    @cached_property
    def _outward(self) -> Array:
        return np.argsort(self.space.canonical_order)

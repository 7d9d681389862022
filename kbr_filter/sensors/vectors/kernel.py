"""The kernel of all vector sensors together: a Gaussian on their scaled features."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import Layout
from kbr_filter.geometry.manifold import coordinate_kinds
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.sensors.answers import Comparison, Evidence, Scores
from kbr_filter.sensors.sample_kernel import SampleKernel, gaussian_gram, running_mean
from kbr_filter.sensors.vectors import comparing, drawing, embedding, linearising, scoring
from kbr_filter.sensors.vectors.encoder import Encoder
from kbr_filter.sensors.vectors.field import ObservationField

TABLE_SLOTS = 2**17


@dataclass(frozen=True)
class SampleFeatures:
    """The features (n, width) of the training samples, and their inverse bandwidths."""

    features: Array
    gains: Array

    def __post_init__(self) -> None:
        require_shape("the features", self.features, None, None)
        require_shape("the bandwidths", self.gains, self.features.shape[1])


@dataclass(frozen=True)
class FieldLikelihood:
    """Heavy-tailed `noise`, a covariance for each group of channels, around the field.

    Errors are correlated in time, so an update takes `caution` times the noise, and the likelihood
    is raised to the power `temper`. `reach` bounds the covered area, and the field is taken as
    linear within a `voxel`; both are in units of `scales`.
    """

    space: StateSpace
    field: ObservationField
    scales: Array
    noise: Array
    caution: float
    temper: float
    reach: float
    voxel: float

    def __post_init__(self) -> None:
        groups, widest = self.field.channels.shape
        require_shape("the state scales", self.scales, self.space.tangent_dim)
        require_shape("the sensor noise", self.noise, groups, widest, widest)
        require_shape("the cells", self.field.points, None, self.space.embedded_dim)
        if not self.voxel > 0:
            raise KbrError("the field's voxel must be above 0")

    @cached_property
    def kinds(self) -> Array:
        return coordinate_kinds(self.space)


@dataclass(frozen=True)
class VectorKernel(SampleKernel):
    """It holds the parts that its belief uses: `samples` to compare, `likelihood` for the rest."""

    encoder: Encoder
    samples: SampleFeatures | None = None
    likelihood: FieldLikelihood | None = None

    def __post_init__(self) -> None:
        if self.samples:
            require_shape("the features", self.samples.features, None, self.encoder.width)
        if self.likelihood:
            require_shape("the field's angle mask", self.likelihood.field.wraps, self.encoder.width)

    def require_sizes(self, layout: Layout, samples: int) -> None:
        require_shape("the channel offsets", self.encoder.offsets, layout.observation_width)
        if self.samples:
            require_shape("the features", self.samples.features, samples, None)
        if self.likelihood and self.likelihood.space.dim != layout.space.dim:
            raise KbrError("the field belongs to another state")

    @property
    def refinement(self) -> str:
        return "a Kalman update on the learned readings" * bool(self.encoder.width)

    def read(self, observation: Array, previous: Array | None = None) -> Array | None:
        return self.encoder.encode_one(observation)

    def compare(self, reading: Array, rows: Array) -> Comparison | None:
        if (samples := self.samples) is None:
            return None
        squares, offsets = comparing.compare(
            reading, rows, samples.features, samples.gains, self.encoder.angles
        )
        return Comparison(
            squares,
            lambda _some, _weights, surprise: surprise / len(offsets),
            lambda some: gaussian_gram(offsets[:, some]),
            offsets,
        )

    def adapted(self, reading: Array, memory: Any) -> tuple[Array, Any]:
        """Of the features that are a camera's, where that has no kernel of its own."""
        keys = self.encoder.directions
        if not (keys and np.isfinite(key := reading[keys]).all()):
            return reading, memory
        mean, count = memory or (0 * key, 0)
        mean, reading = running_mean(mean, key, count + 1), reading.copy()
        reading[keys] = (key - mean) * np.sqrt((key @ key) / ((key - mean) @ (key - mean) + 1e-18))
        return reading, (mean, count + 1)

    def draw(self, reading: Array, states: Array, noise: Array) -> Array:
        own = self._likelihood
        points, lengths = own.space.embed(states, own.scales), (own.voxel / 2, own.reach)
        offsets = drawing.draw(points, reading, own.field.arrays, own.noise, lengths)
        return offsets / math.sqrt(own.caution) + noise[: len(offsets)]

    def score(self, reading: Array, states: Array) -> Scores:
        own = self._likelihood
        points = own.space.embed(states, own.scales)
        constants = scoring.Constants(own.voxel, own.reach, own.temper)
        return Scores(
            *scoring.score(points, reading, own.field.arrays, own.noise, constants, self._table)
        )

    def refine(self, reading: Array, means: Array, covariances: Array) -> Evidence:
        own = self._likelihood
        sensor = own.field.arrays, own.noise, own.kinds, own.scales, own.caution, own.temper
        return Evidence(*linearising.evidence(reading, means, covariances, *sensor))

    def pooled_novelty(self, mean: float) -> float:
        # A squared residual has a heavy tail.
        return math.log1p(mean) ** 2

    def remoteness(self, state: Array) -> float:
        if (own := self.likelihood) is None:
            return math.inf
        distance = embedding.distance_to_cells(own.field.arrays, state, own.kinds, own.scales)
        return distance / own.reach

    def for_one_filter(self) -> "VectorKernel":
        return replace(self)

    @property
    def _likelihood(self) -> FieldLikelihood:
        if self.likelihood is None:
            raise KbrError("the model is damaged (it has no field); copy or train it again")
        return self.likelihood

    @cached_property
    def _table(self) -> scoring.VoxelTable:
        field = self._likelihood.field
        entries = (TABLE_SLOTS, field.points.shape[1] + 3, field.channels.shape[1])
        return scoring.VoxelTable(np.zeros(TABLE_SLOTS, np.int64), np.zeros(entries, np.float32))

"""Observations to features: scaled, without constant channels, and wide sensors reduced by PCA."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kbr_filter.base.arrays import Array, require_indices, require_shape
from kbr_filter.data.measurements import measurement_of
from kbr_filter.sensors.camera.cells import WIDTH
from kbr_filter.sensors.vectors.scaling import scale_channels

# Far enough to be an outlier, near enough that its square sums without overflow in float32.
FEATURE_LIMIT = 1e6


@dataclass(frozen=True)
class Projection:
    """Principal components of some channels: x ≈ `basis` @ c, with c ~ N(0, diag(`variances`)).

    If `is_direction`, only the direction of c counts, and it is given a fixed length. With a
    `mean_frame` there are no channels: x is the cells of the camera `sensor`, less that.
    """

    channels: Array
    basis: Array
    variances: Array
    residual_variance: float
    is_direction: bool = False
    mean_frame: Array | None = None
    sensor: int = 0

    def __post_init__(self) -> None:
        require_shape("a projection's variances", self.variances, None)
        width = len(self.channels)
        if self.mean_frame is not None:
            require_shape("the mean frame", self.mean_frame, width := WIDTH)
        require_shape("a projection's basis", self.basis, width, len(self.variances))

    def apply(self, scaled: Array, observation: Array) -> Array:
        """Components of one row of `scaled` channels, inferred from those that are measured."""
        values = scaled[self.channels]
        if self.mean_frame is not None:
            measured = measurement_of(observation, self.sensor)
            values = (measured.value.shades if measured else np.nan) - self.mean_frame
        components = values @ self.basis
        if components[0] != components[0]:
            seen = values == values
            if not seen.any():
                return components
            basis = self.basis[seen]
            precision = basis.T @ basis + np.diag(self.residual_variance / self.variances)
            components = np.linalg.solve(precision, values[seen] @ basis)
        if self.is_direction:
            return components * np.sqrt(len(components) / (components @ components + 1e-18))
        return components * self._gain

    @cached_property
    def _gain(self) -> float:
        return float(1 / np.sqrt(self.variances.mean()))


@dataclass(frozen=True)
class Encoder:
    """Features are the `direct` channels followed by each projection's components."""

    offsets: Array
    gains: Array
    direct: Array
    angles: Array
    projections: tuple[Projection, ...]

    def __post_init__(self) -> None:
        require_shape("the channel offsets", self.offsets, None)
        require_shape("the channel gains", self.gains, len(self.offsets))
        for channels in (self.direct, *(each.channels for each in self.projections)):
            require_indices("the encoder's channels", channels, len(self.offsets))
        width = len(self.direct) + sum(len(each.variances) for each in self.projections)
        require_shape("the angle mask", self.angles, width)

    @property
    def width(self) -> int:
        return len(self.angles)

    @property
    def directions(self) -> list[int]:
        """The features of the projections of which only the direction counts."""
        sizes = [len(self.direct), *(len(each.variances) for each in self.projections)]
        flags = [False, *(each.is_direction for each in self.projections)]
        return np.flatnonzero(np.repeat(flags, sizes)).tolist()

    @cached_property
    def _is_all_direct(self) -> bool:
        return not self.projections and len(self.direct) == len(self.offsets)

    def encode_one(self, observation: Array) -> Array | None:
        """Features of one observation, or None if it measures nothing that the model uses."""
        if not len(self.angles):
            return None
        scaled = np.array(observation[: len(self.offsets)], dtype=np.float64)
        is_measured = scale_channels(scaled, self.offsets, self.gains, FEATURE_LIMIT)
        if self._is_all_direct:
            return scaled if is_measured else None
        parts = [each.apply(scaled, observation) for each in self.projections]
        features = np.concatenate([scaled[self.direct], *parts])
        return features if is_measured or not np.isnan(features).all() else None

    @classmethod
    def of_nothing(cls, width: int) -> "Encoder":
        return cls(np.zeros(width), np.zeros(width), np.zeros(0, np.int64), np.zeros(0, bool), ())

    def encode(self, observations: Array) -> Array:
        """Features of many observations; NaN where nothing is measured."""
        features = np.full((len(observations), self.width), np.nan)
        for row, observation in enumerate(observations if self.width else ()):
            if (encoded := self.encode_one(observation)) is not None:
                features[row] = encoded
        return features

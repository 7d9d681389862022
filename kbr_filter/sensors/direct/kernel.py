"""The model of a sensor whose reading is nearly linear in the state, and so holds anywhere."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array, require_indices, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import Layout
from kbr_filter.data.measurements import measurement_of
from kbr_filter.geometry.geodesy import GEODETIC, Georeference
from kbr_filter.motion.interface import Gaussians, Rows
from kbr_filter.sensors.direct import linearising
from kbr_filter.sensors.direct.linearising import COLUMNS, OFFSET, SECONDS, SLOW, STATED, WHITE
from kbr_filter.sensors.direct.roles import (
    ATTITUDE,
    FEATURES,
    NAMES,
    as_features,
    at_mount,
    features_of,
)
from kbr_filter.sensors.state_kernel import StateKernel

# Where the variance of each feature stands among a pose's and a twist's.
STATED_AT = np.r_[:3, [5] * 9, 6:12]
# A message counts for no less than this share of training's usual error, and a reading that is
# unlike training's for no more than so many times it.
LEAST_FACTOR, MOST_FACTOR = 1e-3, 30.0
# A larger value is garbage.
FARTHEST = 1e9


@dataclass(frozen=True)
class Locator:
    """The conditional mean of the position given a vector sensor's channels.

    Those are taken less their `offsets`, times their `gains`. `weights` has a row for each of the
    `centres`, for each channel, and for a constant.
    """

    offsets: Array
    gains: Array
    centres: Array
    weights: Array

    def __post_init__(self) -> None:
        require_shape("the locator's centres", self.centres, None, len(self.offsets))
        require_shape("the locator's gains", self.gains, len(self.offsets))
        require_shape("the locator's weights", self.weights, sum(self.centres.shape) + 1, None)
        if not len(self.centres):
            raise KbrError("the locator has no centres")

    def __call__(self, values: Array) -> tuple[Array, float]:
        """The position, and a factor on its error."""
        scaled = (values - self.offsets) * self.gains
        position, likeness = linearising.located(scaled, self.centres, self.weights)
        return position, 1 / max(likeness**2, 1 / MOST_FACTOR)


class DirectReading(NamedTuple):
    """`values` has a second row, of factors on their errors. They are `age` seconds old."""

    values: Array
    age: float
    table: Array
    kernel: "DirectKernel"


@dataclass(frozen=True)
class DirectKernel(StateKernel):
    """It takes the `used` values of one sensor, whose channels have these `roles`, if any.

    Each has a row in the `table`, whose columns `linearising` names. The gains there are `nominal`
    ones at the `mount`, and what training added. `bumps` are a Gaussian kernel's centres and
    weights, over the `metric` times the features. The stamps are `delay` seconds late.
    It `locates` if it says where the robot is, and not only how it moves or lies.
    """

    sensor: int
    start: int
    width: int
    roles: tuple[str, ...]
    used: Array
    table: Array
    nominal: Array
    mount: tuple[float, ...]
    metric: Array
    bumps: Array
    delay: float
    locates: bool
    georeference: Georeference | None = None
    locator: Locator | None = None

    def __post_init__(self) -> None:
        count = len(self.used)
        require_shape("the sensor's table", self.table, count, COLUMNS)
        require_shape("the sensor's nominal gains", self.nominal, count, FEATURES)
        require_shape("the sensor's metric", self.metric, 3, FEATURES)
        require_shape("the sensor's bumps", self.bumps, None, 3 + count)
        width = len(features_of(self.roles)) if self.roles else self.width
        if self.locator:
            require_shape("the locator's channels", self.locator.offsets, self.width)
            width = self.locator.weights.shape[1]
        require_indices("the sensor's rows", self.used, width)
        is_fix = GEODETIC[0] in self.roles
        if is_fix != bool(self.georeference) or not (self.table[:, [WHITE, SECONDS]] > 0).all():
            raise KbrError("the parts of a direct sensor do not belong together")

    def require_sizes(self, layout: Layout, samples: int) -> None:
        if layout.channels[self.sensor] != slice(self.start, self.start + self.width):
            raise KbrError("a direct sensor has other channels than the layout")

    @property
    def drifts(self) -> Array:
        return self.table[:, SECONDS]

    @property
    def refinement(self) -> str:
        return "a Kalman update on the direct readings"

    def read(self, observation: Array, previous: object = None) -> DirectReading | None:
        channels = np.asarray(observation)[self.start : self.start + self.width]
        values, factor = self.converted(channels)
        reading = np.empty((2, len(values)))
        reading[0], reading[1] = values, factor
        sizes = [abs(each) < FARTHEST for each in values.tolist()]
        if not all(sizes):
            if not any(sizes):
                return None
            reading[0, np.logical_not(sizes)] = np.nan
        if (measured := measurement_of(observation, self.sensor)) is None:
            return DirectReading(reading, self.delay, self.table, self)
        if measured.covariance is not None and self.roles:
            reading[1] = self._factors(measured.covariance.tolist())
        table = self.table if measured.extrinsic is None else self._table_at(measured.extrinsic)
        return DirectReading(reading, self.delay + measured.age, table, self)

    def converted(self, channels: Array) -> tuple[Array, float]:
        """The values that the table's rows explain, and a factor on their errors."""
        if self.georeference:
            return self._east_north_up(self.georeference, channels.tolist()), 1.0
        if self.locator:
            position, factor = self.locator(channels)
            return position + (0.0 if np.isfinite(channels).any() else np.nan), factor
        is_plain = self._is_plain
        return (channels if is_plain else as_features(self.roles, channels))[self.used], 1.0

    def stated(self, variances: Array) -> Array:
        """Each row's standard deviation, from a pose's and a twist's variances (..., 12)."""
        return np.sqrt(variances[..., self._stated_at])

    def rows(
        self, reading: DirectReading, gaussians: Gaussians, axes: Array, gravity: Array, first: int
    ) -> Rows:
        # In validation each reading comes from the kernel of its own fold.
        values, age, table, own = reading
        return linearising.rows(
            gaussians, values, age, table, own.metric, own.bumps, axes, gravity, first
        )

    def expected_error(self, reading: DirectReading) -> float:
        return math.hypot(*(reading.values[1] * self._of_position).tolist())

    def position_of(self, readings: Sequence[DirectReading], guess: Array) -> Array:
        own = [each for each in readings if each.kernel.nominal.any()]
        if not own:
            return guess
        table, values = (
            np.vstack([each.table for each in own]),
            np.hstack([each.values[0] for each in own]),
        )
        rows = np.isfinite(values) & table[:, : len(guess)].any(axis=1)
        gains = table[rows, : len(guess)]
        misses = values[rows] - table[rows, OFFSET] - gains @ guess
        return guess + np.linalg.lstsq(gains, misses, rcond=0.1)[0]

    def widened(self, reading: DirectReading, factor: float) -> DirectReading:
        return (
            reading._replace(values=reading.values * [[1.0], [factor]]) if factor != 1 else reading
        )

    def example(self, layout: Layout) -> dict[int, Array]:
        values = np.ones(self.width) if self.locator is None else self.locator.offsets
        return {self.sensor: values}

    @cached_property
    def _of_position(self) -> Array:
        return np.hypot(*self.table[:, [WHITE, SLOW]].T) * self.nominal[:, :ATTITUDE].any(axis=1)

    @cached_property
    def _moved(self) -> dict[tuple[float, ...], Array]:
        """The table at the last mount that was not training's."""
        return {}

    def _table_at(self, mount: tuple[float, ...]) -> Array:
        if (table := self._moved.get(mount)) is None:
            table = self.table.copy()
            table[:, :FEATURES] += self.nominal @ (at_mount(mount) - at_mount(self.mount))
            self._moved.clear()
            self._moved[mount] = table
        return table

    @cached_property
    def _is_plain(self) -> bool:
        return set(self.roles) <= set(NAMES)

    @cached_property
    def _stated_at(self) -> list[int]:
        return STATED_AT[features_of(self.roles)][self.used].tolist()

    @cached_property
    def _usual(self) -> list[tuple[int, float, float]]:
        """If training's messages stated no error, a later one can only raise the fitted one."""
        stated, fitted = self.table[:, STATED], np.hypot(self.table[:, WHITE], self.table[:, SLOW])
        usual, least = np.where(stated > 0, stated, fitted), np.where(stated > 0, LEAST_FACTOR, 1.0)
        return [*zip(self._stated_at, usual.tolist(), least.tolist(), strict=True)]

    def _factors(self, variances: list[float]) -> list[float]:
        return [
            max(math.sqrt(variances[at]) / usual, least) if variances[at] else 1.0
            for at, usual, least in self._usual
        ]

    def _east_north_up(self, where: Georeference, channels: list[float]) -> Array:
        fix = dict(zip(self.roles, channels, strict=True))
        latitude, longitude, height = (fix.get(name, math.nan) for name in GEODETIC)
        if not (abs(latitude) <= 90 and abs(longitude) <= 360 and (latitude or longitude)):
            return np.full(len(self.used), np.nan)
        has_height = abs(height) < FARTHEST
        east, north, up = where.plane.transform(
            longitude, latitude, height if has_height else where.datum[2]
        )
        return np.array([east, north, up if has_height else math.nan][: len(self.used)])

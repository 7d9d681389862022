"""What sensors measure: one message's worth, one step's, and a whole run's."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import Layout, Sensor


class Measurement(NamedTuple):
    """One reading of one sensor. Its `value` is an array of channels, or else of its own type.

    The `covariance` is as the message states it, if it does. The `extrinsic` says where tf has the
    sensor, if that is not where training had it: as a pose (7,), or as a scanner's PLACEMENT.
    It was taken `age` seconds before its step.
    """

    value: Any
    stamp_ns: int = 0
    frame: str = ""
    covariance: Array | None = None
    extrinsic: Any = None
    receive_ns: int = 0
    age: float = 0.0


Measurements = Sequence[Measurement | None]
NEEDS_MEASUREMENTS = (
    "a camera's or a 3-D lidar's readings are no columns of an array; take the observations from "
    "read_log, and keep them in a list"
)


class Observation(np.ndarray):
    """A step's channels, as users know them, and each sensor's `measurements` beside those."""

    measurements: Measurements = ()

    @classmethod
    def of(cls, layout: Layout, measurements: Measurements) -> "Observation":
        """A sensor that measured nothing has None."""
        channels = np.full(layout.observation_width, np.nan)
        for at, (own, each) in enumerate(zip(layout.channels, measurements, strict=True)):
            if each is None or own.start == own.stop:
                continue
            channels[own] = each.value
            if each.extrinsic is not None and at in layout.placements:
                channels = np.r_[channels, [np.nan] * (layout.placed_width - len(channels))]
                channels[layout.placements[at] :][: len(each.extrinsic)] = each.extrinsic
        return cls.beside(channels, measurements)

    @classmethod
    def beside(cls, channels: Array, measurements: Measurements) -> "Observation":
        observation = channels.view(cls)
        observation.measurements = measurements
        return observation

    def __array_finalize__(self, source: Any) -> None:
        # A copy keeps them, and a part does not.
        if isinstance(source, Observation) and source.shape == self.shape:
            self.measurements = source.measurements

    def __reduce__(self) -> tuple[Any, ...]:
        return Observation.beside, (np.array(self), self.measurements)


def measurement_of(observation: Array, sensor: int) -> Measurement | None:
    """None too if the observation is a plain array."""
    measurements = getattr(observation, "measurements", ())
    return measurements[sensor] if len(measurements) else None


class Observations:
    """A row for each step: its `channels`, and objects (n, sensors or 0) for its `measurements`.

    With two indices it is the array of channels. Picking rows copies no measurement.
    """

    ndim = 2

    def __init__(self, channels: Array, measurements: Array | None = None) -> None:
        self.channels, self.shape = channels, channels.shape
        self.measurements = np.empty((len(channels), 0), object)
        self.measurements = self.measurements if measurements is None else measurements

    @classmethod
    def of(cls, channels: Array, rows: Sequence[Measurements]) -> "Observations":
        measurements = np.empty((len(rows), max(map(len, rows), default=0)), object)
        for place in np.ndindex(measurements.shape):
            measurements[place] = rows[place[0]][place[1]] if len(rows[place[0]]) else None
        return cls(channels, measurements)

    @classmethod
    def join(cls, tables: Sequence["Array | Observations"]) -> "Observations":
        own = [each if isinstance(each, Observations) else cls(each) for each in tables]
        if len(own) == 1:
            return own[0]
        count = max(each.measurements.shape[1] for each in own)
        parts = (
            each.measurements if each.measurements.size else np.empty((len(each), count), object)
            for each in own
        )
        return cls(np.concatenate([each.channels for each in own]), np.concatenate([*parts]))

    def __len__(self) -> int:
        return len(self.channels)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple):
            return self.channels[key]
        if isinstance(key, int | np.integer):
            return Observation.beside(self.channels[key], self.measurements[key])
        return Observations(self.channels[key], self.measurements[key])

    def __iter__(self) -> Iterator[Observation]:
        return (self[row] for row in range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.channels, dtype) if copy else np.asarray(self.channels, dtype)

    def rows_of(self, sensor: int) -> Array:
        """Those in which that sensor has a measurement."""
        return np.flatnonzero([each is not None for each in self.measurements[:, sensor]])

    def values(self, sensor: int, rows: Array) -> list[Any]:
        return [each and each.value for each in self.measurements[rows, sensor]]

    def only(self, is_shown: Array) -> "Observations":
        """With nothing in the other rows."""
        measurements = self.measurements.copy()
        measurements[~is_shown] = None
        return Observations(np.where(is_shown[:, None], self.channels, np.nan), measurements)

    def have_values(self) -> Array:
        is_measured = np.array([any(row) for row in self.measurements.tolist()], bool)
        return np.isfinite(self.channels).any(axis=1) | is_measured

    def comparable(
        self, sensors: Sequence[Sensor], most: int, chosen: Collection[int] | None = None
    ) -> tuple[Array, Array]:
        """Up to `most` columns that read alike at one place, and whether each is an angle.

        They are of the `chosen` sensors' channels, or of their values' `signature` if it has one.
        """
        columns, start = [], 0
        for at, sensor in enumerate(sensors):
            if chosen is None or at in chosen:
                first = self.values(at, self.rows_of(at)[:1]) if not sensor.width else []
                width = sensor.width or len(getattr(next(iter(first), None), "signature", ()))
                columns += [(at, start, own) for own in range(width)]
            start += sensor.width
        columns = columns[:: len(columns) // most + 1]
        values = np.full((len(self), len(columns)), np.nan)
        for at, start in {column[:2] for column in columns}:
            places = [n for n, column in enumerate(columns) if column[0] == at]
            own = np.array([columns[n][2] for n in places])
            if sensors[at].width:
                values[:, places] = self.channels[:, start + own]
            else:
                found = self.values(at, rows := self.rows_of(at))
                values[rows[:, None], places] = [each.signature[own] for each in found]
        return values, np.array([own in sensors[at].angles for at, _, own in columns], bool)

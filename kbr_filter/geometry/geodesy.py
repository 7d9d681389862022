"""Satellite fixes as metres east, north and up, on WGS 84."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array, as_floats, require_shape
from kbr_filter.base.errors import KbrError

GEODETIC = ("latitude", "longitude", "altitude")
# Of a datum, in metres.
HIGHEST = 1e5


def is_fix(fixes: Array) -> Array:
    """Of rows of latitude, longitude and altitude. A receiver without a fix sends zeros."""
    return (np.abs(fixes[:, :2]) <= [90, 360]).all(axis=1) & fixes[:, :2].any(axis=1)


def origin_of(fixes: Array) -> list[float] | None:
    first = np.nan_to_num(fixes[is_fix(fixes)][:1])
    return first[0].tolist() if len(first) else None


def checked_datum(given: Any) -> tuple[float, ...]:
    """From numbers or from "LAT,LON,ALT". The altitude may be left out."""
    try:
        values = np.array(given.split(",") if isinstance(given, str) else given, float).ravel()
    except (TypeError, ValueError):
        values = np.empty(0)
    if len(values) not in (2, 3) or not (np.abs(values) <= [90, 360, HIGHEST][: len(values)]).all():
        raise KbrError(
            "the datum is LAT,LON,ALT in degrees and in metres above the ellipsoid, as in "
            f"48.137,11.575,560, and not {given!r}"
        )
    return (*values.tolist(), 0.0)[:3]


@lru_cache(8)
def tangent_plane(latitude: float, longitude: float, altitude: float) -> Any:
    """Its `transform` takes longitude, latitude and altitude."""
    from pyproj import Transformer

    origin = f"+lat_0={latitude:.12f} +lon_0={longitude:.12f} +h_0={altitude:.6f}"
    steps = "+proj=cart +ellps=WGS84", f"+proj=topocentric +ellps=WGS84 {origin}"
    return Transformer.from_pipeline(" +step ".join(["+proj=pipeline", *steps]))


def east_north_up(fixes: Array, origin: Sequence[float]) -> Array:
    """Metres from the origin, along the plane that touches the earth there; NaN without a fix."""
    places, known = np.full((len(fixes), 3), np.nan), is_fix(fixes)
    latitude, longitude, altitude = fixes[known].T
    altitude = np.where(np.isfinite(altitude), altitude, origin[2])
    found = tangent_plane(*origin).transform(
        *(each.tolist() for each in (longitude, latitude, altitude))
    )
    places[known] = np.transpose(found)
    return places


@dataclass(frozen=True)
class Georeference:
    """Where a model's frame lies on the earth.

    A place p in it is `matrix` p + `offset` metres east, north and up of the `datum`.
    """

    datum: tuple[float, ...]
    matrix: Array
    offset: Array

    def __post_init__(self) -> None:
        checked_datum(self.datum)
        require_shape("the georeference", np.column_stack([self.matrix, self.offset]), 3, 4)

    @classmethod
    def at(cls, datum: Sequence[float]) -> "Georeference":
        return cls(tuple(datum), np.eye(3), np.zeros(3))

    @cached_property
    def plane(self) -> Any:
        return tangent_plane(*self.datum)

    def to_geodetic(self, place: Any) -> Array:
        """The latitude, longitude and altitude of x, y and perhaps z."""
        place = as_floats("the place", place)[:3]
        local = self.matrix[:, : len(place)] @ place + self.offset
        longitude, latitude, altitude = self.plane.transform(*local.tolist(), direction="INVERSE")
        return np.array([latitude, longitude, altitude])

    def from_geodetic(self, latitude: float, longitude: float, altitude: float = 0.0) -> Array:
        """x, y and z. An altitude of 0 stands for the frame's own, as waypoints seldom have one."""
        altitude = altitude or self.datum[2] + self.offset[2]
        local = east_north_up(np.array([[latitude, longitude, altitude]], float), self.datum)[0]
        return np.linalg.solve(self.matrix, local - self.offset)

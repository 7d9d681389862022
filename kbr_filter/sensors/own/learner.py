"""Fits a user's sensor model, and measures what the filter needs to know of it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.base.functions import find_function
from kbr_filter.data.layout import OWN_KIND, Layout, Sensor
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.sensors.learner import Learner, Pairs
from kbr_filter.sensors.own.kernel import Field, OwnKernel
from kbr_filter.sensors.own.model import SensorModel

# So many training states are kept to propose, and so many readings are tried against them.
KEPT_STATES, PROBES = 2000, 200
# A Gaussian over more radians cannot be linearised.
WIDEST_TURN = 0.5


def _class_for(sensor: Sensor, classes: Mapping[str, Any]) -> Any:
    return find_function(classes, sensor.name, sensor.name.partition(":")[0])


def with_own_sensors(layout: Layout, classes: Mapping[str, Any]) -> Layout:
    """With the sensors marked for which the config names a class."""
    for name, each in classes.items():
        if not (named := [own for own in layout.sensors if _class_for(own, {name: each})]):
            known = ", ".join(sensor.name for sensor in layout.sensors)
            raise KbrError(f"the config's `sensors` names {name!r}; the observations are: {known}")
        if not all(sensor.width for sensor in named):
            raise KbrError(
                f"a sensor model takes channels, and {name} has none; name the fields of its "
                "messages, or give an image a function under `features`"
            )
    sensors = (
        replace(each, geometry={"kind": OWN_KIND}) if _class_for(each, classes) else each
        for each in layout.sensors
    )
    return replace(layout, sensors=tuple(sensors))


def _fields_of(model: Any) -> Iterator[Field]:
    for field in fields(model):
        values = np.asarray(getattr(model, field.name))
        if values.dtype.kind not in "fiub" or not np.isfinite(values).all():
            what = f"{type(model).__qualname__}.{field.name}"
            raise KbrError(f"{what} must hold finite numbers, so that the model can be saved")
        stored = {"f": np.float64, "b": np.bool_}.get(values.dtype.kind, np.int64)
        yield Field(field.name, np.array(values, stored, ndmin=1), values.ndim == 0)


@dataclass(frozen=True)
class OwnLearner(Learner):
    sensors: tuple[int, ...]
    notes: tuple[str, ...]
    layout: Layout
    kind: type[SensorModel]

    def fit(self, pairs: Pairs) -> OwnKernel:
        (at,), space, name = self.sensors, self.layout.space, self.kind.__qualname__
        values = pairs.observations[:, (channels := self.layout.channels[at])]
        if len(rows := np.flatnonzero(np.isfinite(values).any(axis=1))) < 2:
            raise KbrError(f"{self.layout.sensors[at].name} has too few readings to fit {name}")
        states = pairs.states[rows]
        model = self.kind.fit(states[:, np.argsort(space.canonical_order)], values[rows])
        if not (isinstance(model, self.kind) and is_dataclass(model)):
            raise KbrError(f"{name} must be a dataclass, and its fit must return one")
        kept, unit = states[:: len(states) // KEPT_STATES + 1], np.ones(space.tangent_dim)
        where = at, channels.start, values.shape[1]
        kernel = OwnKernel(*where, name, (*_fields_of(model),), space, kept, 0.0, 1.0, unit)
        probes = rows[:: len(rows) // PROBES + 1]
        return _measured(kernel, pairs.states[probes], pairs.observations[probes])

    def covers(self, kernel: SensorKernel, state: Array, reading: Any) -> bool:
        return True


def _measured(kernel: OwnKernel, states: Array, observations: Any) -> OwnKernel:
    space, fits, found = kernel.space.canonical, [], []
    for state, reading in zip(states, map(kernel.read, observations), strict=True):
        assert reading is not None
        fits.append(kernel.score(reading, state[None]).log_likelihood[0])
        found.append(kernel.propose(reading, 0)[-1])
    rare, usual = np.percentile(fits, [2, 50])
    sigma = np.percentile(np.abs(space.minus(np.array(found), states)), 80, axis=0)
    sigma[space.turning_axes] = np.minimum(sigma[space.turning_axes], WIDEST_TURN)
    sigma = np.maximum(sigma, 1e-3 * sigma.max() + 1e-9)
    return replace(kernel, usual=float(usual), tail=float(3 * (usual - rare) + 1e-9), sigma=sigma)


def own_learners(layout: Layout, classes: Mapping[str, Any]) -> Iterator[Learner]:
    for at in layout.of_kind(OWN_KIND):
        kind = _class_for(sensor := layout.sensors[at], classes)
        yield OwnLearner(
            (at,), (f"{sensor.name} is modelled by {kind.__qualname__}",), layout, kind
        )

"""A direct sensor as its messages and tf describe it."""

from collections.abc import Sequence

import numpy as np

from kbr_filter.data.layout import Layout
from kbr_filter.geometry.geodesy import GEODETIC, Georeference
from kbr_filter.geometry.se3 import IDENTITY
from kbr_filter.sensors.direct.kernel import DirectKernel
from kbr_filter.sensors.direct.linearising import COLUMNS, STATED, WHITE
from kbr_filter.sensors.direct.roles import FEATURES, at_mount, features_of, used_rows

# Of a fix that states none: east, north and up, in metres.
USUAL_ERRORS = 2.5, 2.5, 5.0
# Half of a stated variance is taken to last for about this many seconds.
USUAL_SECONDS = 30.0


def stated_errors(sigma: float) -> tuple[float, ...]:
    """The columns from `WHITE` to `SECONDS`."""
    return *[sigma / 2**0.5] * 3, USUAL_SECONDS


def untrained_kernel(layout: Layout, sensor: int, datum: Sequence[float] | None) -> DirectKernel:
    """Its errors are a fix's. The channels of a sensor without roles depend on nothing as yet."""
    own, space = layout.sensors[sensor], layout.space.canonical
    used = used_rows(own.roles, space) if own.roles else np.arange(own.width)
    nominal = np.zeros((len(used), FEATURES))
    if own.roles:
        nominal = np.eye(FEATURES)[features_of(own.roles)][used]
    mount, table = tuple(own.geometry.get("mount", IDENTITY)), np.zeros((len(used), COLUMNS))
    table[:, :FEATURES], table[:, STATED] = (
        nominal @ at_mount(mount),
        np.resize(USUAL_ERRORS, len(used)),
    )
    table[:, WHITE:STATED] = np.reshape([*map(stated_errors, table[:, STATED])], (-1, 4))
    return DirectKernel(
        sensor=sensor,
        start=layout.channels[sensor].start,
        width=own.width,
        roles=tuple(own.roles),
        used=used,
        table=table,
        nominal=nominal,
        mount=mount,
        metric=np.zeros((3, FEATURES)),
        bumps=np.empty((0, 3 + len(used))),
        delay=0.0,
        locates=bool(nominal[:, :2].any(axis=0).all()),
        georeference=Georeference.at(datum) if datum and GEODETIC[0] in own.roles else None,
    )

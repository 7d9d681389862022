"""Decides which sensors are scanners, and where their beams point."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.data.layout import SCAN_KIND, Layout, Sensor
from kbr_filter.messages.specs import FRAME_MARK, listing
from kbr_filter.sensors.learner import Drives
from kbr_filter.sensors.lidar.beams import Laser, has_hits, stated_placement
from kbr_filter.sensors.lidar.extrinsic import fit_mount
from kbr_filter.sensors.lidar.mapping import distinct_rows

FEWEST_BEAMS, FEWEST_SCANS = 16, 10
# How well scans must agree: those that a message or the config calls scans, and mere columns.
# Public logs of 13 buildings give 0.3 to 0.66.
LEAST_AGREEMENT, LEAST_UNDECLARED_AGREEMENT = 0.11, 0.18


class Scanner(NamedTuple):
    """A sensor that may be a scanner: its place in the layout, and a laser for each of its layers.

    `stated` is what the config says of it, if that names it.
    """

    at: int
    sensor: Sensor
    stated: dict[str, Any] | None
    lasers: tuple[Laser, ...]

    @property
    def is_declared(self) -> bool:
        return self.sensor.geometry.get("kind") == SCAN_KIND or self.stated is not None

    @property
    def is_step_known(self) -> bool:
        return "angle_increment" in self.sensor.geometry | (self.stated or {})

    @property
    def is_mount_known(self) -> bool:
        return "mount" in (self.stated or {})

    @property
    def note(self) -> str:
        laser = self.lasers[0]
        facing, apart = math.degrees(laser.facing), math.degrees(laser.step)
        return (
            f"{self.sensor.name} is a scanner at x {round(laser.x, 2) + 0.0:.2f} m, "
            f"y {round(laser.y, 2) + 0.0:.2f} m, facing {round(facing, 1) + 0.0:.1f} deg, "
            f"with {laser.count} beams {apart:.3f} deg apart"
        )

    def fullest(self, observations: Array) -> Laser:
        return max(self.lasers, key=lambda laser: np.isfinite(laser.ranges(observations)).sum())

    def like(self, fitted: Laser) -> "Scanner":
        """With every layer mounted as that laser is."""
        return self._replace(
            lasers=tuple(replace(fitted, start=laser.start) for laser in self.lasers)
        )

    def distinct_scans(self, drives: Drives) -> Array:
        rows = np.flatnonzero(has_hits([self.fullest(drives.observations)], drives.observations))
        return rows[distinct_rows(drives.states[rows])]

    def mounted(self, drives: Drives) -> "Scanner | None":
        """Where the data puts it, if its scans agree there. The states are x, y and yaw."""
        if len(rows := self.distinct_scans(drives)) < FEWEST_SCANS:
            return None
        fitted, agreement = fit_mount(
            self.fullest(drives.observations),
            drives.states[rows],
            drives.observations[rows],
            step_known=self.is_step_known,
            mount_known=self.is_mount_known,
        )
        least = LEAST_AGREEMENT if self.is_declared else LEAST_UNDECLARED_AGREEMENT
        return self.like(fitted) if agreement >= least else None

    def warn_of_misfit(self, drives: Drives) -> None:
        is_enough = len(self.distinct_scans(drives)) >= FEWEST_SCANS
        cause = "do not line up under any mount" if is_enough else "are too few"
        text = (
            f"{self.sensor.name}: its scans {cause}, so it is used as a plain vector, which is far "
            "less accurate; check that the true poses are in metres and radians, on the scans' "
            "clock"
        )
        warnings.warn(text, KbrWarning, stacklevel=2)


def _looks_like_ranges(values: Array) -> bool:
    """Not negative, but for a code such as −1, and with neighbours that are alike."""
    values = np.where(np.isfinite(values), values, np.nan)
    if not (values > 0).any() or len(np.unique(values[values < 0])) > 1:
        return False
    near, far = (
        np.abs(values - np.roll(values, shift, axis=1)) for shift in (1, values.shape[1] // 3)
    )
    near, far = near[near == near], far[far == far]
    return bool(len(near) and len(far) and np.median(near) < 0.4 * np.median(far))


def _usual_maximum(values: Array) -> float:
    """The value that a driver sends for no return: the largest, if it recurs."""
    finite = values[np.isfinite(values)]
    largest = float(finite.max(initial=0))
    return largest if np.sum(finite == largest) > 2 + 1e-4 * len(finite) else 0.0


def _stated_lasers(
    sensor: Sensor, start: int, slot: int, stated: dict[str, Any], values: Array
) -> list[Laser]:
    """A laser for each layer, as the config or else the log describes it."""
    given = sensor.geometry | stated
    layers = given.get("layers", 1)
    count = sensor.width // layers
    apart = given.setdefault("angle_increment", math.pi / count)
    given.setdefault("angle_min", -apart * (count - 1) / 2)
    no_return = given["no_return"] if "no_return" in given else _usual_maximum(values)
    x, y, first, step = stated_placement(given)
    by_tf = tuple(stated_placement(sensor.geometry)) if "mount" in sensor.geometry else ()
    laser = Laser(start, count, first, step, x, y, no_return, slot, by_tf)
    return [replace(laser, start=start + layer * count) for layer in range(layers)]


def planar_axes(layout: Layout) -> Array:
    """The places of x, y and yaw in the state."""
    return np.array([*layout.space.position, layout.space.heading], np.int64)


def possible_scanners(
    layout: Layout, observations: Array, scans: dict[str, Any]
) -> Sequence[Scanner]:
    """As the log and `scans`, that section of the config, describe them."""
    names = [sensor.name.strip("/").lower() for sensor in layout.sensors]
    settings = {name.strip("/").lower(): value for name, value in scans.items()}
    topics = [name.partition(FRAME_MARK)[0] for name in names]
    if unknown := [name for name in scans if name.strip("/").lower() not in names + topics]:
        raise KbrError(
            f"the config describes the scan {unknown[0]!r}, which is not an observation; "
            f"those are: {listing([sensor.name for sensor in layout.sensors])}"
        )
    if not layout.space.is_planar_pose:
        return []
    found, end = [], 0
    for at, (sensor, name) in enumerate(zip(layout.sensors, names, strict=True)):
        start, end = end, end + sensor.width
        stated = settings.get(name, settings.get(topics[at]))
        if sensor.width < FEWEST_BEAMS or stated is False:
            continue
        scanner = Scanner(at, sensor, stated, ())
        if not scanner.is_declared and (sensor.geometry or sensor.angles or sensor.uniform):
            continue
        values = np.asarray(observations[:: len(observations) // 2000 + 1, start:end])
        if scanner.is_declared or _looks_like_ranges(values):
            lasers = _stated_lasers(
                sensor, start, layout.placements.get(at, 0), stated or {}, values
            )
            found.append(scanner._replace(lasers=tuple(lasers)))
    return found

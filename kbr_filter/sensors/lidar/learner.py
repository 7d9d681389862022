"""Decides which sensors are scanners, and fits their kernel."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.data import Layout, Sensor
from kbr_filter.errors import KbrError, KbrWarning
from kbr_filter.sensors.kernel import Learner, Pairs, SensorKernel
from kbr_filter.sensors.lidar.fans import Fan
from kbr_filter.sensors.lidar.kernel import LidarKernel
from kbr_filter.sensors.lidar.mapping import distinct_rows, fit_walls, tiles_seen
from kbr_filter.sensors.lidar.mounting import fit_mount
from kbr_filter.sensors.lidar.places import fit_places
from kbr_filter.sensors.lidar.scans import SCAN_KIND
from kbr_filter.sensors.specs import listing

FEWEST_BEAMS, FEWEST_SCANS = 16, 10
# How well scans must agree: those that a message or the config calls scans, and mere columns.
# Public logs of 13 buildings give 0.3 to 0.66.
LEAST_AGREEMENT, LEAST_UNDECLARED_AGREEMENT = 0.11, 0.18
# A held-out scan with more novelty at its true pose sees too little that training saw.
COVERED_NOVELTY = 0.25
# Each fold makes a map, so the folds of a large site share only so many distinct scans.
TUNING_SCANS = 4000
# Walls are in doubt beyond this median error, with an RMSE over this share of a blind guess's.
DOUBTFUL_METRES, DOUBTFUL_SHARE = 0.1, 0.3


@dataclass(frozen=True)
class LidarLearner(Learner):
    sensors: tuple[int, ...]
    notes: tuple[str, ...]
    fans: tuple[Fan, ...]
    axes: Array

    def fit(self, pairs: Pairs) -> LidarKernel:
        poses, observations = pairs.states[:, self.axes], pairs.observations
        scanned = np.flatnonzero(_has_hits(self.fans, observations))
        rows = scanned[distinct_rows(poses[scanned])]
        walls = fit_walls(self.fans, poses[rows], observations[rows])
        lead = complex(self.fans[0].x, self.fans[0].y) * np.exp(1j * poses[:, 2])
        path = poses[:, :2] + np.column_stack([lead.real, lead.imag])
        return LidarKernel(self.fans, self.axes, walls, fit_places(walls, path))

    def tuning_samples(self, states: Array) -> int:
        return len(states) * TUNING_SCANS // max(len(distinct_rows(states[:, self.axes])), 1)

    def doubt(self, median: float, share: float) -> str:
        """Nearby scans can agree though distant ones do not, and then the walls are a blur."""
        if median <= DOUBTFUL_METRES or share <= DOUBTFUL_SHARE:
            return ""
        return (
            "the scans' walls did not locate the held-out scans, so the scans are used as plain "
            "vectors; check that the true poses are in metres and radians, on the scans' clock"
        )

    def covers(self, kernel: SensorKernel, state: Array, reading: Any) -> bool:
        return bool(kernel.score(reading, state[None]).novelty[0] < COVERED_NOVELTY)


def _has_hits(fans: tuple[Fan, ...], observations: Array) -> Array:
    return np.any([np.isfinite(fan.ranges(observations)).any(axis=1) for fan in fans], axis=0)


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


def _stated_fans(sensor: Sensor, start: int, stated: dict[str, Any], values: Array) -> list[Fan]:
    """A fan for each layer, as the config or else the log describes it."""
    given = sensor.geometry | stated
    layers = given.get("layers", 1)
    count, (x, y, yaw) = sensor.width // layers, given.get("mount", (0.0, 0.0, 0.0))
    step = given.get("angle_increment", math.pi / count)
    first = given.get("angle_min", -step * (count - 1) / 2)
    no_return = given["no_return"] if "no_return" in given else _usual_maximum(values)
    sign = -1 if given.get("upside_down") else 1
    fan = Fan(start, count, yaw + sign * first, sign * step, x, y, no_return)
    return [replace(fan, start=start + layer * count) for layer in range(layers)]


def _mounted(
    sensor: Sensor, start: int, stated: dict[str, Any] | None, poses: Array, observations: Array
) -> list[Fan]:
    """The sensor's fans, where the data puts them; none if it is not a scanner."""
    is_declared = sensor.geometry.get("kind") == SCAN_KIND or stated is not None
    values = observations[:, start : start + sensor.width]
    values = values[:: len(values) // 2000 + 1]
    is_plain = not (sensor.geometry or sensor.angles or sensor.uniform)
    if sensor.width < FEWEST_BEAMS or not (
        is_declared or (is_plain and _looks_like_ranges(values))
    ):
        return []
    stated = stated or {}
    fans = _stated_fans(sensor, start, stated, values)
    fullest = max(fans, key=lambda fan: np.isfinite(fan.ranges(observations)).sum())
    rows = np.flatnonzero(_has_hits((fullest,), observations))
    rows = rows[distinct_rows(poses[rows])]
    agreement, fitted = 0.0, fullest
    if len(rows) >= FEWEST_SCANS:
        fitted, agreement = fit_mount(
            fullest,
            poses[rows],
            observations[rows],
            step_known="angle_increment" in sensor.geometry | stated,
            mount_known="mount" in stated,
        )
    least = LEAST_AGREEMENT if is_declared else LEAST_UNDECLARED_AGREEMENT
    if agreement >= least:
        return [replace(fitted, start=fan.start) for fan in fans]
    if is_declared:
        cause = "do not line up under any mount" if len(rows) >= FEWEST_SCANS else "are too few"
        text = (
            f"{sensor.name}: its scans {cause}, so it is used as a plain vector, which is far less "
            "accurate; check that the true poses are in metres and radians, on the scans' clock"
        )
        warnings.warn(text, KbrWarning, stacklevel=2)
    return []


def _note(sensor: Sensor, fan: Fan) -> str:
    middle = math.remainder(fan.first + fan.step * (fan.count - 1) / 2, math.tau)
    facing, apart = math.degrees(middle), math.degrees(fan.step)
    return (
        f"{sensor.name} is a scanner at x {round(fan.x, 2) + 0.0:.2f} m, "
        f"y {round(fan.y, 2) + 0.0:.2f} m, facing {round(facing, 1) + 0.0:.1f} deg, "
        f"with {fan.count} beams {apart:.3f} deg apart"
    )


def lidar_learner(
    layout: Layout, states: Array, observations: Array, scans: dict[str, Any]
) -> LidarLearner | None:
    """`scans` is that section of the config. A scanner needs a state that is a planar pose."""
    space = layout.space
    names = [sensor.name.strip("/").lower() for sensor in layout.sensors]
    settings = {name.strip("/").lower(): value for name, value in scans.items()}
    if unknown := [name for name in scans if name.strip("/").lower() not in names]:
        raise KbrError(
            f"the config describes the scan {unknown[0]!r}, which is not an observation; "
            f"those are: {listing([sensor.name for sensor in layout.sensors])}"
        )
    if not space.is_planar_pose:
        return None
    axes = np.array([*space.position, space.heading], np.int64)
    found, start = {}, 0
    for at, (sensor, name) in enumerate(zip(layout.sensors, names, strict=True)):
        if settings.get(name) is not False and (
            fans := _mounted(sensor, start, settings.get(name), states[:, axes], observations)
        ):
            found[at] = fans
        start += sensor.width
    notes = tuple(_note(layout.sensors[at], fans[0]) for at, fans in found.items())
    every = tuple(fan for fans in found.values() for fan in fans)
    if not found:
        return None
    # A site that is too large is refused now, and not after the tuning.
    rows = distinct_rows(states[:, axes])
    tiles_seen(every, states[rows][:, axes], observations[rows])
    return LidarLearner(tuple(found), notes, every, axes)

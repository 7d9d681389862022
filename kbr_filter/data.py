"""What logs are turned into: steps, runs, and the layout that names their values."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.arrays import Array, as_floats, require_shape
from kbr_filter.errors import KbrError
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.limits import MAX_OBSERVATION_WIDTH
from kbr_filter.shelf import Shelf

VELOCITIES = ("vx", "vy", "vz", "wx", "wy", "wz")
POSE_WIDTHS = {"planar": 3, "spatial": 7}
SCAN_KIND, CLOUD_KIND = "scan", "cloud"
# Where a scanner is on the robot, its first beam's angle there, and the step between its beams.
PLACEMENT = ("x", "y", "first", "step")


class MotionForm(NamedTuple):
    """A motion reading holds a pose of `pose` values, then the `VELOCITIES` at `axes`."""

    pose: int
    axes: tuple[int, ...]

    @property
    def width(self) -> int:
        return self.pose + len(self.axes)

    @property
    def has_speed(self) -> bool:
        return bool(self.pose) or any(axis < 3 for axis in self.axes)

    @property
    def has_turn(self) -> bool:
        return bool(self.pose) or any(axis >= 3 for axis in self.axes)


@cache
def motion_form(kind: str) -> MotionForm:
    names = {"none": [], "twist": ["vx", "wz"]}.get(kind, kind.split(","))
    pose = POSE_WIDTHS.get(names[0], 0) if names else 0
    velocities = names[bool(pose) :]
    if not set(velocities) <= set(VELOCITIES) or len(set(velocities)) < len(velocities):
        raise KbrError(
            f"motion is none, twist, planar, spatial or some of {','.join(VELOCITIES)}, "
            f"not {kind!r}"
        )
    return MotionForm(pose, tuple(map(VELOCITIES.index, velocities)))


@dataclass(frozen=True)
class Sensor:
    """A stretch of the observation vector that comes from one source.

    `angles` are the indices, within the stretch, of the channels that wrap. `uniform` says that
    all channels have one unit, as pixels and laser beams do. `geometry` is JSON data for a kind of
    sensor that has a kernel of its own: its "kind", and what the log says of its beams or pixels.
    """

    name: str
    width: int
    angles: tuple[int, ...] = ()
    uniform: bool = False
    geometry: dict[str, Any] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class Layout:
    """The meaning of a step's arrays.

    `motion` is "none", "twist" (speed, turn rate), "planar" (an odometry pose x, y, yaw),
    "spatial" (x, y, z, qx, qy, qz, qw), or a list of body velocities that may follow such a pose:
    "vx,vy,wz", "planar,wx,wy,wz". `source` is JSON data that says how to get the arrays from rows
    or messages; only `sensors` and `logs` look inside it.
    """

    space: StateSpace
    sensors: tuple[Sensor, ...]
    motion: str = "none"
    source: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        motion_form(self.motion)  # refuses an unknown kind
        if not 0 < self.observation_width <= MAX_OBSERVATION_WIDTH:
            raise KbrError(
                f"an observation has 1 to {MAX_OBSERVATION_WIDTH} values, "
                f"not {self.observation_width}"
            )

    @property
    def observation_width(self) -> int:
        return sum(sensor.width for sensor in self.sensors)

    @property
    def placements(self) -> dict[int, int]:
        """An observation may go on with each scanner's PLACEMENT: by sensor, where that starts."""
        own = [at for at, each in enumerate(self.sensors) if each.geometry.get("kind") == SCAN_KIND]
        return {at: self.observation_width + len(PLACEMENT) * n for n, at in enumerate(own)}

    @property
    def placed_width(self) -> int:
        return self.observation_width + len(PLACEMENT) * len(self.placements)

    @property
    def motion_form(self) -> MotionForm:
        return motion_form(self.motion)

    @property
    def motion_width(self) -> int:
        return self.motion_form.width


class Step(NamedTuple):
    """One instant of a log, in seconds. NaN marks what was not measured."""

    t: float
    observation: Array
    motion: Array | None = None
    state: Array | None = None


class Run:
    """One unbroken recording, a row per step. NaN marks what was not measured.

    `t` is in seconds and defaults to one step a second.
    """

    def __init__(
        self,
        states: Any,
        observations: Any,
        *,
        t: Any = None,
        motion: Any = None,
        name: str = "run",
    ) -> None:
        self.name = name
        self.states = _rows(f"{name}: states", states, None)
        count = len(self.states)
        self.observations = _rows(f"{name}: observations", observations, count)
        self.motion = None if motion is None else _rows(f"{name}: motion", motion, count)
        self.t = np.arange(count, dtype=np.float64) if t is None else as_floats(f"{name}: t", t)
        require_shape(f"{name}: t", self.t, count)
        if not np.isfinite(self.t).all():
            raise KbrError(f"{name}: t is not finite in row {np.argmin(np.isfinite(self.t))}")

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, rows: slice | Array) -> "Run":
        motion = None if self.motion is None else self.motion[rows]
        return Run(
            self.states[rows],
            self.observations[rows],
            t=self.t[rows],
            motion=motion,
            name=self.name,
        )

    def at(self, states: Any) -> "Run":
        """The same readings, at other states."""
        return Run(states, self.observations, t=self.t, motion=self.motion, name=self.name)

    def __iter__(self) -> Iterator[Step]:
        for row, t in enumerate(self.t.tolist()):
            motion = None if self.motion is None else self.motion[row]
            yield Step(t, self.observations[row], motion, self.states[row])

    @property
    def has_truth(self) -> Array:
        return np.isfinite(self.states).all(axis=1)


def _rows(name: str, values: Any, count: int | None) -> Array:
    array: Any = values if isinstance(values, Shelf) else as_floats(name, values)
    array = array[:, None] if array.ndim == 1 else array
    require_shape(name, array, count, None)
    return array

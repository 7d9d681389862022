"""The layout, which names the values of a log's steps."""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

from kbr_filter.base.errors import KbrError
from kbr_filter.base.limits import MAX_COMMANDS, MAX_OBSERVATION_WIDTH
from kbr_filter.inference.spaces import StateSpace

VELOCITIES = ("vx", "vy", "vz", "wx", "wy", "wz")
# An accelerometer's specific force. It and the velocities are the axes of a motion reading.
FORCES = ("ax", "ay", "az")
AXES = VELOCITIES + FORCES
POSE_WIDTHS = {"planar": 3, "spatial": 7}
SCAN_KIND, CLOUD_KIND, CAMERA_KIND, OWN_KIND = "scan", "cloud", "camera", "own"
# Known inputs. They are the last channels of an observation.
COMMAND_KIND = "command"
# Where a scanner is on the robot, its first beam's angle there, and the step between its beams.
PLACEMENT = ("x", "y", "first", "step")


class MotionForm(NamedTuple):
    """A motion reading holds a pose of `pose` values, then the `AXES` at `axes`.

    An IMU's values are means over the step. Three more may follow, which say how far the force's
    changes within the step moved the robot, per second.
    """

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
        return bool(self.pose) or any(3 <= axis < 6 for axis in self.axes)

    @property
    def is_inertial(self) -> bool:
        return any(axis >= 6 for axis in self.axes)

    @property
    def widths(self) -> tuple[int, ...]:
        return (self.width, self.width + 3)[: 1 + self.is_inertial]


@cache
def motion_form(kind: str) -> MotionForm:
    names = {"none": [], "twist": ["vx", "wz"]}.get(kind, kind.split(","))
    pose = POSE_WIDTHS.get(names[0], 0) if names else 0
    velocities = names[bool(pose) :]
    if not set(velocities) <= set(AXES) or len(set(velocities)) < len(velocities):
        raise KbrError(
            f"motion is none, twist, planar, spatial or some of {','.join(AXES)}, not {kind!r}"
        )
    if {*FORCES} & {*velocities} and not {*AXES[3:]} <= {*velocities}:
        raise KbrError(f"an accelerometer needs a whole IMU: name all of {','.join(AXES[3:])}")
    return MotionForm(pose, tuple(map(AXES.index, velocities)))


@dataclass(frozen=True)
class Sensor:
    """One source, with `width` channels. A camera or a 3-D lidar has none, but values of its own.

    `angles` are the indices, among those channels, of the ones that wrap. `uniform` says that
    all channels have one unit, as pixels and laser beams do. `geometry` is JSON data for a kind of
    sensor that has a kernel of its own: its "kind", and what the log says of its beams or pixels.
    One that measures the state has no kind, but the "roles" of its channels.
    """

    name: str
    width: int
    angles: tuple[int, ...] = ()
    uniform: bool = False
    geometry: dict[str, Any] = field(default_factory=dict, hash=False)

    @property
    def kind(self) -> str:
        """Empty for a plain vector."""
        return str(self.geometry.get("kind", ""))

    @property
    def roles(self) -> list[str]:
        return list(self.geometry.get("roles", ()))

    def as_command(self) -> "Sensor":
        if self.uniform or self.kind or not 0 < self.width <= MAX_COMMANDS:
            raise KbrError(f"--control takes up to {MAX_COMMANDS} numbers, and {self.name} is more")
        return replace(self, geometry={"kind": COMMAND_KIND})


@dataclass(frozen=True)
class Layout:
    """The meaning of a step's arrays.

    `motion` is "none", "twist" (speed, turn rate), "planar" (an odometry pose x, y, yaw),
    "spatial" (x, y, z, qx, qy, qz, qw), or a list of body velocities that may follow such a pose:
    "vx,vy,wz", "planar,wx,wy,wz", "ax,ay,az,wx,wy,wz". `source` is JSON data that says how to get
    the arrays from rows or messages; only `sensors` and `logs` look inside it.
    """

    space: StateSpace
    sensors: tuple[Sensor, ...]
    motion: str = "none"
    source: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        motion_form(self.motion)  # refuses an unknown kind
        if not (self.sensors and 0 <= self.observation_width <= MAX_OBSERVATION_WIDTH):
            raise KbrError(
                f"an observation has 1 to {MAX_OBSERVATION_WIDTH} values, "
                f"not {self.observation_width}"
            )

    @cached_property
    def observation_width(self) -> int:
        return sum(sensor.width for sensor in self.sensors)

    @property
    def may_be_located(self) -> bool:
        """Whether the state may be where a robot is, by its names, its sensors or its odometry."""
        is_seen = any(each.kind not in ("", COMMAND_KIND) for each in self.sensors)
        is_named = self.space.has_position or self.space.quaternion or self.motion != "none"
        return bool(is_named or is_seen) and not self.of_kind(COMMAND_KIND)

    @cached_property
    def reading_width(self) -> int:
        """Of the channels before the commands."""
        commands = sum(self.sensors[at].width for at in self.of_kind(COMMAND_KIND))
        return self.observation_width - commands

    @cached_property
    def channels(self) -> list[slice]:
        """Each sensor's."""
        ends = accumulate(sensor.width for sensor in self.sensors)
        return [slice(*each) for each in pairwise([0, *ends])]

    @cached_property
    def needs_measurements(self) -> bool:
        """Whether the channels leave out something that a sensor's model takes."""
        return any(not each.width or each.roles or each.kind == OWN_KIND for each in self.sensors)

    @property
    def navigates(self) -> bool:
        """Whether it has an IMU, or a sensor that measures the state."""
        return self.motion_form.is_inertial or any(each.roles for each in self.sensors)

    def of_kind(self, kind: str) -> tuple[int, ...]:
        return tuple(at for at, each in enumerate(self.sensors) if each.kind == kind)

    @cached_property
    def placements(self) -> dict[int, int]:
        """An observation may go on with each scanner's PLACEMENT: by sensor, where that starts."""
        own = self.of_kind(SCAN_KIND)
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

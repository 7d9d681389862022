"""Each message type's default decoder, and its place in a model file."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from kbr_filter.base.functions import FeatureFunction
from kbr_filter.geometry.states import POSE_NAMES
from kbr_filter.messages.fields import FieldDecoder
from kbr_filter.messages.joints import JointDecoder
from kbr_filter.messages.keys import Keys
from kbr_filter.messages.poses import POSE_FIELDS, PoseDecoder
from kbr_filter.messages.ranges import RangeDecoder
from kbr_filter.sensors.camera.decoder import IMAGE_TYPES, Camera
from kbr_filter.sensors.cloud.decoder import PointDecoder
from kbr_filter.sensors.lidar.clouds import CloudDecoder
from kbr_filter.sensors.lidar.scans import AnyScanDecoder, ScanDecoder


@dataclass(frozen=True)
class RowDecoder:
    """For a table, whose reader has decoded its `width` channels already."""

    width: int

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(f"row[{index}]" for index in range(self.width))

    def __call__(self, value: Any) -> Any:
        return value


Decoder = (
    AnyScanDecoder
    | Camera
    | CloudDecoder
    | FieldDecoder
    | JointDecoder
    | PointDecoder
    | PoseDecoder
    | RangeDecoder
    | RowDecoder
    | ScanDecoder
)
KINDS: dict[str, type[Decoder]] = {
    "any scan": AnyScanDecoder,
    "camera": Camera,
    "cloud": CloudDecoder,
    "fields": FieldDecoder,
    "joints": JointDecoder,
    "points": PointDecoder,
    "pose": PoseDecoder,
    "range": RangeDecoder,
    "row": RowDecoder,
    "scan": ScanDecoder,
}
ODOMETRY, SCAN = "nav_msgs/msg/Odometry", "sensor_msgs/msg/LaserScan"
FIX, PATH = "sensor_msgs/msg/NavSatFix", "nav_msgs/msg/Path"
JOINTS, RANGE, IMU = "sensor_msgs/msg/JointState", "sensor_msgs/msg/Range", "sensor_msgs/msg/Imu"
TWIST_FIELDS = {
    "geometry_msgs/msg/Twist": "",
    "geometry_msgs/msg/TwistStamped": "twist.",
    "geometry_msgs/msg/TwistWithCovariance": "twist.",
    "geometry_msgs/msg/TwistWithCovarianceStamped": "twist.twist.",
    ODOMETRY: "twist.twist.",
}
GYRO_PATHS = {f"w{axis}": f"angular_velocity.{axis}" for axis in "xyz"}
IMU_PATHS = {f"a{axis}": f"linear_acceleration.{axis}" for axis in "xyz"} | GYRO_PATHS
OBSERVED_FIELDS = {
    IMU: ("angular_velocity", "linear_acceleration"),
    "sensor_msgs/msg/MagneticField": ("magnetic_field",),
    FIX: ("latitude", "longitude", "altitude"),
    RANGE: ("range",),
    "sensor_msgs/msg/FluidPressure": ("fluid_pressure",),
    "sensor_msgs/msg/Illuminance": ("illuminance",),
    "sensor_msgs/msg/Temperature": ("temperature",),
    **{name: tuple(filter(None, paths)) for name, paths in POSE_FIELDS.items()},
}


def names_pose(message_type: str, fields: Sequence[str]) -> bool:
    """Whether `fields` are a pose's coordinates (x, y, yaw and so on), and not field paths."""
    return message_type in POSE_FIELDS and set(fields) <= set(POSE_NAMES)


def field_decoder(
    message_type: str,
    samples: Sequence[Any],
    fields: Sequence[str],
    rotations: bool = False,
    keys: Keys | None = None,
) -> FieldDecoder | JointDecoder:
    if message_type == JOINTS and len(samples[0].name):
        return JointDecoder.fit(samples, fields)
    return FieldDecoder.fit(samples, fields, rotations, keys)


def observation_decoder(
    message_type: str,
    samples: Sequence[Any],
    fields: Sequence[str],
    custom: FeatureFunction | None,
    keys: Keys | None = None,
) -> Decoder:
    if message_type in IMAGE_TYPES and not fields:
        from kbr_filter.messages.pictures import from_message

        return Camera.fit(from_message(samples[0]), custom)
    if message_type == SCAN and tuple(fields) in ((), ("ranges",)):
        return ScanDecoder.fit(samples)
    if message_type == RANGE and not fields and not keys:
        return RangeDecoder.fit(samples)
    if fields and names_pose(message_type, fields):
        return PoseDecoder(message_type, tuple(fields))
    if not fields:
        fields = OBSERVED_FIELDS.get(message_type, ())
        if message_type == IMU and samples[0].orientation_covariance[0] != -1:
            fields = (*fields, "orientation")
    return field_decoder(message_type, samples, fields, rotations=True, keys=keys)


def describe(decoder: Decoder) -> dict[str, Any]:
    kind = next(kind for kind, cls in KINDS.items() if isinstance(decoder, cls))
    return {"decoder": kind, "settings": asdict(decoder)}


def restore(description: dict[str, Any]) -> Decoder:
    settings = {name: _frozen(value) for name, value in description["settings"].items()}
    return KINDS[description["decoder"]](**settings)


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value

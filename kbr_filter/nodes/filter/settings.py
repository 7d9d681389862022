"""The filter nodes' parameters: their defaults, descriptions and checks."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

from kbr_filter.base.errors import KbrError


def _parameter(default: Any, description: str, **extras: Any) -> Any:
    return field(default=default, metadata={"description": description, **extras})


@dataclass(frozen=True)
class Settings:
    model: str = _parameter("", "Path of the model file. Setting it loads the file.")
    map: str = _parameter("", "Path of a nav2 map or a cloud, in place of a model or of its walls.")
    scan_topic: str = _parameter("", "With no model: its topics. Empty: 'scan' or 'points'.")
    odom_topic: str = _parameter(
        "odom", "With no model. Beside a map, tf stands in while it is silent."
    )
    fix_topic: str = _parameter("", "With no model and no map: the satellite fixes.")
    imu_topic: str = _parameter("", "With fix_topic: an IMU, if there is one.")
    datum: tuple[float, ...] = _parameter(
        (), "With fix_topic: the origin, as 'LAT,LON,ALT'. Empty: the first fix."
    )
    nav2_file: str = _parameter("", "Path of nav2's parameter file.", read_only=True)
    config: str = _parameter("", "Path of a YAML file that names dynamics or feature functions.")
    autostart: bool = _parameter(True, "Configure and activate at start-up.", read_only=True)
    initial_state: tuple[float, ...] = _parameter(
        (), "The state to start from, as a list or as 'X,Y,...'. Empty: find it."
    )
    publish_tf: bool = _parameter(True, "Publish map to odom, or map to base without odometry.")
    nav2: bool = _parameter(False, "Also offer amcl's topics and services.", read_only=True)
    publish_map: bool = _parameter(True, "Publish a lidar model's map.", read_only=True)
    map_topic: str = _parameter("map", "Where the map is served, with nav2.", read_only=True)
    grid_frame: str = _parameter("", "The served map's frame. Empty: map_frame.", read_only=True)
    map_frame: str = _parameter("", "Empty: the training log's, or 'map'.")
    odom_frame: str = _parameter("", "Empty: the odometry message's, or 'odom'.")
    base_link_frame: str = _parameter(
        "", "The state's frame. Empty: the training log's, or 'base_link'."
    )
    check_frames: bool = _parameter(
        True, "Skip messages whose frame is not the training log's.", read_only=True
    )
    transform_tolerance: float = _parameter(
        0.1, "Seconds by which map to odom is post-dated.", range=(0.0, 60.0)
    )
    transform_timeout: float = _parameter(
        0.0,
        "Seconds lost or blind after which tf is no longer sent. 0: with nav2 about 3, else never.",
        range=(0.0, 1e9),
    )
    pose_file: str = _parameter(
        "", "Keeps the last pose over a restart. Empty: in ROS_HOME with nav2. 'none': no file."
    )
    tolerance: float = _parameter(
        0.0,
        "Say lost if the expected position error is larger. 0: the config's, or the model's.",
        range=(0.0, 1e9),
    )
    sensor_timeout: float = _parameter(
        0.0,
        "Seconds without an observation before coasting. 0: five training periods, at least 1.",
        range=(0.0, 86400.0),
    )
    max_lag: float = _parameter(
        0.3, "Seconds a message may wait for the node before it is skipped.", range=(0.0, 600.0)
    )

    def updated(self, values: dict[str, Any]) -> "Settings":
        """A copy with those of `values` that are settings, checked and converted."""
        changes = {
            spec.name: _converted(spec.name, values[spec.name], spec.default, spec.metadata)
            for spec in fields(self)
            if spec.name in values
        }
        return replace(self, **changes)


def _converted(name: str, value: Any, default: Any, metadata: Any) -> Any:
    if isinstance(default, tuple):
        return _numbers(name, value)
    if isinstance(default, float):
        low, high = metadata["range"]
        if type(value) not in (int, float) or not low <= value <= high:
            raise KbrError(f"parameter {name} must be a number from {low} to {high}, not {value!r}")
        return float(value)
    if type(value) is not type(default):
        wanted = "true or false" if isinstance(default, bool) else "text"
        raise KbrError(f"parameter {name} must be {wanted}, not {value!r}")
    return value


def _numbers(name: str, value: Any) -> tuple[float, ...]:
    if value is None or value == "":
        return ()
    items = str(value).split(",") if isinstance(value, str | int | float) else value
    try:
        return tuple(float(item) for item in items)
    except (TypeError, ValueError) as error:
        raise KbrError(f"parameter {name} must be a list of numbers, not {value!r}") from error

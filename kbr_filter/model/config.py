"""The optional YAML config, which fixes constants that training would otherwise pick."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from kbr_filter.base.errors import KbrError
from kbr_filter.base.files import PathLike, read_yaml
from kbr_filter.base.functions import import_function, split_name
from kbr_filter.data.maps import HEADROOM
from kbr_filter.sensors.own.model import SensorModel

METHODS = ("auto", "local", "paper", "low-rank", "dense")
RULES = ("auto", "paper", "weighted")
BELIEFS = ("samples", "tracker", "cloud")
_POSITIVE, _SWITCH = (1e-15, 1e9), (0.0, 1.0)
RANGES: dict[str, dict[str, tuple[float, float]]] = {
    "local": {
        **dict.fromkeys(("cell", "length", "epsilon", "turn", "drift", "bandwidth"), (1e-9, 1e6)),
        **dict.fromkeys(("caution", "agility", "temper", "spread"), (1e-6, 1e6)),
        "inertia": (0.0, 1e6),
        "detail": (0.0, 1.0),
        "ridge": (0.0, 1e9),
        "active": (8, 100_000),
        "particles": (16, 100_000),
        "floor": (1e-15, 0.5),
    },
    "paper": {
        **dict.fromkeys(
            ("state_bandwidth", "observation_bandwidth", "epsilon", "delta"), _POSITIVE
        ),
        "rank": (2, 5000),
        "width": (1e-3, 1e3),
        "pairs": (16, 1024),
        "rounds": (1, 16),
    },
    "plant": {"memory": (0, 10_000), "lags": (0, 16)},
    "baselines": {
        **dict.fromkeys(("length", "ridge", "caution", "agility"), (1e-9, 1e6)),
        "alpha": (1e-3, 1.0),
        "stiffness": (1.0, 1e9),
        "velocity": _SWITCH,
        "bounded": _SWITCH,
    },
}

# The angles' limits refuse most values in degrees.
SCAN_RANGES = {"angle_min": (-6.3, 6.3), "angle_increment": (-0.4, 0.4), "no_return": (0.0, 1e9)}
CAMERA_RANGES: dict[str, tuple[str, float, float]] = {
    "focal": ("fx, fy", 10, 1e5),
    "centre": ("cx, cy", 0, 1e5),
    "distortion": ("k1, k2, p1, p2, k3", -1e4, 1e4),
    "mount": ("x, y, z", -100, 100),
}
LENS_MODELS = ("plumb_bob", "rational_polynomial", "equidistant")


def _number(name: str, value: Any, low: float, high: float) -> float:
    try:
        # YAML reads 1e-3, without a point, as text.
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not low <= number <= high:
        raise KbrError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}")
    return number


def _numbers(name: str, values: Any, names: str, low: float, high: float) -> list[float]:
    if not isinstance(values, list | tuple) or len(values) != len(names.split()):
        raise KbrError(f"{name} must be [{names}], not {values!r}")
    return [_number(name, each, low, high) for each in values]


def _require_known(what: str, given: Any, known: Any) -> None:
    if not isinstance(given, Mapping):
        raise KbrError(f"{what} must be lines of 'name: value', not {given!r}")
    if unknown := [name for name in given if name not in known]:
        raise KbrError(f"{what} has no setting {unknown[0]!r}; it has {', '.join(known)}")


def _scan(name: str, settings: Any) -> dict[str, Any] | bool:
    """False says that the sensor is no scanner, and True that it is one."""
    if settings is False:
        return False
    settings = {} if settings is True or settings is None else settings
    _require_known(what := f"scans.{name}", settings, [*SCAN_RANGES, "mount"])
    clean: dict[str, Any] = {
        key: _number(f"{what}.{key}", settings[key], *SCAN_RANGES[key])
        for key in SCAN_RANGES
        if key in settings
    }
    if clean.get("angle_increment") == 0:
        raise KbrError(f"{what}.angle_increment must not be 0")
    if "mount" in settings:
        clean["mount"] = _numbers(f"{what}.mount", settings["mount"], "x, y, yaw", -100, 100)
    return clean


def _camera(name: str, settings: Any) -> dict[str, Any]:
    _require_known(what := f"cameras.{name}", settings, [*CAMERA_RANGES, "model"])
    clean: dict[str, Any] = {"model": settings["model"]} if "model" in settings else {}
    if clean.get("model", LENS_MODELS[0]) not in LENS_MODELS:
        raise KbrError(f"{what}.model is one of {', '.join(LENS_MODELS)}, not {clean['model']!r}")
    for key in (key for key in CAMERA_RANGES if key in settings):
        given, (names, *limits) = settings[key], CAMERA_RANGES[key]
        if key == "focal" and not isinstance(given, list | tuple):
            given = given, given
        elif key == "distortion" and isinstance(given, list | tuple) and len(given) <= 14:
            names = ", ".join("k" * len(given))
        clean[key] = _numbers(f"{what}.{key}", given, names, *limits)
    if "focal" not in clean and set(clean) - {"mount"}:
        raise KbrError(f"{what} describes a lens, so it needs its focal length too")
    return clean


def _sensor(name: str, given: Any) -> type[SensorModel]:
    kind = import_function(given)
    if not (isinstance(kind, type) and issubclass(kind, SensorModel)):
        raise KbrError(f"sensors.{name} must name a subclass of SensorModel, not {given!r}")
    return kind


@dataclass(frozen=True)
class Config:
    """See docs/cli.md. `local`, `paper`, `plant` and `baselines` map constants to fixed values."""

    method: str = "auto"
    belief: str = "auto"
    rule: str = "auto"
    effort: float = 1.0
    components: int = 32
    local: dict[str, float] = field(default_factory=dict)
    paper: dict[str, float] = field(default_factory=dict)
    baselines: dict[str, float] = field(default_factory=dict)
    dynamics: str | None = None
    features: dict[str, str] = field(default_factory=dict)
    scans: dict[str, Any] = field(default_factory=dict)
    tolerance: float | None = None
    headroom: float = HEADROOM
    cameras: dict[str, Any] = field(default_factory=dict)
    sensors: dict[str, Any] = field(default_factory=dict)
    plant: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        clean: dict[str, Any] = {}
        for name, options in (
            ("method", METHODS),
            ("belief", ("auto", *BELIEFS, "plant")),
            ("rule", RULES),
        ):
            clean[name] = str(value := getattr(self, name)).lower()
            if clean[name] not in options:
                raise KbrError(f"{name} is one of {', '.join(options)}, not {value!r}")
        clean |= {
            "effort": _number("effort", self.effort, 0, 100),
            "headroom": _number("headroom", self.headroom, 0.15, 100),
            "components": int(_number("components", self.components, 1, 256)),
        }
        if self.tolerance is not None:
            clean["tolerance"] = _number("tolerance", self.tolerance, 1e-9, 1e15)
        for section, ranges in RANGES.items():
            _require_known(section, given := getattr(self, section), ranges)
            clean[section] = {
                name: _number(f"{section}.{name}", value, *ranges[name])
                for name, value in given.items()
            }
        for section, checked in (("scans", _scan), ("cameras", _camera), ("sensors", _sensor)):
            if not isinstance(given := getattr(self, section), Mapping):
                raise KbrError(f"{section} must be lines of 'observation: settings'")
            clean[section] = {str(name): checked(name, value) for name, value in given.items()}
        for name, value in clean.items():
            object.__setattr__(self, name, value)
        if self.sensors and not (self.uses_own_kernels and self.belief in ("auto", "tracker")):
            raise KbrError(
                "a model under `sensors` needs the tracker, and the default or paper method"
            )
        if not isinstance(self.features, Mapping):
            raise KbrError("features must be lines of 'observation: module:function'")
        for function in [self.dynamics, *self.features.values()]:
            if not (function is None or callable(function)):
                split_name(function)

    @property
    def uses_own_kernels(self) -> bool:
        """The section 4.3 filters take every sensor as a vector."""
        return self.method not in ("low-rank", "dense")


def load_config(path: PathLike) -> Config:
    content = read_yaml(path) or {}
    try:
        _require_known("the config", content, [each.name for each in fields(Config)])
        return Config(**{name: value for name, value in content.items() if value is not None})
    except ValueError as error:
        raise KbrError(f"{path}: {error}") from error

"""Every public data set, as the command line trains on it and tests it."""

from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.datasets import CASES


class SharedSet(NamedTuple):
    """Paths are within the `folder`. `options` are for `train`, and `scoring` for `evaluate`."""

    folder: str
    options: dict[str, Any]
    train: str = "train"
    test: str = "test"
    scoring: dict[str, Any] | None = None

    def train_words(self, data: Path) -> list[str]:
        folder, options = data / self.folder, dict(self.options)
        if "map" in options:
            options["map"] = str(folder / options["map"])
        specs = {key: [each] if isinstance(each, str) else each for key, each in options.items()}
        logs = [str(folder / self.train)] * bool(self.train)
        return [*logs, *(f"--{key}={each}" for key, own in specs.items() for each in own)]


_POSE = "x,y,z,qx,qy,qz,qw"
_FILMED = {"state": _POSE, "observation": "image"}
_SCANNED = {"state": "/truth", "observation": "/scan"}
_MAPPED = {"map": "map.yaml", "observation": "/scan", "motion": "/odom"}
_FIXED = {"state": f"/truth:{_POSE}", "observation": "/fix", "motion": "/imu"}
_FROM_TRUTH = {"initial": "truth"}

PLANTS = {
    "battery": {"state": "charge", "observation": "voltage,temperature", "control": "current"},
    "sideslip": {"state": "beta", "observation": "ax,ay,yaw_rate,speed", "control": "steer"},
    "tanks": {"state": "level", "control": "pump"},
    "pendulum": {"state": "lower", "observation": "upper"},
}

SETS = {name: SharedSet(*case) for name, case in CASES.items()}
SETS["woods+odometry"] = SETS["woods+odometry"]._replace(scoring=_FROM_TRUTH)
SETS |= {
    "kitchen": SharedSet("kitchen", _FILMED),
    "tum_rpy": SharedSet("tum_rpy", _FILMED),
    "tum_rpy/depth": SharedSet("tum_rpy", _FILMED | {"observation": ["image", "depth"]}),
    "tum_rpy/attitude": SharedSet("tum_rpy", _FILMED | {"state": "qx,qy,qz,qw"}),
    "nclt": SharedSet("nclt", _SCANNED),
    "nclt/planar": SharedSet("nclt", _SCANNED | {"state": "/truth:x,y,yaw"}),
    "balm": SharedSet("balm", _SCANNED),
    "f1tenth": SharedSet("f1tenth", _SCANNED | {"state": "/truth:x,y,yaw"}),
    "fr079/map": SharedSet("fr079", _MAPPED, "", scoring={"state": "/truth"}),
    "neato_map": SharedSet(
        "neato_map",
        _MAPPED | {"map": "ac109_1.yaml"},
        "",
        "ac109_1_demo.bag",
        {"state": "/map_pose"},
    ),
    "wean": SharedSet("wean", _MAPPED, "", scoring=_FROM_TRUTH),
    "car_outages": SharedSet("car_outages", _FIXED, scoring=_FROM_TRUTH),
    "berlin": SharedSet("berlin", _FIXED | {"state": "/truth:x,y,yaw", "motion": "/odom"}),
    "uwb_walk": SharedSet("uwb_walk", _FIXED | {"observation": "/uwb"}),
    **{name: SharedSet(name, options) for name, options in PLANTS.items()},
    "field/slow_plant": SharedSet(
        "field/slow_plant", {"state": "x,y", "observation": "u_*"}, "train.csv", "test.csv"
    ),
}

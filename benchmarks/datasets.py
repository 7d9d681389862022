"""The public data sets: how each is trained, and how its authors' files become CSV logs."""

import csv
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from kbr_filter.base.arrays import Array

_WOODS = {"state": "x,y,yaw", "angles": "yaw,bearing_*", "observation": "range_*,bearing_*"}
_GARDENS = {"state": "s", "observation": "image"}
_FR079 = {"state": "/truth", "observation": "/scan"}
# A case's name, its folder, and the arguments of `train`.
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "ble": ("ble", {"state": "x,y", "observation": "rssi_*"}),
    "magnetic": ("magnetic", {"state": "x,y", "observation": "mx,my,mz"}),
    "uwb": ("uwb", {"state": "x,y", "observation": "range_*"}),
    "woods": ("woods", _WOODS),
    "woods+odometry": ("woods", _WOODS | {"motion": "v,omega"}),
    "mrclam": ("mrclam", _WOODS | {"motion": "v,omega"}),
    "plaza": (
        "plaza",
        {"state": "x,y,yaw", "angles": "yaw", "observation": "range_*", "motion": "v,omega"},
    ),
    "starry": (
        "starry",
        {"state": "x,y,z,qx,qy,qz,qw", "observation": "px_*", "motion": "ox,oy,oz,oqx,oqy,oqz,oqw"},
    ),
    "imu": (
        "imu",
        {
            "state": "qx,qy,qz,qw",
            "observation": ["acc_*", "mag_*"],
            "motion": "wx=gyro_x,wy=gyro_y,wz=gyro_z",
        },
    ),
    "gardens/side": ("gardens/side", _GARDENS),
    "gardens/night": ("gardens/night", _GARDENS),
    "rover": ("rover", {"state": "x,y,yaw", "angles": "yaw", "observation": "image"}),
    "fr079": ("fr079", _FR079 | {"motion": "/odom"}),
    "fr079-odometry": ("fr079", _FR079),
    "intel": (
        "intel",
        {
            "state": "x,y,yaw",
            "angles": "yaw",
            "observation": "range_*",
            "motion": "odom_x,odom_y,odom_yaw",
        },
    ),
}
# A step is wrong beyond this error, in the state's unit; by folder. `imu`'s is 10 degrees.
WRONG_BEYOND = {
    **dict.fromkeys(("uwb", "woods", "starry"), 0.3),
    **dict.fromkeys(("intel", "fr079", "mrclam", "nclt", "balm"), 0.5),
    **dict.fromkeys(("magnetic", "plaza"), 2.0),
    **dict.fromkeys(("ble", "gardens/side", "gardens/night"), 3.0),
    "rover": 5.0,
    "imu": np.radians(10),
}
# For each camera and laser, a case from another place.
ELSEWHERE = {
    **dict.fromkeys(("gardens/side", "gardens/night"), "rover"),
    **dict.fromkeys(("fr079", "fr079-odometry"), "intel"),
    "rover": "gardens/side",
    "intel": "fr079",
}
BLE_PERIOD = 0.5
TRAINING_SHARE = 0.7
Table = tuple[str, list[str], Array]


def _numbered(prefix: str, numbers: Any) -> list[str]:
    return [f"{prefix}_{number:.0f}" for number in numbers]


def _in_time_order(header: list[str], rows: Array) -> Iterator[Table]:
    cut = int(TRAINING_SHARE * len(rows))
    yield "train/log.csv", header, rows[:cut]
    yield "test/log.csv", header, rows[cut:]


def _ble(original: Path) -> Iterator[Table]:
    tracks = {
        path: np.loadtxt(path, dtype=str, delimiter=",") for path in sorted(original.glob("*.mbd"))
    }
    receivers = np.unique(np.concatenate([track[:, 1] for track in tracks.values()]))
    for path, track in tracks.items():
        # A reading of 0 dBm or more is a receiver's fault code.
        track = track[track[:, 3].astype(float) < 0]
        t, rssi, x, y = track[:, [0, 3, 4, 5]].astype(float).T
        slots, rows = ((t - t.min()) // BLE_PERIOD).astype(int), []
        for slot in np.unique(slots):
            now = slots == slot
            heard = [rssi[now & (track[:, 1] == receiver)] for receiver in receivers]
            means = [each.mean() if len(each) else np.nan for each in heard]
            rows.append([slot * BLE_PERIOD, x[now].mean(), y[now].mean(), *means])
        name = path.stem.removesuffix("_all_sensors")
        header = ["t", "x", "y", *_numbered("rssi", range(1, len(receivers) + 1))]
        yield (
            f"{'test' if 'without_rotation' in name else 'train'}/{name}.csv",
            header,
            np.array(rows),
        )


def _magnetic(original: Path) -> Iterator[Table]:
    for run in range(1, 6):
        parts = [
            np.loadtxt(original / f"{run}-{part}.csv", delimiter=",")
            for part in ("time", "loc", "mag")
        ]
        name = f"{'test' if run == 3 else 'train'}/run{run}.csv"
        yield name, ["t", "x", "y", "mx", "my", "mz"], np.column_stack(parts)[::5]


def _uwb(original: Path) -> Iterator[Table]:
    lines = [line.split() for line in (original / "Data_Indoor_UWB.txt").read_text().splitlines()]
    ranges, truth = (
        np.array([line[1:] for line in lines if line[:1] == [kind]], float)
        for kind in ("range2", "gt2")
    )
    anchors = np.unique(ranges[:, [5, 3, 4]], axis=0)
    measured = np.where(ranges[:, 5:6] == anchors[:, 0], ranges[:, 1:2], np.nan)
    yield "anchors.csv", ["id", "x", "y"], anchors
    yield from _in_time_order(
        ["t", "x", "y", *_numbered("range", anchors[:, 0])], np.hstack([truth, measured])
    )


def _woods(original: Path) -> Iterator[Table]:
    data = loadmat(original / "dataset2.mat")
    numbers = np.arange(1, len(data["l"]) + 1)
    truth = np.hstack([data["x_true"], data["y_true"], data["th_true"]])
    sightings = [np.where(data["r"] > 0, data[name], np.nan) for name in "rb"]
    rows = np.hstack(
        [data["t"], np.where(data["true_valid"], truth, np.nan), data["v"], data["om"], *sightings]
    )
    header = [
        "t",
        "x",
        "y",
        "yaw",
        "v",
        "omega",
        *_numbered("range", numbers),
        *_numbered("bearing", numbers),
    ]
    yield "landmarks.csv", ["id", "x", "y"], np.column_stack([numbers, data["l"]])
    yield from _in_time_order(header, rows)


CONVERTERS: dict[str, Callable[[Path], Iterator[Table]]] = {
    "ble": _ble,
    "magnetic": _magnetic,
    "uwb": _uwb,
    "woods": _woods,
}


def prepared(folder: Path, scratch: Path, from_original: bool = False) -> Path | None:
    """A folder with train/ and test/: this one, or one in `scratch` made from its original/."""
    if (folder / "train").is_dir() and not from_original:
        return folder
    if folder.name not in CONVERTERS or not (folder / "original").is_dir():
        return None
    for name, header, rows in CONVERTERS[folder.name](folder / "original"):
        (path := scratch / folder.name / name).parent.mkdir(parents=True, exist_ok=True)
        with path.open("w", newline="") as file:
            cells = (["" if np.isnan(value) else f"{value:.4f}" for value in row] for row in rows)
            csv.writer(file).writerows([header, *cells])
    return scratch / folder.name

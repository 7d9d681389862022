"""An IMU and sensors that measure the state, beside filterpy. See docs/outdoors.md.

python -m benchmarks.outdoors DATA [--cases car_outages,sensors]
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import kbr_filter
from benchmarks.scores import errors, logs_in, with_truth_beside
from benchmarks.shared_sets import SETS
from kbr_filter import Model, Run

TURNS = 3


class Case(NamedTuple):
    """A step is wrong beyond the `tolerance`. The first few are `left_out`."""

    name: str
    tolerance: float
    left_out: int
    is_trained: bool = True


CASES = {
    "car_outages": Case("car_outages", 5, 0),
    "car_outages/untrained": Case("car_outages", 5, 240, False),
    "berlin": Case("berlin", 40, 24),
    "berlin/untrained": Case("berlin", 40, 24, False),
    "uwb_walk": Case("uwb_walk", 0.5, 24),
}
# For each set with several sensors, the arguments that leave one out.
FEWER: dict[str, dict[str, dict[str, Any]]] = {
    **{name: {"the IMU": {"motion": None}} for name in ("car_outages", "uwb_walk")},
    **{
        name: {"odometry": {"motion": None}}
        for name in ("berlin", "mrclam", "plaza", "starry", "fr079", "intel")
    },
    "woods+odometry": {
        "odometry": {"motion": None},
        "bearings": {"observation": "range_*", "angles": "yaw"},
    },
    "imu": {
        "the gyro": {"motion": None},
        "the magnetometer": {"observation": "acc_*"},
        "the accelerometer": {"observation": "mag_*"},
    },
    "tum_rpy/depth": {"depth": {"observation": "image"}},
    "battery": {"temperature": {"observation": "voltage"}, "the command": {"control": None}},
    "sideslip": {"the command": {"control": None}},
}


def model_and_run(data: Path, case: Case) -> tuple[Model, Run, dict[str, Any]]:
    shared, folder = SETS[case.name], data / case.name
    if case.is_trained:
        model = kbr_filter.train(folder / "train", **shared.options)
    else:
        datum = list(json.loads((folder / "datum.json").read_text()).values())
        model = kbr_filter.train(datum=datum, observation="/fix", motion=shared.options["motion"])
    (bag,) = logs_in(folder / "test")
    return model, with_truth_beside(bag, model), (shared.scoring or {}) if case.is_trained else {}


def scores(
    model: Model, run: Run, case: Case, kind: str = "kbr", **options: Any
) -> dict[str, float]:
    evaluation = kbr_filter.evaluate(model, run, filters=kind, jobs=1, **options)
    (track,), axes = evaluation.tracks[kind], model.layout.space.position
    misses = np.linalg.norm((track.truth - track.means)[case.left_out :, axes], axis=1)
    is_lost, is_wrong = np.array(track.status[case.left_out :]) == "lost", misses > case.tolerance
    return {
        "rmse": np.sqrt(np.mean(misses**2)),
        "worst": misses.max(),
        "unwarned": np.mean(is_wrong & ~is_lost),
        "false alarms": np.mean(is_lost & ~is_wrong),
        **{name: evaluation.scores[kind][name] for name in ("coverage95", "step_us")},
    }


def row_of(data: Path, name: str) -> list[str]:
    model, run, options = model_and_run(data, case := CASES[name])
    turns = [
        [scores(model, run, case, kind, **options) for kind in ("kbr", "ekf")] for _ in range(TURNS)
    ]
    (own, ekf), times = turns[0], np.min([[each["step_us"] for each in turn] for turn in turns], 0)
    others = (
        scores(model, run, case, "ukf", **options),
        scores(model, run, case, smooth=True, **options),
    )
    return [
        f"`{name}`",
        *(f"{each['rmse']:#.3g}" for each in (own, ekf, *others)),
        f"{own['worst']:#.3g}",
        *(f"{own[key]:.1%}" for key in ("unwarned", "false alarms", "coverage95")),
        f"{times[0]:.0f} µs, {times[0] / times[1]:.2f}",
    ]


def with_fewer(data: Path) -> Iterator[list[str]]:
    for name, fewer in FEWER.items():
        shared = SETS[name]
        folder, scoring = data / shared.folder, {"filters": "kbr", **(shared.scoring or {})}
        models = (
            kbr_filter.train(folder / "train", **shared.options | each)
            for each in ({}, *fewer.values())
        )
        whole, *others = (errors(each, logs_in(folder / "test"), scoring)["kbr"] for each in models)
        for part, without in zip(fewer, others, strict=True):
            yield [f"`{name}`", part, f"{without:#.3g}", f"{whole:#.3g}", f"{whole / without:.2f}"]


def _print_table(header: str, rows: Iterator[list[str]]) -> None:
    print(f"| {header} |\n|{'---|' * (header.count('|') + 1)}")
    for cells in rows:
        print("|", " | ".join(cells), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with a folder for each set")
    parser.add_argument("--cases", default=",".join([*CASES, "sensors"]))
    arguments = parser.parse_args()
    if unknown := set(cases := arguments.cases.split(",")) - {*CASES, "sensors"}:
        parser.error(f"no case {unknown.pop()!r}; there are {parser.get_default('cases')}")
    _print_table(
        "set | KBR | EKF | UKF | smoothed | worst | wrong unwarned | false alarms | in the ellipse "
        "| a step, and over the EKF's",
        (row_of(arguments.data, name) for name in CASES if name in cases),
    )
    if "sensors" in cases:
        _print_table("set | sensor | without | with | ratio", with_fewer(arguments.data))


if __name__ == "__main__":
    main()

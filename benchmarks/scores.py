"""A model's errors and step time on test logs, as JSON. `compare` runs this in any revision.

So it uses only the public interface, and nothing else of the benchmarks.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

import kbr_filter
from kbr_filter import KbrError, Model, Run

# A search from nothing is over by then, and would otherwise be all of a laser's error.
SETTLING_STEPS = 10
TIMED_SECONDS = 1.0


def with_truth_beside(bag: Path, model: Model) -> Run:
    """The truth is in a table beside the bag, with a row for each step."""
    steps = list(kbr_filter.read_log(bag, model))
    table = np.genfromtxt(bag.with_suffix(".truth.csv"), delimiter=",", names=True)
    columns = {name: table[name] for name in table.dtype.names or ()}
    if "yaw" not in columns:
        quaternions = np.column_stack([columns[f"q{axis}"] for axis in "xyzw"])
        columns["yaw"] = Rotation.from_quat(quaternions).as_euler("ZYX")[:, 0]
    t = np.array([step.t for step in steps])
    rows = np.abs(table["t"] - table["t"][0] - t[:, None]).argmin(axis=1)
    states = np.column_stack([columns[name][rows] for name in model.layout.space.names])
    motion = None if steps[0].motion is None else [step.motion for step in steps]
    return Run(states, [step.observation for step in steps], t=t, motion=motion)


def errors(model: Model, logs: list[Path], options: dict[str, Any]) -> dict[str, float]:
    try:
        evaluation = kbr_filter.evaluate(model, logs, jobs=1, **options)
    except KbrError:
        runs = [with_truth_beside(each, model) for each in logs]
        evaluation = kbr_filter.evaluate(model, runs, jobs=1, **options)
    space, found = model.layout.space, {}
    for kind, tracks in evaluation.tracks.items():
        truth, means = (
            np.vstack([getattr(each, part)[SETTLING_STEPS:] for each in tracks])
            for part in ("truth", "means")
        )
        known = np.isfinite(truth).all(axis=1)
        offsets = space.minus(space.normalise(truth[known]), means[known])[:, space.error_axes]
        found[kind] = float(np.sqrt(np.mean(np.sum(offsets**2, axis=1))))
    return found | {name: evaluation.scores["kbr"][name] for name in ("lost", "coverage95")}


def step_us(model: Model, log: Path) -> float:
    """The median over the steps, of each one's quickest replay."""
    steps, running, replays = list(kbr_filter.read_log(log, model)), model.filter(), []
    while len(replays) < 2 or np.sum(replays) < TIMED_SECONDS:
        running.reset()
        times = [time.perf_counter()]
        for step in steps:
            running.step(step.t, step.observation, step.motion)
            times.append(time.perf_counter())
        replays.append(np.diff(times))
    return 1e6 * float(np.median(np.min(replays, axis=0)))


def logs_in(folder: Path) -> list[Path]:
    logs = [folder] if folder.is_file() else sorted(folder.glob("*/metadata.yaml"))
    logs = [each.parent if folder.is_dir() else each for each in logs]
    return logs or sorted(folder.glob("*.csv"))


def main(measure: str, path: str, test: str, options: str) -> None:
    model, logs = Model.load(path), logs_in(Path(test))
    if measure == "errors":
        print(json.dumps(errors(model, logs, json.loads(options) or {})))
    else:
        print(step_us(model, logs[0]))


if __name__ == "__main__":
    main(*sys.argv[1:])

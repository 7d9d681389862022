"""Hand-held cameras against SIFT and PnP: accuracy, status and time. See docs/accuracy.md.

python -m benchmarks.free_cameras DATA [--cases kitchen,tum_rpy]
"""

import argparse
import csv
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

import kbr_filter
from benchmarks.accuracy import runs_in
from benchmarks.sift_peer import SiftPeer
from benchmarks.status import status_shares
from kbr_filter import Model, Run
from kbr_filter.base.arrays import Array
from kbr_filter.data.measurements import Measurement, Observation
from kbr_filter.evaluation.metrics import errors_of
from kbr_filter.messages.pictures import Picture
from kbr_filter.parallel.jobs import one_blas_thread
from kbr_filter.sensors.camera.decoder import Camera

POSE = "x,y,z,qx,qy,qz,qw"
# A case's folder, the arguments of `train`, and the error beyond which a step is wrong.
CASES: dict[str, tuple[str, dict[str, Any], float]] = {
    "kitchen": ("kitchen", {"state": POSE, "observation": "image"}, 0.3),
    "tum_rpy": ("tum_rpy", {"state": POSE, "observation": "image"}, 0.3),
    "tum_rpy+depth": ("tum_rpy", {"state": POSE, "observation": "image,depth"}, 0.3),
    "tum_rpy/attitude": ("tum_rpy", {"state": POSE[6:], "observation": "image"}, np.radians(10)),
}
# The peer is told these.
FOCAL_LENGTHS = {"kitchen": 262.0, "tum_rpy": 258.0}
REPLAYS = 3


def filmed(folder: Path) -> list[tuple[list[Array], Array, Array]]:
    """Each log's colour frames, poses and times."""
    logs = []
    for path in sorted(folder.glob("*.csv")):
        rows = list(csv.DictReader(path.read_text().splitlines()))
        frames = [np.asarray(cv2.imread(str(folder / row["image"]))) for row in rows]
        values = np.array([[row[name] for name in ("t", *POSE.split(","))] for row in rows], float)
        logs.append((frames, values[:, 1:], values[:, 0]))
    return logs


def medians(
    model: Model, test: list[Run], kind: str = "kbr", **options: Any
) -> tuple[float, float]:
    """Of the error in the state's unit, and of the rotation's in degrees."""
    evaluation = kbr_filter.evaluate(model, test, filters=kind, jobs=1, **options)
    errors = [errors_of(evaluation.space, each) for each in evaluation.tracks[kind]]
    position, rotation = (np.concatenate([each[at] for each in errors]) for at in (0, 1))
    return float(np.nanmedian(position)), float(np.nanmedian(rotation))


def _cell(position: float, rotation: float, has_position: bool = True) -> str:
    return f"{position:.3f} m, " * has_position + f"{rotation:.2f}°"


def _timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def _grey(frame: Array) -> Array:
    return cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY)


def against_peer(folder: Path, model: Model, training_seconds: float) -> dict[str, str]:
    """A frame's time runs from its pixels to the pose, and is the best of a few replays."""
    frames, poses, _ = zip(*filmed(folder / "train"), strict=True)
    greys = [_grey(frame) for own in frames for frame in own]
    peer, building = _timed(SiftPeer, greys, np.vstack(poses), FOCAL_LENGTHS[folder.name])
    reduce = Camera(**model.layout.source["observations"][0]["camera"]).reducer(None, "image")
    errors, seconds = [], []
    for _ in range(REPLAYS):
        for frames, poses, times in filmed(folder / "test"):
            running = model.filter()
            for frame, pose, t in zip(frames, poses, times, strict=True):
                found, theirs = _timed(peer.locate, _grey(frame))
                value, decoding = _timed(reduce, Picture(frame, "bgr"))
                observation = Observation.of(model.layout, [Measurement(value)])
                seconds.append((decoding + _timed(running.step, t, observation)[1], theirs))
                errors.append((np.inf, np.inf) if found is None else _error(found, pose))
    own, theirs = np.median(np.reshape(seconds, (REPLAYS, -1, 2)).min(axis=0), axis=0)
    return {
        "peer": _cell(*np.median(errors, axis=0)),
        "peer fails": f"{np.isinf(errors).mean():.1%}",
        "step": f"{1e3 * own:.1f} ms against {1e3 * theirs:.1f} ms, {own / theirs:.2f}",
        "training": f"{training_seconds:.0f} s against {building:.0f} s, "
        f"{training_seconds / building:.1f}",
    }


def _error(found: Array, pose: Array) -> tuple[float, float]:
    turn = Rotation.from_quat(found[3:]) * Rotation.from_quat(pose[3:]).inv()
    return float(np.linalg.norm(found[:3] - pose[:3])), float(np.degrees(turn.magnitude()))


def measure(case: str, data: Path) -> dict[str, str]:
    name, arguments, wrong_beyond = CASES[case]
    # The first training also loads the compiled code.
    paper = kbr_filter.train(data / name / "train", **arguments, method="paper", jobs=1)
    model, seconds = _timed(kbr_filter.train, data / name / "train", **arguments, jobs=1)
    test, has_position = runs_in(data / name / "test", model), model.layout.space.has_position
    found = {kind.upper(): medians(model, test, kind) for kind in ("kbr", "ekf", "ukf")}
    found |= {"smoothed": medians(model, test, smooth=True), "paper": medians(paper, test)}
    row = {title: _cell(*each, has_position) for title, each in found.items()}
    row["forecast over median"] = f"{model.summary['forecast']['errors'][0] / found['KBR'][0]:.2f}"
    row |= {title: f"{own:.1%}" for title, own in status_shares(model, test, wrong_beyond).items()}
    return row | (against_peer(data / name, model, seconds) if case == name else {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with a folder for each set")
    parser.add_argument("--cases", default=",".join(CASES))
    arguments = parser.parse_args()
    if unknown := set(arguments.cases.split(",")) - set(CASES):
        parser.error(f"no case {unknown.pop()!r}; there are {', '.join(CASES)}")
    cv2.setNumThreads(1)
    with one_blas_thread():
        for case in arguments.cases.split(","):
            if not (arguments.data / CASES[case][0]).is_dir():
                print(f"{case}: skipped, as {arguments.data} lacks it")
                continue
            for title, cell in measure(case, arguments.data).items():
                print(f"| {case} | {title} | {cell} |", flush=True)


if __name__ == "__main__":
    main()

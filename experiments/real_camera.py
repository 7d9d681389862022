"""Table 1 on the real frames of `tum_rpy`, beside this package's own filter.

python -m experiments.real_camera DATA
"""

import argparse
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

import kbr_filter
from benchmarks.free_cameras import CASES, filmed
from experiments.camera import NOISE_VARIANCES, Plan, add_errors, estimate
from experiments.results import Table, mean_squared_error
from kbr_filter.base.arrays import Array

SIDE = 20
PLAN = Plan(frames=0, runs=5, validation_steps=100, rank=150)


def _small(frames: list[Array]) -> Array:
    """As the paper has them: 20 × 20 RGB pixels from 0 to 1."""
    shrunk = [cv2.resize(each, (SIDE, SIDE), interpolation=cv2.INTER_AREA) for each in frames]
    return np.reshape(shrunk, (len(frames), -1)) / 255


def _logs(folder: Path) -> tuple[list[Array], Array]:
    frames, poses, _ = zip(*filmed(folder), strict=True)
    return list(map(_small, frames)), Rotation.from_quat(np.vstack(poses)[:, 3:]).as_matrix()


def measure(folder: Path) -> Table:
    table = Table(f"Mean squared Frobenius error, {PLAN.runs} draws of the noise", "pixel noise σ²")
    (training, rotations), (tests, truth) = _logs(folder / "train"), _logs(folder / "test")
    for run in range(PLAN.runs):
        generator = np.random.default_rng(run)
        for variance in NOISE_VARIANCES:
            frames, *noisy = (
                generator.normal(each, np.sqrt(variance)) for each in (np.vstack(training), *tests)
            )
            add_errors(table, variance, estimate(rotations, frames, noisy, PLAN), truth)
    return table


def own_error(folder: Path, method: str) -> float:
    """Of `train`'s model, which sees the whole frames."""
    model = kbr_filter.train(folder / "train", **CASES["tum_rpy/attitude"][1], method=method)
    tracks = kbr_filter.evaluate(model, folder / "test", filters="kbr").tracks["kbr"]
    found, truth = (
        Rotation.from_quat(np.vstack([getattr(each, name) for each in tracks])).as_matrix()
        for name in ("means", "truth")
    )
    return mean_squared_error(found, truth)


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.real_camera", description=__doc__)
    parser.add_argument("data", type=Path, help="a folder that holds tum_rpy")
    if not (folder := parser.parse_args().data / "tum_rpy").is_dir():
        parser.error(f"there is no folder {folder}")
    print(measure(folder))
    for method in ("paper", "auto"):
        print(f"train --method {method}: {own_error(folder, method):.5f}")


if __name__ == "__main__":
    main()

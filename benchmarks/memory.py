"""Peak memory of `train` on a large camera bag, and of `run` on logs of two lengths (Linux).

python benchmarks/memory.py [--gigabytes 2] [--storage mcap|db3] [--folder SCRATCH]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np

from kbr_filter.geometry.states import PLANAR, pose_space, to_pose
from kbr_filter.logs.bags.writer import pose_fields, write_bag
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.simulation.robot import drive
from kbr_filter.simulation.systems import SYSTEM_B

WIDTH, HEIGHT, FRAMES_PER_SECOND = 640, 480, 10
CSV_ROWS = 20_000
TRAINING_LIMIT_MB, GROWTH_LIMIT = 1000, 1.1


def record_camera(path: Path, gigabytes: float, seed: int) -> Path:
    driven = drive(gigabytes * 1e9 / (3 * WIDTH * HEIGHT * FRAMES_PER_SECOND), seed)
    shape = {"width": WIDTH, "height": HEIGHT, "step": 3 * WIDTH, "encoding": "rgb8"}
    with write_bag(path) as bag:
        for tick, pixels in driven.frames():
            stamp_ns = round((1 + driven.t[tick]) * SECOND)
            header, data = bag.header(stamp_ns), cv2.resize(pixels, (WIDTH, HEIGHT))
            for topic, poses in (("/truth", driven.poses), ("/odom", driven.odometry)):
                pose = {"pose": pose_fields(to_pose(pose_space(PLANAR), poses[tick]).tolist())}
                message = bag.message("nav_msgs/msg/Odometry", header=header, pose=pose)
                bag.write(topic, message, stamp_ns)
            image = bag.message("sensor_msgs/msg/Image", header=header, data=data, **shape)
            bag.write("/camera", image, stamp_ns)
    return path


def record_table(path: Path, rows: int) -> Path:
    run = SYSTEM_B.simulate(rows, 0)
    table = np.column_stack([run.t, run.states, run.observations])
    np.savetxt(path, table, "%.5f", ",", header="t,x,y,a,b", comments="")
    return path


def megabytes(file: Path, key: str) -> float:
    with suppress(OSError, IndexError):
        return int(file.read_text().partition(f"\n{key}:")[2].split()[0]) * 1024 / 1e6
    return 0.0


def family(pid: int) -> list[int]:
    """A process and all those below it."""
    children = []
    with suppress(OSError):
        for listed in Path(f"/proc/{pid}/task").glob("*/children"):
            children += listed.read_text().split()
    return [pid, *(each for child in children for each in family(int(child)))]


def peak_mb(*words: object) -> tuple[float, float]:
    """Peaks of a command's largest process, and of all together with shared pages counted once."""
    command = [sys.executable, "-m", "kbr_filter", *map(str, words)]
    largest = together = 0.0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            folders = [Path(f"/proc/{pid}") for pid in family(process.pid)]
            largest = max(largest, *(megabytes(each / "status", "VmHWM") for each in folders))
            together = max(
                together, sum(megabytes(each / "smaps_rollup", "Pss") for each in folders)
            )
            time.sleep(0.1)
    if process.returncode:
        raise SystemExit(f"{' '.join(command)} failed")
    return largest, together


def growth(name: str, model: Path, short: Path, long: Path) -> float:
    peaks = [
        peak_mb("run", model, log, "-o", model.with_suffix(".csv"))[0] for log in (short, long)
    ]
    ratio = peaks[1] / peaks[0]
    print(f"run, {name}: {peaks[0]:.0f} MB; ten times as long: {peaks[1]:.0f} MB ({ratio:.2f}x)")
    return ratio


def measure(folder: Path, gigabytes: float, storage: str) -> bool:
    model = folder / "model.npz"
    # The small case goes first, so that numba's one compilation is not measured.
    tables = [record_table(folder / f"{n}.csv", n) for n in (1000, CSV_ROWS, 10 * CSV_ROWS)]
    peak_mb("train", tables[0], "--state=x,y", "--observation=a,b", "--quiet", "-o", model)
    ratios = [growth(f"CSV of {CSV_ROWS:,} rows", model, *tables[1:])]
    long = record_camera(folder / f"long.{storage}", gigabytes, 1)
    short = record_camera(folder / f"short.{storage}", gigabytes / 10, 2)
    specs = ["--state=/truth", "--observation=/camera", "--motion=/odom"]
    training = peak_mb("train", long, *specs, "--jobs=2", "--quiet", "-o", model)
    print(
        f"train, {long.stat().st_size / 1e9:.2f} GB camera bag, two jobs: "
        f"largest process {training[0]:.0f} MB, all together {training[1]:.0f} MB"
    )
    ratios.append(growth(f"{short.stat().st_size / 1e9:.2f} GB camera bag", model, short, long))
    return max(training) < TRAINING_LIMIT_MB and max(ratios) < GROWTH_LIMIT


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=2.0, help="the training bag's size")
    parser.add_argument("--storage", choices=("mcap", "db3"), default="mcap")
    parser.add_argument("--folder", help="where the temporary logs go")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        within_limits = measure(Path(folder), arguments.gigabytes, arguments.storage)
    print("within the limits" if within_limits else "over the limits")
    return 0 if within_limits else 1


if __name__ == "__main__":
    sys.exit(main())

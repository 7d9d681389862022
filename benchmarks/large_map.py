"""The time and the memory that a model of a 300 m × 300 m map takes. See docs/performance.md.

python -m benchmarks.large_map
"""

import resource
import tempfile
import time
from pathlib import Path

import cv2
import numpy as np

import kbr_filter
from benchmarks.large_worlds import ANGLES, BAY, warehouse, warehouse_walls
from kbr_filter.data.maps import OCCUPIED, GridMap
from kbr_filter.logs.maps.nav2 import write_map

SIDE, RESOLUTION = 300.0, 0.05


def _write_warehouse(path: Path) -> None:
    cells = np.zeros((round(SIDE / RESOLUTION),) * 2, np.uint8)
    ends = warehouse_walls(round(SIDE / BAY))
    lines = np.floor(np.stack([ends.real, ends.imag], axis=-1) / RESOLUTION).astype(np.int32)
    cv2.polylines(cells, list(lines), False, OCCUPIED)
    write_map(path, GridMap(cells.view(np.int8), (0.0, 0.0, 0.0), RESOLUTION))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        _write_warehouse(path := Path(folder) / "map.yaml")
        started = time.perf_counter()
        model = kbr_filter.train(map=path, observation="/scan", motion="/odom")
        seconds = time.perf_counter() - started
    run, running, errors = warehouse(SIDE, 1, aisles=1, length=100.0)[0], model.filter(), []
    blank = np.full(model.layout.observation_width - len(ANGLES), np.nan)
    for step in run:
        observation = np.r_[step.observation, blank, 0, 0, ANGLES[0], ANGLES[1] - ANGLES[0]]
        mean = running.step(step.t, observation, step.motion).mean
        errors.append(np.hypot(*(mean - step.state)[:2]))
    found = np.flatnonzero(np.array(errors) > 0.3).max(initial=-1) + 1
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    print(f"made in {seconds:.0f} s; {megabytes:.0f} MB at the peak, with the filter")
    print(f"found after {found} of {len(run)} scans; median {np.median(errors[found:]):.3f} m")


if __name__ == "__main__":
    main()

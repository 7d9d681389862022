"""What a model of a large map costs, against a git revision (Linux). See docs/performance.md.

python -m benchmarks.large_map REVISION [--side 600]
"""

import argparse
import tempfile
import time
from pathlib import Path

import cv2
import numpy as np

from benchmarks.large_worlds import ANGLES, BAY, warehouse, warehouse_walls
from benchmarks.trees import Tree, checked_out, working_tree
from kbr_filter import Model
from kbr_filter.data.maps import OCCUPIED, GridMap
from kbr_filter.logs.maps.nav2 import write_map

RESOLUTION = 0.05
# ru_maxrss would start at that of the process which forked.
TRAIN = """
import sys
from kbr_filter.cli.main import main
main(["train", "--map", sys.argv[1], *"--observation /scan --motion /odom -o model.npz".split()])
print(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
"""


def _write_warehouse(path: Path, side: float) -> Path:
    cells = np.zeros((round(side / RESOLUTION),) * 2, np.uint8)
    ends = warehouse_walls(round(side / BAY))
    lines = np.floor(np.stack([ends.real, ends.imag], axis=-1) / RESOLUTION).astype(np.int32)
    cv2.polylines(cells, list(lines), False, OCCUPIED)
    write_map(path, GridMap(cells.view(np.int8), (0.0, 0.0, 0.0), RESOLUTION))
    return path


def _costs(tree: Tree, small: Path, large: Path) -> tuple[float, float, float]:
    """The small map comes first, so that compiling is not counted."""
    tree.python("-c", TRAIN, small)
    began = time.perf_counter()
    kilobytes = int(tree.python("-c", TRAIN, large).split()[-1])
    size = (tree.folder / "model.npz").stat().st_size
    return time.perf_counter() - began, kilobytes / 1e3, size / 1e6


def _show_search(model: Model, side: float) -> None:
    run, running, errors = warehouse(side, 1, aisles=1, length=100.0)[0], model.filter(), []
    blank = np.full(model.layout.observation_width - len(ANGLES), np.nan)
    for step in run:
        observation = np.r_[step.observation, blank, 0, 0, ANGLES[0], ANGLES[1] - ANGLES[0]]
        mean = running.step(step.t, observation, step.motion).mean
        errors.append(np.hypot(*(mean - step.state)[:2]))
    found = np.flatnonzero(np.array(errors) > 0.3).max(initial=-1) + 1
    print(f"found after {found} of {len(run)} scans; median {np.median(errors[found:]):.3f} m")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", help="any commit")
    parser.add_argument("--side", type=float, default=600.0, help="in metres")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        maps = [
            _write_warehouse(folder / f"{each:.0f}.yaml", each) for each in (30, arguments.side)
        ]
        trees = working_tree(folder), checked_out(arguments.revision, folder)
        costs = [_costs(tree, *maps) for tree in trees]
        for measure, own, other in zip(("seconds", "peak MB", "file MB"), *costs, strict=True):
            print(f"| {measure} | {own:.0f} | {other:.0f} | {own / other:.2f} |")
        _show_search(Model.load(trees[0].folder / "model.npz"), arguments.side)


if __name__ == "__main__":
    main()

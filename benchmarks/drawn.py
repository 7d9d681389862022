"""A laser in maps that others drew, or that are smeared on purpose. See docs/accuracy.md.

python -m benchmarks.drawn DATA
"""

import argparse
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

import kbr_filter
from benchmarks.field import LASER
from benchmarks.scores import with_truth_beside
from kbr_filter import KbrWarning, Model, Run
from kbr_filter.data.maps import EVEN, OCCUPIED
from kbr_filter.evaluation.metrics import errors_of
from kbr_filter.logs.maps.nav2 import read_map, write_map

WRONG_BEYOND = 0.7


class Scores(NamedTuple):
    """The first two are of the steps that are not lost. `found` is in seconds."""

    rmse: float
    in_ellipse: float
    wrong: float
    lost: float
    lost_at_the_end: float
    found: float


def scores(model: Model, log: Path | Run, is_given: bool = False) -> Scores:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KbrWarning)
        evaluation = kbr_filter.evaluate(
            model, log, filters="kbr", initial="truth" if is_given else None, jobs=1
        )
    (track,) = evaluation.tracks["kbr"]
    errors = errors_of(evaluation.space, track)
    lost = errors.lost.astype(bool)
    trusted = ~lost & np.isfinite(errors.position)
    return Scores(
        np.sqrt(np.mean(errors.position[trusted] ** 2)),
        errors.covered[trusted].mean(),
        np.mean(trusted & (errors.position > WRONG_BEYOND)),
        lost.mean(),
        lost[-len(lost) // 10 :].mean(),
        track.t[lost.argmin()] - track.t[0],
    )


def wean_scores(data: Path, drive: str, is_given: bool) -> Scores:
    model = kbr_filter.train(map=data / "wean/map.yaml", **LASER)
    return scores(model, with_truth_beside(data / "wean/test" / drive, model), is_given)


def thickened_scores(data: Path, metres: float) -> Scores:
    """On `fr079`, with every wall grown by so much to each side."""
    grid = read_map(data / "fr079/map.yaml").grid
    is_wall = ndimage.distance_transform_edt(grid.cells <= EVEN) * grid.resolution < metres + 1e-6
    with tempfile.TemporaryDirectory() as scratch:
        cells = np.where(is_wall, OCCUPIED, grid.cells).astype(np.int8)
        write_map(path := Path(scratch, "map.yaml"), replace(grid, cells=cells))
        return scores(kbr_filter.train(map=path, **LASER), data / "fr079/test/corridor")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with a folder for each set")
    data = parser.parse_args().data
    rows = {
        f"`wean`, {drive}, {start}": wean_scores(data, drive, start != "from nothing")
        for drive in ("drive1", "drive2")
        for start in ("given the first pose", "from nothing")
    } | {f"`fr079`, {each} cm thicker": thickened_scores(data, each / 100) for each in (0, 10, 20)}
    print("| map | RMSE | in ellipse | wrong | `lost` | of the last tenth | found after |")
    print("|---" * 7 + "|")
    for name, (rmse, *shares, found) in rows.items():
        cells = name, f"{rmse:.3f}", *(f"{each:.1%}" for each in shares), f"{found:.0f} s"
        print("|", " | ".join(cells), "|")


if __name__ == "__main__":
    main()

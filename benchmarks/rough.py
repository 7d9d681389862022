"""The accuracy benchmark's rows for lasers with rough truth, or with a map in its place."""

import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

import kbr_filter
from benchmarks.lidar import FIRST_SCORED
from kbr_filter import KbrWarning, Model
from kbr_filter.base.arrays import Array
from kbr_filter.data.maps import OCCUPIED
from kbr_filter.evaluation.metrics import Errors, errors_of

TRUTH, SAME_WALL = "/truth:x,y,yaw", 0.2


class Case(NamedTuple):
    """Paths are within the data's folder. A step is wrong beyond `wrong_beyond` metres."""

    train: str
    test: str = "fr079/test"
    state: str = TRUTH
    saved_map: str = ""
    test_state: str = TRUTH
    motion: str = "/odom"
    wrong_beyond: float = 0.5


ROUGH = {
    "noisy_truth": Case("field/noisy_truth/train"),
    "slam_tf": Case("field/slam_tf/train", state="tf:map:base_link:x,y,yaw"),
    "loop_closure": Case("field/loop_closure/train"),
    "two_origins": Case("field/two_origins/train", "field/two_origins/test"),
    "f1tenth": Case("f1tenth/train", "f1tenth/test", motion="", wrong_beyond=1.0),
    "fr079/map": Case("", state="", saved_map="fr079/map.yaml"),
    "fr079/map+log": Case("fr079/train", state="", saved_map="fr079/map.yaml"),
    "neato_map": Case("", "neato_map/ac109_1_demo.bag", "", "neato_map/ac109_1.yaml", "/map_pose"),
}


def trained(case: Case, data: Path) -> Model:
    logs, saved_map = [data / case.train] * bool(case.train), case.saved_map or None
    return kbr_filter.train(
        logs,
        map=saved_map and data / saved_map,
        state=case.state,
        observation="/scan",
        motion=case.motion,
    )


def scores_of(model: Model, case: Case, data: Path) -> dict[str, float]:
    """From nothing, and from the 10th scan of each log on."""
    evaluation = kbr_filter.evaluate(
        model, data / case.test, state=case.test_state, filters="kbr", state_offset=0, jobs=1
    )
    parts = zip(
        *(errors_of(evaluation.space, each) for each in evaluation.tracks["kbr"]), strict=True
    )
    errors = Errors(*(np.concatenate([each[FIRST_SCORED:] for each in part]) for part in parts))
    known = np.isfinite(errors.position)
    error, inside, lost = errors.position[known], errors.covered[known] == 1, errors.lost[known]
    return {
        "RMSE": np.sqrt(np.mean(error**2)),
        "median": np.median(error),
        "lost": lost.mean(),
        "unannounced": np.mean((error > case.wrong_beyond) & ~inside & ~lost),
        "in ellipse": inside.mean(),
    }


def wall_points(model: Model) -> Array:
    grid = model.grid_map()
    return grid.points(*np.nonzero(grid.cells == OCCUPIED))


def walls_kept(model: Model, clean: Model) -> float:
    """The share of the `clean` model's walls that the other's exported map has too."""
    return float(np.mean(cKDTree(wall_points(model)).query(wall_points(clean))[0] <= SAME_WALL))


def rough_row(name: str, data: Path) -> dict[str, str]:
    case, started = ROUGH[name], time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KbrWarning)
        model = trained(case, data)
        seconds, scores = time.perf_counter() - started, scores_of(model, case, data)
    row = {
        key: format(each, ".3f" if key in ("RMSE", "median") else ".1%")
        for key, each in scores.items()
    }
    is_told = "cannot tell" not in " ".join(model.describe().split())
    row["forecast"] = f"{model.summary['forecast']['errors'][0]:.3f}" if is_told else "cannot tell"
    is_spoiled = case.train.startswith("field") and case.test.startswith("fr079")
    clean = trained(Case("fr079/train"), data) if is_spoiled else None
    row["walls kept"] = f"{walls_kept(model, clean):.1%}" if clean else ""
    return row | {"training": f"{seconds:.1f} s"}

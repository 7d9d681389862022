"""The accuracy benchmark's rows for made-up faults from the field, from the 10th step on."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import kbr_filter
from benchmarks.lidar import FIRST_SCORED
from kbr_filter.evaluation.metrics import Track, errors_of
from kbr_filter.logs.reader import read_runs

LASER = {"state": "/truth", "observation": "/scan", "motion": "/odom"}


class Case(NamedTuple):
    specs: dict[str, Any]
    initial: tuple[float, ...] | None = None
    wrong_beyond: float = 0.5


FIELD = {
    "restocked_racks": Case(LASER, (12, 10.3, 0)),
    "identical_aisles": Case(LASER),
    "moved_mount": Case(LASER),
    "turned_scan": Case(LASER),
    "skewed_scans": Case(LASER),
    "two_lidars_one_topic": Case(LASER),
    "frozen_camera": Case({"state": "s", "observation": "image"}, wrong_beyond=3),
    "slow_plant": Case({"state": "x,y", "observation": "u_*"}, wrong_beyond=np.inf),
}


class Scores(NamedTuple):
    """All but `lost` and the `reasons` are of the steps that are not lost."""

    rmse: float
    worst_turn: float
    wrong: float
    lost: float
    in_ellipse: float
    reasons: list[str]


def field_scores(case: Case, folder: Path) -> Scores:
    """Against the truth as it was logged, whatever training made of its clock."""
    train, test = (next(folder.glob(f"{part}*")) for part in ("train", "test"))
    model = kbr_filter.train(train, **case.specs)
    run, running = (
        read_runs(test, model.layout, offset=0.0)[0].run,
        model.filter(initial=case.initial),
    )
    estimates = [running.step(*step[:3]) for step in run][FIRST_SCORED:]
    means, covariances, status, _ = zip(*estimates, strict=True)
    run = run[FIRST_SCORED:]
    track = Track("", run.t, run.states, np.array(means), np.array(covariances), status, 0 * run.t)
    errors = errors_of(model.layout.space, track)
    trusted = ~errors.lost & np.isfinite(errors.position)
    reasons = [each.reason for each in estimates]
    if not trusted.any():
        return Scores(np.nan, np.nan, 0.0, errors.lost.mean(), np.nan, reasons)
    return Scores(
        np.sqrt(np.mean(errors.position[trusted] ** 2)),
        errors.rotation[trusted].max() if len(errors.rotation) else np.nan,
        np.mean(trusted & (errors.position > case.wrong_beyond)),
        errors.lost.mean(),
        errors.covered[trusted].mean(),
        reasons,
    )


def field_row(name: str, folder: Path) -> dict[str, str]:
    rmse, turn, wrong, lost, inside, _ = field_scores(FIELD[name], folder)
    shares = {"wrong": wrong, "lost": lost, "in ellipse": inside}
    row = {"RMSE": f"{rmse:.3f}", "worst heading": f"{turn:.1f}°" if turn == turn else ""}
    return row | {title: f"{share:.1%}" for title, share in shares.items()}

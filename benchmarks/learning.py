"""What `update` and `--teacher` achieve. See docs/accuracy.md.

python -m benchmarks.learning DATA [--cases weeks,students]
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

import kbr_filter
from benchmarks import large_worlds
from benchmarks.camera import filter_errors
from benchmarks.datasets import CASES, WRONG_BEYOND
from benchmarks.field import LASER
from benchmarks.lidar import FIRST_SCORED
from benchmarks.rough import ROUGH, scores_of, trained, wall_points
from benchmarks.shared_sets import SETS
from benchmarks.students import student_errors
from kbr_filter import Config, KbrError, Model, Run
from kbr_filter.base.arrays import Array
from kbr_filter.logs.formats import find_logs
from kbr_filter.logs.reader import read_runs, read_unlabelled
from kbr_filter.training.trainer import fit

# A hit this near a wall is on it. A wall this far from every later hit has gone.
ON_WALL, GONE = 0.1, 0.3
SITE, UPDATES, RESTOCKED = 30, 50, 0.1
Figures = dict[str, tuple[float, float]]


def _hits(model: Model, run: Run) -> Array:
    """Where the beams end, at the true poses."""
    (laser,), (x, y, yaw) = model.maps[0].lasers, run.states.T[..., None]
    own = laser.ranges(run.observations) * np.exp(1j * laser.angles) + complex(laser.x, laser.y)
    hits = (x + 1j * y + own * np.exp(1j * yaw)).ravel()
    return hits[np.isfinite(hits)].view(float).reshape(-1, 2)


def _distances(points: Array, others: Array) -> Array:
    return cKDTree(others).query(points)[0]


def _tracked(model: Model, run: Run, initial: Any = None) -> tuple[Array, Array, Array]:
    """The estimates' means, their errors, and whether they are lost."""
    running = model.filter(initial=initial)
    estimates = [running.step(*step[:3]) for step in run][FIRST_SCORED:]
    means = np.array([each.mean for each in estimates])
    errors = np.linalg.norm((means - run.states[FIRST_SCORED:])[:, :2], axis=1)
    return means, errors, np.array([each.status == "lost" for each in estimates])


def weeks(data: Path) -> Figures:
    folder = data / "field/weeks"
    first = last = kbr_filter.train(folder / "week0", **LASER)
    for week in range(1, 5):
        last = kbr_filter.update(last, folder / f"week{week}")
    run = read_runs(find_logs([folder / "test"])[0], first.layout)[0].run
    # What has gone shows against walls that are learned from the last week alone.
    (fourth,) = read_unlabelled(folder / "week4", last.layout, {})
    found = fourth.at(np.array([each.mean for each in last.filter().smooth(fourth)]))
    old, hits = wall_points(first), _hits(last, run)
    gone = old[_distances(old, np.vstack([hits, _hits(last, found)])) > GONE]
    columns = []
    for model in (first, last):
        (_, errors, lost), walls = _tracked(model, run), wall_points(model)
        near = (_distances(points, walls) <= ON_WALL for points in (hits, gone))
        columns.append([np.sqrt(np.mean(errors[~lost] ** 2)), lost.mean(), *map(np.mean, near)])
    names = "RMSE", "lost", "hits on a wall", "gone, and still a wall"
    return dict(zip(names, zip(*columns, strict=True), strict=True))


def restocking(_data: Path | None = None, updates: int = UPDATES) -> Figures:
    """After the first update, and the last. The shift is the mean offset in the worst aisle."""
    generator, columns = np.random.default_rng(0), []
    stocked = generator.random(large_worlds.BOXES * (SITE // large_worlds.BAY) ** 2) < 0.75
    runs = large_worlds.warehouse(SITE, stocked=stocked)
    model = fit(runs, large_worlds.LASER, Config(effort=0), jobs=1)
    size = _file_size(model)
    for number in range(1, updates + 1):
        stocked ^= generator.random(len(stocked)) < RESTOCKED * np.where(stocked, 1, 3)
        started = time.process_time()
        model = kbr_filter.update(model, large_worlds.warehouse(SITE, number, stocked=stocked))
        if number in (1, updates):
            seconds, shifts = time.process_time() - started, []
            for run in large_worlds.warehouse(SITE, 0, stocked=stocked):
                means, _, lost = _tracked(model, run, run.states[0])
                offsets = (means - run.states[FIRST_SCORED:])[~lost, :2]
                shifts.append(np.linalg.norm(offsets.mean(axis=0)))
            columns.append([max(shifts), _file_size(model) / size, seconds])
    names = "frame's shift", "file, against training's", "seconds"
    return dict(zip(names, zip(*columns, strict=True), strict=True))


def _file_size(model: Model) -> int:
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder) / "model.npz")
        return path.stat().st_size


def saved_map(data: Path) -> Figures:
    first = trained(case := ROUGH["fr079/map"], data)
    models = first, kbr_filter.update(first, data / "fr079/train")
    before, after = (scores_of(each, case, data) for each in models)
    return {name: (before[name], after[name]) for name in ("RMSE", "lost")}


def night(data: Path) -> Figures:
    folder = data / (case := "gardens/night")
    first = kbr_filter.train(folder / "train/day_left.csv", **CASES[case][1])
    run = read_runs(folder / "test/night_right.csv", first.layout)[0].run
    models = first, kbr_filter.update(first, folder / "train/day_right.csv")
    before, after = (filter_errors(each, run)["KBR"] > WRONG_BEYOND[case] for each in models)
    return {"wrong": (before.mean(), after.mean())}


def vectors(data: Path) -> Figures:
    """Half of each training log trains, and the other half updates."""
    figures = {}
    for case in ("ble", "uwb", "woods+odometry", "mrclam"):
        (name, specs), config = CASES[case], Config(effort=0)
        layout = kbr_filter.train(data / name / "train", **specs, config=config).layout
        training, test = (
            [
                each.run
                for path in find_logs([data / name / part])
                for each in read_runs(path, layout)
            ]
            for part in ("train", "test")
        )
        first = fit([run[: len(run) // 2] for run in training], layout, Config(), jobs=1)
        for title, state in {"without truth": None, "with truth": specs["state"]}.items():
            try:
                last = kbr_filter.update(first, [r[len(r) // 2 :] for r in training], state=state)
            except KbrError as error:
                print(f"{case}, {title}: {error}")
                continue
            before, after = (
                kbr_filter.evaluate(each, test, filters="kbr", jobs=1).scores["kbr"]["rmse"]
                for each in (first, last)
            )
            figures[f"{case}, {title}: RMSE"] = before, after
    return figures


def other_log_rmses(model: Model, runs: list[Run], state: str | None) -> tuple[float, float]:
    """On the last run, before and after an update with the first. One run is cut in two."""
    first, *_, last = (
        runs if len(runs) > 1 else (runs[0][: len(runs[0]) // 2], runs[0][len(runs[0]) // 2 :])
    )
    before, after = (
        kbr_filter.evaluate(each, last, filters="kbr", initial="truth", jobs=1).scores["kbr"]
        for each in (model, kbr_filter.update(model, first, state=state))
    )
    measure = "rmse" if before["rmse"] is not None else "rotation_rmse"
    return before[measure], after[measure]


def other_logs(data: Path) -> Figures:
    """An update should do no harm on a log that it did not see."""
    figures = {}
    for case, shared in SETS.items():
        folder, options = data / shared.folder, shared.options
        if not shared.train:
            continue
        model = kbr_filter.train(folder / shared.train, **options)
        logs = find_logs([folder / shared.test])
        runs = [each.run for log in logs for each in read_runs(log, model.layout)]
        for title, state in {"without truth": None, "with truth": options["state"]}.items():
            try:
                figures[f"{case}, {title}: RMSE"] = other_log_rmses(model, runs, state)
            except KbrError as error:
                print(f"{case}, {title}: {error}")
    return figures


def students(_data: Path) -> Figures:
    """Given the truth, and given the teacher."""
    with tempfile.TemporaryDirectory() as folder:
        return student_errors(Path(folder), Config())


MEASURES: dict[str, Callable[[Path], Figures]] = {
    each.__name__: each
    for each in (weeks, restocking, saved_map, night, vectors, other_logs, students)
}


def _rows(cases: list[str], data: Path) -> Iterator[str]:
    yield "| case | figure | before | after |\n|---|---|---|---|"
    for case in cases:
        for name, (before, after) in MEASURES[case](data).items():
            yield f"| {case} | {name} | {before:.3f} | {after:.3f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with a folder for each set")
    parser.add_argument("--cases", default=",".join(MEASURES))
    arguments = parser.parse_args()
    if unknown := set(cases := arguments.cases.split(",")) - set(MEASURES):
        parser.error(f"no case {unknown.pop()!r}; there are {parser.get_default('cases')}")
    for row in _rows(cases, arguments.data):
        print(row, flush=True)


if __name__ == "__main__":
    main()

"""Accuracy and honesty on the public data sets, with default settings. See docs/accuracy.md.

python -m benchmarks.accuracy DATA [--cases ble,uwb] [--from-original] [--kbr-only]
"""

import argparse
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import kbr_filter
from benchmarks.camera import camera_row
from benchmarks.datasets import CASES, ELSEWHERE, WRONG_BEYOND, prepared
from benchmarks.field import FIELD, field_row
from benchmarks.lidar import lidar_row
from benchmarks.references import SurveyedEkf, nearest_neighbours
from benchmarks.robustness import outlier_growth, recovery_errors
from benchmarks.rough import ROUGH, rough_row
from benchmarks.status import lost_elsewhere, status_shares
from experiments.known_dynamics import FILTERS, track
from kbr_filter import Config, Model, Run
from kbr_filter.logs.formats import find_logs
from kbr_filter.logs.reader import plan_layout, read_runs
from kbr_filter.messages.specs import Selection
from kbr_filter.simulation.systems import SYSTEM_B
from kbr_filter.training.tuning.baselines import START

# The survey's file, and how far the sensor sits ahead of the pose.
SURVEYS = {"uwb": ("anchors.csv", 0.0), "woods": ("landmarks.csv", 0.219)}
SYSTEM_SEEDS = 5
# Where only the KBR filter is scored. Its tuning does not depend on that of the baselines.
UNTUNED_BASELINES = Config(baselines=START | {"length": 2.2, "ridge": 0.01})


def runs_in(folder: Path, model: Model) -> list[Run]:
    return [each.run for path in find_logs([folder]) for each in read_runs(path, model.layout)]


def vector_row(
    case: str, folder: Path, model: Model, training: list[Run], test: list[Run], kbr_only: bool
) -> dict[str, str]:
    arguments, logs = CASES[case][1], folder / "train"
    initial = "truth" if case == "woods+odometry" else None

    def scores(of: Model, smooth: bool = False) -> dict[str, float | None]:
        return kbr_filter.evaluate(of, test, filters="kbr", initial=initial, smooth=smooth).scores[
            "kbr"
        ]

    evaluation = kbr_filter.evaluate(model, test, initial=initial)
    rmses = {name.upper(): each["rmse"] for name, each in evaluation.scores.items()}
    rmses["KBR smoothed"] = scores(model, smooth=True)["rmse"]
    if not kbr_only:
        has_position = model.layout.space.has_position
        rmses["k-NN"] = nearest_neighbours(model, training, test) if has_position else None
        paper = kbr_filter.train(
            logs, **arguments, config=replace(UNTUNED_BASELINES, method="low-rank", rule="paper")
        )
        rmses["low-rank"], rmses["surveyed EKF"] = scores(paper)["rmse"], None
        if folder.name in SURVEYS:
            name, lever = SURVEYS[folder.name]
            points = np.loadtxt(folder / name, delimiter=",", skiprows=1)[:, 1:]
            rmses["surveyed EKF"] = SurveyedEkf(points, lever, training[0]).score(test)
    if case == "woods+odometry":
        start, jump = recovery_errors(model, test[0])
        print(f"{case}: worst error from 5 s after starting from nothing: {start:.3f} m")
        print(f"{case}: worst error from 10 s after a jump: {jump:.3f} m")
        print(f"{case}: RMSE with 5% outliers: {outlier_growth(model, test[0]):+.1%}")
    return {name: "" if value is None else f"{value:.3f}" for name, value in rmses.items()}


def paper_model(folder: Path, case: str) -> Model:
    config = replace(UNTUNED_BASELINES, method="paper")
    return kbr_filter.train(folder / "train", **CASES[case][1], config=config)


def paper_row(case: str, folder: Path, default: Model, test: list[Run]) -> dict[str, str]:
    paper = paper_model(folder, case)
    constants = paper.summary["constants"]["kbr"]
    row = {"form": constants["form"], "formula": constants["rule"]}
    for name, model in {"default": default, "paper": paper}.items():
        scores = kbr_filter.evaluate(model, test, filters="kbr", initial="truth").scores["kbr"]
        row[f"{name}, from the first pose"] = f"{scores['rmse']:.3f}"
    scores = kbr_filter.evaluate(paper, test, filters="kbr").scores["kbr"]
    shares = status_shares(paper, test, WRONG_BEYOND[CASES[case][0]])
    row["paper, from nothing"] = f"{scores['rmse']:.3f}"
    return row | {name: f"{shares[name]:.1%}" for name in ("wrong", "unannounced", "false alarms")}


def foreign_run(data: Path, case: str) -> Run | None:
    """The test log of a case from another place, if there is one."""
    if case not in ELSEWHERE:
        return None
    name, arguments = CASES[ELSEWHERE[case]]
    if not (data / name / "test").is_dir():
        return None
    path = find_logs([data / name / "test"])[0]
    specs = [arguments[key] for key in ("state", "observation")]
    selection = Selection(specs[0], specs[1:], arguments.get("motion"), arguments.get("angles"))
    return read_runs(path, plan_layout([path], selection))[0].run


def measure(
    case: str, folder: Path, foreign: Run | None, kbr_only: bool
) -> dict[str, dict[str, str]]:
    """The case's row in each table that it belongs to."""
    model = kbr_filter.train(folder / "train", **CASES[case][1])
    training, test = runs_in(folder / "train", model), runs_in(folder / "test", model)
    wrong_beyond = WRONG_BEYOND[CASES[case][0]]
    shares = status_shares(model, test, wrong_beyond)
    status = {
        "belief": model.summary["constants"]["kbr"].get("belief", model.method),
        "tolerance": f"{model.filter().tolerance:.2g}",
        **{name: f"{share:.1%}" for name, share in shares.items()},
        "lost elsewhere": f"{lost_elsewhere(model, foreign):.1%}" if foreign else "",
    }
    ekf, ukf = (status_shares(model, test, wrong_beyond, kind) for kind in ("ekf", "ukf"))
    baselines = {name: f"{ekf[name]:.1%}; {ukf[name]:.1%}" for name in shares}
    if model.occupancy():
        title, row = "Lasers", lidar_row(model, training, test)
    elif CASES[case][1]["observation"] == "image":
        title = "Cameras"
        row = camera_row(case, folder / "train", CASES[case][1], model, training, *test)
    else:
        title, row = "Vectors", vector_row(case, folder, model, training, test, kbr_only)
    rows = {title: row, "Status": status, "Status of the EKF; the UKF": baselines}
    return rows if kbr_only else rows | {"--method paper": paper_row(case, folder, model, test)}


def system_b() -> None:
    errors: dict[str, list[float]] = {name: [] for name in ("KBR", *FILTERS)}
    for seed in range(SYSTEM_SEEDS):
        model, run = (
            kbr_filter.train(SYSTEM_B.simulate(5000, seed), config=UNTUNED_BASELINES),
            SYSTEM_B.simulate(2000, 100 + seed),
        )
        errors["KBR"].append(
            kbr_filter.evaluate(model, run, filters="kbr").scores["kbr"]["rmse"] ** 2
        )
        for name in FILTERS:
            offsets = track(name, SYSTEM_B, run.observations) - run.states
            errors[name].append(np.mean(np.sum(offsets**2, axis=1)))
    for name, values in errors.items():
        error = np.std(values, ddof=1) / np.sqrt(len(values))
        print(f"system (b), T = 5,000, MSE of {name}: {np.mean(values):.4f} ± {error:.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with a folder for each set")
    parser.add_argument("--cases", default=",".join([*CASES, *ROUGH, *FIELD, "system"]))
    parser.add_argument("--from-original", action="store_true", help="convert each original/ anew")
    parser.add_argument("--kbr-only", action="store_true", help="skip the slower comparisons")
    arguments = parser.parse_args()
    cases, tables = arguments.cases.split(","), {}
    if unknown := set(cases) - {*CASES, *ROUGH, *FIELD, "system"}:
        parser.error(f"no case {unknown.pop()!r}; there are {parser.get_default('cases')}")
    if not arguments.data.is_dir():
        parser.error(f"{arguments.data} is not a folder")
    with tempfile.TemporaryDirectory() as scratch:
        for case in (each for each in CASES if each in cases):
            source = arguments.data / CASES[case][0]
            if folder := prepared(source, Path(scratch), arguments.from_original):
                foreign = foreign_run(arguments.data, case)
                for title, row in measure(case, folder, foreign, arguments.kbr_only).items():
                    tables.setdefault(title, []).append({"set": case, **row})
                    print(f"{case}: {row}", file=sys.stderr, flush=True)
            else:
                print(f"{case}: skipped, as {source} lacks the files")
    for case in (each for each in ROUGH if each in cases):
        if (arguments.data / ROUGH[case].test).exists():
            row = {"set": case, **rough_row(case, arguments.data)}
            tables.setdefault("Rough truth, and maps", []).append(row)
            print(row, file=sys.stderr, flush=True)
    for case in (each for each in FIELD if each in cases):
        if (folder := arguments.data / "field" / case).exists():
            row = {"set": case, **field_row(case, folder)}
            tables.setdefault("In the field", []).append(row)
            print(row, file=sys.stderr, flush=True)
    for title, rows in tables.items():
        print(f"\n{title}\n")
        for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
            print("|", " | ".join(cells), "|")
    if "system" in cases:
        system_b()


if __name__ == "__main__":
    main()

"""The accuracy benchmark's rows for cameras: the share of wrong steps, and the median error."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

import kbr_filter
from benchmarks.datasets import WRONG_BEYOND
from benchmarks.typed import cells_of
from kbr_filter import Config, Model, Run
from kbr_filter.base.arrays import Array
from kbr_filter.evaluation.metrics import errors_of
from kbr_filter.sensors.camera.cells import best_shifts, encoded, lifted

# The constants of SeqSLAM (Milford and Wyeth, 2012), with a wider range of speeds.
SEQUENCE, CONTRAST_WINDOW, SPEEDS = 10, 11, np.arange(0.5, 2.01, 0.1)


def filter_errors(model: Model, run: Run, smooth: bool = False) -> dict[str, Array]:
    options: dict[str, Any] = {"filters": "kbr", "smooth": True} if smooth else {}
    evaluation = kbr_filter.evaluate(model, run, **options)
    return {
        name.upper(): errors_of(evaluation.space, track).position
        for name, (track,) in evaluation.tracks.items()
    }


def cosines(training: Array, test: Array) -> Array:
    """Of each test frame with each training frame, centred and shifted as the kernel does it."""
    codes, rows = encoded(training - training.mean(axis=0)), np.arange(len(training))
    return np.array(
        [best_shifts(lifted(each), codes, rows)[0] for each in test - test.mean(axis=0)]
    )


def sequence_matches(table: Array) -> Array:
    """For each test frame, the training frame at which the best straight line of frames ends."""
    local = table - uniform_filter1d(table, CONTRAST_WINDOW, axis=1)
    local /= np.sqrt(uniform_filter1d(local**2, CONTRAST_WINDOW, axis=1) + 1e-12)
    rows, matches = np.arange(table.shape[1]), []
    for now in range(len(table)):
        ages = np.arange(min(now + 1, SEQUENCE))[:, None]
        lines = np.maximum(rows - np.rint(SPEEDS[:, None, None] * ages).astype(int), 0)
        matches.append(local[now - ages, lines].sum(axis=1).max(axis=0).argmax())
    return np.array(matches)


def camera_row(
    case: str, logs: Path, arguments: dict[str, Any], model: Model, training: list[Run], run: Run
) -> dict[str, str]:
    errors = filter_errors(model, run)
    taught = np.concatenate([cells_of(each.observations) for each in training])
    table = cosines(taught, cells_of(run.observations))
    places = np.concatenate([each.states[:, :2] for each in training])
    for name, rows in {"nearest": table.argmax(axis=1), "SeqSLAM": sequence_matches(table)}.items():
        errors[name] = np.linalg.norm(places[rows] - run.states[:, :2], axis=1)
    for rule in ("weighted", "paper"):
        paper = kbr_filter.train(logs, **arguments, config=Config(method="low-rank", rule=rule))
        errors[f"low-rank, {rule} rule"] = filter_errors(paper, run)["KBR"]
    errors["KBR smoothed"] = filter_errors(model, run, smooth=True)["KBR"]
    return {
        name: f"{np.mean(each > WRONG_BEYOND[case]):.1%}, {np.median(each):.2f}"
        for name, each in errors.items()
    }

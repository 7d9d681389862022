"""The accuracy benchmark's rows for lasers. Errors count from the 10th scan on."""

from typing import Any

import numpy as np

import kbr_filter
from benchmarks import particle_filter
from benchmarks.robustness import position_errors
from kbr_filter import Config, Model, Run
from kbr_filter.base.arrays import Array
from kbr_filter.evaluation.metrics import errors_of

FIRST_SCORED = 9
BLOCKED_SECTORS = 3
JUMPS, BEFORE_JUMP, AFTER_JUMP, FOUND = 12, 20, 40, 0.3


def rmse(errors: Array) -> float:
    return float(np.sqrt(np.nanmean(errors[FIRST_SCORED:] ** 2)))


def blocked(run: Run) -> Run:
    """A third of each scan's beams, in three sectors, end on things 0.3 m to 2 m away."""
    generator, spoiled = np.random.default_rng(0), run[np.arange(len(run))]
    part = run.observations.shape[1] // BLOCKED_SECTORS
    for scan in spoiled.observations:
        for start in part * np.arange(BLOCKED_SECTORS):
            sector = scan[start + generator.integers(part - part // 3) :][: part // 3]
            sector[:] = min(
                generator.uniform(0.3, 2.0), 0.9 * np.fmin.reduce(sector, initial=np.inf)
            )
    return spoiled


def covered(run: Run, third: int) -> Run:
    """One third of the beams, always the same, ends at most 0.6 m away, as on a load."""
    spoiled = run[np.arange(len(run))]
    sector = np.array_split(spoiled.observations, 3, axis=1)[third]
    np.minimum(sector, 0.6, out=sector)
    return spoiled


def carried(run: Run, start: int, end: int) -> Run:
    """A stretch from `start`, then one from `end`, with no sign of the jump in the odometry."""
    spliced = run[np.r_[start : start + BEFORE_JUMP, end : end + AFTER_JUMP]]
    spliced.t = np.arange(len(spliced)) * np.median(np.diff(run.t))
    if spliced.motion is not None:
        last, later = spliced.motion[BEFORE_JUMP - 1], spliced.motion[BEFORE_JUMP:]
        turn = last[2] - later[0, 2]
        places = (later[:, :2] - later[0, :2]) @ [1, 1j] * np.exp(1j * turn) + complex(*last[:2])
        later[:] = np.column_stack([places.real, places.imag, later[:, 2] + turn])
    return spliced


def scans_to_recover(model: Model, run: Run) -> list[int]:
    """For jumps from all along a log to its farthest place: scans until the error stays small."""
    starts, counts = np.linspace(0, len(run) - AFTER_JUMP, JUMPS).astype(int), []
    for start in starts:
        distances = np.hypot(*(run.states[starts, :2] - run.states[start + BEFORE_JUMP, :2]).T)
        spliced = carried(run, start, starts[distances.argmax()])
        errors = position_errors(model, spliced, run.states[start])[BEFORE_JUMP:]
        counts.append(int(np.flatnonzero(errors > FOUND).max(initial=-1)) + 2)
    return counts


def tuned_particle_filter(model: Model, training: Run) -> particle_filter.Constants:
    training = training[np.arange(len(training))]
    training.observations[training.observations == model.kernels[1].lasers[0].no_return] = np.inf
    half, stretch = particle_filter.tuning_split(training)
    arguments: dict[str, Any] = {"state": "x,y,yaw", "angles": "yaw", "config": Config(effort=0)}
    half_model = kbr_filter.train(half, **arguments)
    return particle_filter.tuned(half_model, stretch)


def lidar_row(model: Model, training: list[Run], test: list[Run]) -> dict[str, str]:
    (run,) = test
    evaluation = kbr_filter.evaluate(model, run)
    rmses = {
        name.upper(): rmse(errors_of(evaluation.space, tracks[0]).position)
        for name, tracks in evaluation.tracks.items()
    }
    constants = tuned_particle_filter(model, training[0])
    rmses["particle filter"] = rmse(particle_filter.position_errors(model, constants, run))
    smoothed = np.array([each.mean for each in model.filter().smooth(run)])
    rmses["KBR smoothed"] = rmse(np.hypot(*(smoothed - run.states)[:, :2].T))
    rmses["KBR, a third blocked"] = rmse(position_errors(model, blocked(run)))
    rmses["KBR, a third covered"] = max(
        rmse(position_errors(model, covered(run, at))) for at in range(3)
    )
    cells = {name: f"{value:.3f}" for name, value in rmses.items()}
    return cells | {"most scans to recover": str(max(scans_to_recover(model, run)))}

"""Logs through filters, with a job for each log."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.errors import KbrError
from kbr_filter.data.runs import Run
from kbr_filter.evaluation.metrics import Evaluation, Track
from kbr_filter.filters.filter import Estimate, Filter
from kbr_filter.logs.reader import read_runs
from kbr_filter.model.config import Config
from kbr_filter.model.model import Model
from kbr_filter.parallel.jobs import for_each_log
from kbr_filter.sensors.alignment.ticks import Tick

# As an initial state, this stands for each log's own first true state.
TRUTH = "truth"
BATCH = 128


class Replay(NamedTuple):
    """How to replay: the arguments of `evaluate`."""

    kinds: Sequence[str]
    initial: Any
    smooth: bool
    config: Config
    state_offset: float | None


def filtered(running: Filter, ticks: Iterable[Tick]) -> Iterator[tuple[Tick, Estimate]]:
    """In batches: reading, filtering and writing are each quicker while they keep the caches."""

    def after(tick: Tick) -> Estimate:
        if tick.restart:
            running.reset()
        return running.step(tick.step.t, tick.step.observation, tick.step.motion)

    stream = iter(ticks)
    while batch := list(islice(stream, BATCH)):
        yield from [(tick, after(tick)) for tick in batch]


def smoothed(running: Filter, ticks: Iterable[Tick]) -> Iterator[tuple[Tick, Estimate]]:
    restarts = 0

    def stretch(tick: Tick) -> int:
        nonlocal restarts
        restarts += tick.restart
        return restarts

    for _, group in groupby(ticks, stretch):
        held = list(group)
        yield from zip(held, running.smooth(tick.step for tick in held), strict=True)
        running.reset()


def _track(running: Filter, run: Run, name: str, smooth: bool) -> Track:
    if smooth:
        start = time.perf_counter()
        estimates = running.smooth(run)
        seconds = [(time.perf_counter() - start) / len(run)] * len(run)
    else:
        estimates, seconds = [], []
        for t, observation, motion, _ in run:
            start = time.perf_counter()
            estimate = running.step(t, observation, motion)
            seconds.append(time.perf_counter() - start)
            estimates.append(estimate)
    means, covariances, status, _ = zip(*estimates, strict=True)
    step_us = 1e6 * np.array(seconds)
    return Track(name, run.t, run.states, np.array(means), np.array(covariances), status, step_us)


def _runs(model: Model, log: Path | Run, replay: Replay) -> list[Run]:
    if isinstance(log, Run):
        runs, name = [log], log.name
        if log.states.shape[1] != model.layout.space.dim:
            raise KbrError(
                f"{name}: the states have {log.states.shape[1]} values, "
                f"but the model's are {','.join(model.layout.space.names)}"
            )
    else:
        recordings = read_runs(log, model.layout, replay.config.features, replay.state_offset)
        runs, name = [each.run for each in recordings], str(log)
    if not any(run.has_truth.any() for run in runs):
        raise KbrError(f"{name}: no row has the true state, so there is nothing to compare with")
    return runs


def _replay_log(model: Model, log: Path | Run, replay: Replay) -> dict[str, list[Track]]:
    kinds, initial, smooth, config, _ = replay
    tracks: dict[str, list[Track]] = {kind: [] for kind in kinds}
    runs = _runs(model, log, replay)
    for kind in kinds:
        running = model.filter(kind, dynamics=config.dynamics, tolerance=config.tolerance)
        for index, run in enumerate(runs):
            if isinstance(initial, str) and initial == TRUTH:
                running.reset(next(iter(run.states[run.has_truth]), None))
            else:
                running.reset(None if index else initial)
            name = f"{run.name}, part {index + 1}" if len(runs) > 1 else run.name
            tracks[kind].append(_track(running, run, name, smooth and kind == "kbr"))
    return tracks


def replay_logs(model: Model, logs: Sequence[Path | Run], replay: Replay, jobs: int) -> Evaluation:
    results = for_each_log(_replay_log, [(model, log, replay) for log in logs], jobs)
    tracks = {kind: [track for each in results for track in each[kind]] for kind in replay.kinds}
    return evaluation_of(model, tracks)


def evaluation_of(model: Model, tracks: Mapping[str, Sequence[Track]]) -> Evaluation:
    space, places = model.layout.space, model.summary.get("places") if model.is_located else None
    return Evaluation(
        space, tracks, model.training_states, model.occupancy(), places, model.is_located
    )

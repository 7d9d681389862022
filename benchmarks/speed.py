"""Step time, fitting time and memory, as ratios within one run on one thread (Linux).

python -m benchmarks.speed [--data DATA] [--million]
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

import kbr_filter
from benchmarks.accuracy import UNTUNED_BASELINES, runs_in
from benchmarks.datasets import CASES, prepared
from experiments.known_dynamics import KnownUkf
from kbr_filter import Config, Model, Run
from kbr_filter.base.arrays import Array
from kbr_filter.data.runs import Step
from kbr_filter.parallel.jobs import one_blas_thread
from kbr_filter.simulation.systems import SYSTEM_B

Stepper = Callable[[Step], object]
# Filters take turns in blocks, so that a slow spell of the machine hits them alike.
BLOCK, WARM_UP = 100, 50
REPLAYS = 3


def stepper(model: Model, kind: str = "kbr", initial: Array | None = None) -> Stepper:
    running = model.filter(kind, initial=initial)
    return lambda step: running.step(step.t, step.observation, step.motion)


def step_times(run: Run, *steppers: Stepper, skipped: int = WARM_UP) -> Array:
    """Microseconds, a row per stepper."""
    steps, times = list(run), np.empty((len(steppers), len(run)))
    for start in range(0, len(steps), BLOCK):
        for row, take in enumerate(steppers):
            for column, step in enumerate(steps[start : start + BLOCK], start):
                began = time.perf_counter()
                take(step)
                times[row, column] = time.perf_counter() - began
    return 1e6 * times[:, skipped:]


def show(measure: str, own: float, other: float, unit: str = "µs") -> None:
    print(f"| {measure} | {own:.0f} {unit} | {other:.0f} {unit} | {own / other:.2f} |", flush=True)


def show_steps(measure: str, times: Array) -> None:
    show(measure, *np.median(times, axis=1))


def show_tail(measure: str, run: Run, model: Model, initial: Array | None = None) -> None:
    """The steps are deterministic, so a step's best time over replays is free of the scheduler."""
    times = np.array([step_times(run, stepper(model, initial=initial))[0] for _ in range(REPLAYS)])
    for label, values in (("as timed", times), (f"best of {REPLAYS} replays", times.min(axis=0))):
        show(
            f"99th percentile against the median, {measure}, {label}",
            *np.percentile(values, [99, 50]),
        )


def peak_megabytes() -> float:
    # getrusage would count the parent's memory too, from before the exec.
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1e3


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result from a new process, whose peak memory is then this call's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _fit(samples: int, path: Path) -> tuple[float, float]:
    run = SYSTEM_B.simulate(samples, 0)
    kbr_filter.train(run[:300], config=Config(effort=0))
    began = time.perf_counter()
    kbr_filter.train(run, jobs=1).save(path)
    return time.perf_counter() - began, peak_megabytes()


def fitted_apart(samples: int) -> tuple[Model, float, float]:
    """A model from a process of its own, with the seconds and the peak megabytes that it took."""
    with tempfile.TemporaryDirectory() as folder:
        seconds, megabytes = apart(_fit, samples, Path(folder) / "model.npz")
        return Model.load(Path(folder) / "model.npz"), seconds, megabytes


def on_system_b(million: bool) -> None:
    test, short = SYSTEM_B.simulate(5000, 1), SYSTEM_B.simulate(1000, 0)
    model = kbr_filter.train(short, config=UNTUNED_BASELINES)
    dense = kbr_filter.train(short, config=Config(method="dense", rule="paper", effort=0))
    show(
        "dense filter against the step, system (b), T = 1,000",
        *np.median(step_times(test[:300], stepper(dense), stepper(model)), axis=1),
    )

    model, ukf = (
        kbr_filter.train(SYSTEM_B.simulate(5000, 0), config=UNTUNED_BASELINES),
        KnownUkf(SYSTEM_B, test.observations[0]),
    )
    times = step_times(test, stepper(model), lambda step: ukf.step(step.observation))
    show_steps("step against filterpy's UKF, system (b), T = 5,000", times)
    show_tail("system (b)", test, model)

    small, large = fitted_apart(10_000), fitted_apart(100_000)
    show_steps(
        "step at T = 100,000 against 10,000", step_times(test, stepper(large[0]), stepper(small[0]))
    )
    show("fitting time at T = 100,000 against 10,000", large[1], small[1], "s")
    show("peak memory at T = 100,000 against 10,000", large[2], small[2], "MB")
    if million:
        huge = fitted_apart(1_000_000)
        show("fitting time at T = 1,000,000 against 100,000", huge[1], large[1], "s")
        show("peak memory at T = 1,000,000 against 100,000", huge[2], large[2], "MB")


def on_woods(folder: Path) -> None:
    model = kbr_filter.train(folder / "train", **CASES["woods+odometry"][1])
    run = runs_in(folder / "test", model)[0]
    times = step_times(run, *(stepper(model, kind, run.states[0]) for kind in ("kbr", "ukf")))
    show_steps("step against this package's UKF, woods with odometry", times)
    show_tail("woods with odometry", run, model, run.states[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, help="the folder with woods/; without it, only system (b)"
    )
    parser.add_argument("--million", action="store_true", help="also fit 1,000,000 samples")
    arguments = parser.parse_args()
    print("| measure | this | against | ratio |\n|---|---|---|---|")
    with one_blas_thread(), tempfile.TemporaryDirectory() as scratch:
        on_system_b(arguments.million)
        if arguments.data:
            on_woods(
                prepared(arguments.data / "woods", Path(scratch)) or parser.error("no woods/ there")
            )


if __name__ == "__main__":
    main()

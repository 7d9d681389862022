"""Time and memory of lasers and cameras, as ratios within one run on one thread (Linux).

python -m benchmarks.kernel_speed DATA [--parts laser,command,camera,warehouse,road]
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path

import cv2
import numpy as np

import kbr_filter
from benchmarks import large_worlds
from benchmarks.accuracy import runs_in
from benchmarks.datasets import CASES
from benchmarks.particle_filter import Constants, ParticleFilter
from benchmarks.speed import WARM_UP, apart, peak_megabytes, show, step_times, stepper
from benchmarks.typed import observations_of
from kbr_filter import Config, Model, Run
from kbr_filter.base.arrays import Array
from kbr_filter.cli.main import main as command_line
from kbr_filter.data.layout import Layout
from kbr_filter.data.measurements import Measurement, Observation
from kbr_filter.data.runs import Step
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.logs.bags.writer import build_message, write_bag
from kbr_filter.logs.formats import find_logs
from kbr_filter.messages.pictures import Picture, from_message
from kbr_filter.parallel.jobs import one_blas_thread
from kbr_filter.sensors.camera.frame import Frame
from kbr_filter.sensors.camera.gradients import gradient_cells
from kbr_filter.simulation.robot import TICKS_PER_FRAME, drive
from kbr_filter.training.trainer import fit

# The baselines are not timed, so they are not tuned.
QUICK = Config(effort=0)
# The particle filter takes as long with any constants.
CONSTANTS = Constants(0.1, 0.3, 0.05, 0.15)
STARTS, SEARCH_STEPS = 12, 10
# These replays are short, so it takes many to outlast a slow spell of the machine.
REPLAYS = 10
FRAME_SIZE, EVERY_FRAME = (640, 480), 4


def _median_times(run: Run, *make: Callable[[], Callable[[Step], object]]) -> Array:
    """Of each step's best time over replays, which is free of the scheduler."""
    replays = [step_times(run, *(each() for each in make)) for _ in range(REPLAYS)]
    return np.median(np.min(replays, axis=0), axis=1)


def _show_size(name: str, model: Model, folder: Path) -> None:
    model.save(folder / "sized.npz")
    size = (folder / "sized.npz").stat().st_size / 1e3 / model.summary["samples"]
    print(f"| model of {name}, per frame | {size:.1f} kB | | |", flush=True)


def _trained(data: Path, case: str) -> tuple[Model, Run]:
    model = kbr_filter.train(data / case / "train", **CASES[case][1], config=QUICK)
    return model, runs_in(data / case / "test", model)[0]


def laser(data: Path, folder: Path) -> None:
    (office, run), (lab, tour) = _trained(data, "fr079"), _trained(data, "intel")
    searches = [tour[start:][:SEARCH_STEPS] for start in range(0, len(tour), len(tour) // STARTS)]
    tracking, searching = [], []
    paper = kbr_filter.train(
        data / "fr079" / "train", **CASES["fr079"][1], config=QUICK, method="paper"
    )
    for _ in range(REPLAYS):
        rival = ParticleFilter(office, CONSTANTS, run.states[0])
        steppers = (stepper(each, initial=run.states[0]) for each in (office, paper))
        tracking.append(step_times(run, *steppers, rival.step))
        searching.append(
            np.hstack([step_times(each, stepper(lab), skipped=0) for each in searches])
        )
    own, ruled, particles = np.median(np.min(tracking, axis=0), axis=1)
    show("tracking step on fr079, against the particle filter's", own, particles)
    show("the same step with --method paper, against the same", ruled, particles)
    slowest = np.min(searching, axis=0).max()
    show("slowest step from nothing on intel, against the same", slowest, particles)
    _show_size("fr079", office, folder)
    _show_size("intel", lab, folder)


def command(data: Path, folder: Path) -> None:
    """One more scan: a bag's time less that of its beginning, which takes the start away."""
    (model, run), path = _trained(data, "fr079"), str(folder / "model.npz")
    model.save(path)
    bags = [folder / "whole", folder / "beginning"]
    for copy, count in zip(bags, (None, 100), strict=True):
        with Bag(find_logs([data / "fr079" / "test"])[0]) as bag, write_bag(copy) as writer:
            for record, message in islice(bag.messages(bag.types), count):
                writer.write(record.topic, message, record.receive_ns)
    long, short = (len([*kbr_filter.read_log(each, model)]) for each in bags)

    def seconds(bag: Path) -> float:
        began = time.perf_counter()
        command_line(["run", path, str(bag), "-o", str(folder / "estimates.csv")])
        return time.perf_counter() - began

    turns, steps = [], []
    for _ in range(REPLAYS):
        turns.append([*map(seconds, bags)])
        steps.append(step_times(run, stepper(model, initial=run.states[0])))
    more = 1e6 * np.subtract(*np.min(turns, axis=0)) / (long - short)
    show("one more scan in run, against the filter's step", more, np.median(np.min(steps, axis=0)))


def _filmed(seconds: float, seed: int, aside: float) -> tuple[Run, list[Array]]:
    """Every few frames, so that each shows something new and none is skipped as a repeat."""
    driven, stride = drive(seconds, seed, FRAME_SIZE, aside), EVERY_FRAME * TICKS_PER_FRAME
    frames = [pixels for _, pixels in driven.frames(every=EVERY_FRAME)]
    cells = observations_of([Frame(gradient_cells(Picture(pixels, "rgb"))) for pixels in frames])
    return Run(
        driven.poses[::stride], cells, t=driven.t[::stride], motion=driven.odometry[::stride]
    ), frames


def camera(data: Path, folder: Path) -> None:
    training, (test, frames) = _filmed(108, 1, 0.0)[0], _filmed(20 + 0.4 * WARM_UP, 2, 0.1)
    size = {"width": FRAME_SIZE[0], "height": FRAME_SIZE[1], "encoding": "rgb8"}
    images = {
        t: build_message("sensor_msgs/msg/Image", **size, data=each)
        for t, each in zip(test.t, frames, strict=True)
    }
    jpegs = {t: cv2.imencode(".jpg", each)[1] for t, each in zip(test.t, frames, strict=True)}

    def from_frames(model: Model) -> Callable[[Step], object]:
        running, has_motion = model.filter(), model.layout.motion != "none"
        return lambda step: running.step(
            step.t,
            Observation.of(
                model.layout, [Measurement(Frame(gradient_cells(from_message(images[step.t]))))]
            ),
            step.motion if has_motion else None,
        )

    for name, motion, belief in (
        ("a pose with odometry", "planar", "auto"),
        ("a pose without", "none", "auto"),
        ("a place on the route", "none", "samples"),
    ):
        layout = Layout(large_worlds.LASER.space, large_worlds.CAMERA.sensors, motion)
        wheels = training.motion if motion == "planar" else None
        run = Run(training.states, training.observations, t=training.t, motion=wheels)
        model = fit([run], layout, Config(effort=0, belief=belief))
        times = _median_times(
            test,
            partial(from_frames, model),
            lambda: lambda step: cv2.imdecode(jpegs[step.t], cv2.IMREAD_COLOR),
        )
        show(f"640 × 480 frame to {name}, against decoding its JPEG", *times)
    for case in ("gardens/side", "rover"):
        _show_size(case, _trained(data, case)[0], folder)


def _fit(kind: str, size: int, path: Path, has_stray_pose: bool = False) -> tuple[float, float]:
    """Seconds and peak megabytes. A small fit comes first, to load the compiled code."""

    def logs(own: int) -> tuple[list[Run], Layout]:
        if kind == "road":
            return [large_worlds.road(own)], large_worlds.CAMERA
        return large_worlds.warehouse(own), large_worlds.LASER

    fit(*logs(30), QUICK, jobs=1)
    runs, layout = logs(size)
    if has_stray_pose:
        runs[0].states[9, :2] += 5000
    began = time.perf_counter()
    fit(runs, layout, QUICK, jobs=1).save(path)
    return time.perf_counter() - began, peak_megabytes()


def _memory_of_a_run(path: Path, run: Run) -> float:
    model = Model.load(path)
    step_times(run, stepper(model))
    model.occupancy()
    return peak_megabytes()


def _show_growth(what: str, small: tuple[float, float], large: tuple[float, float]) -> None:
    show(f"training time, {what}", large[0], small[0], "s")
    show(f"training memory, {what}", large[1], small[1], "MB")


def warehouse(_data: Path, folder: Path) -> None:
    paths = {side: folder / f"{side}.npz" for side in (30, 95, 300)}
    costs = {
        side: apart(_fit, "warehouse", side, path, side == 300) for side, path in paths.items()
    }
    _show_growth("18,000 scans against 1,900", costs[95], costs[300])
    (run,) = large_worlds.warehouse(30, seed=1, aisles=1)
    large, small = Model.load(paths[300]), Model.load(paths[30])
    there_and_back = np.resize(np.r_[: len(run), len(run) - 2 : 0 : -1], 10 * len(run))
    run = Run(
        run.states[there_and_back],
        run.observations[there_and_back],
        motion=run.motion[there_and_back],
    )
    times = _median_times(
        run, *(partial(stepper, each, initial=run.states[0]) for each in (large, small))
    )
    for model in (large, small):
        means = [each.mean for each in map(stepper(model, initial=run.states[0]), run)]
        if np.abs(means - run.states).max() > 0.3:
            raise RuntimeError("the filter lost the robot, so those were not tracking steps")
    show("tracking step, 300 m × 300 m against 30 m × 30 m", *times)
    megabytes = apart(_memory_of_a_run, paths[300], run)
    print(f"| running the large one, with a stray pose 7 km away | {megabytes:.0f} MB | | |")
    _show_size("the large one", large, folder)


def road(_data: Path, folder: Path) -> None:
    paths = {frames: folder / f"{frames}.npz" for frames in (1000, 5000, 50_000)}
    costs = {frames: apart(_fit, "road", frames, path) for frames, path in paths.items()}
    _show_growth("50,000 frames against 5,000", costs[5000], costs[50_000])
    large, small = Model.load(paths[50_000]), Model.load(paths[1000])
    run = large_worlds.road(400, seed=1)
    times = _median_times(run, *(partial(stepper, each) for each in (large, small)))
    kept = " against ".join(f"{len(each.training_states):,}" for each in (large, small))
    show(f"camera step, by the frames in the model: {kept}", *times)
    _show_size("the long road", large, folder)


PARTS = {each.__name__: each for each in (laser, command, camera, warehouse, road)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with a folder for each set")
    parser.add_argument("--parts", default=",".join(PARTS))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts.split(",")) - set(PARTS):
        parser.error(f"no part {unknown.pop()!r}; there are {', '.join(PARTS)}")
    cv2.setNumThreads(1)
    print("| measure | this | against | ratio |\n|---|---|---|---|")
    with one_blas_thread(), tempfile.TemporaryDirectory() as scratch:
        for name in arguments.parts.split(","):
            PARTS[name](arguments.data, Path(scratch))


if __name__ == "__main__":
    main()

"""The README's picture: a real laser's test log, from nothing, on the walls that training learned.

python -m benchmarks.readme_picture DATA
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import kbr_filter
from benchmarks.accuracy import runs_in
from benchmarks.datasets import CASES
from kbr_filter import Model, Run
from kbr_filter.base.arrays import Array
from kbr_filter.data.maps import FREE, OCCUPIED
from kbr_filter.evaluation.figures import COLOURS, INK

CASE, ESTIMATED, RECKONED = "intel", COLOURS[0], COLOURS[1]


def dead_reckoning(run: Run) -> Array:
    """The odometry's positions, started at the first true pose."""
    way = (run.motion[:, :2] - run.motion[0, :2]) @ [1, 1j]
    places = run.states[0, :2] @ [1, 1j] + way * np.exp(1j * (run.states[0, 2] - run.motion[0, 2]))
    return np.column_stack([places.real, places.imag])


def draw_map(axes: Axes, model: Model, run: Run, means: Array) -> None:
    cells, (left, bottom), resolution = model.occupancy()
    shades = np.select([cells == OCCUPIED, cells == FREE], [0.35, 1.0], 0.92)
    right, top = np.add((left, bottom), resolution * np.array(cells.shape[::-1]))
    axes.imshow(shades, "gray", vmin=0, vmax=1, origin="lower", extent=(left, right, bottom, top))
    axes.plot(*run.states[:, :2].T, color=INK, lw=2.6, label="truth")
    axes.plot(*means[:, :2].T, color=ESTIMATED, lw=1.3, label="estimate")
    low, high = model.training_states.min(axis=0) - 3, model.training_states.max(axis=0) + 3
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="x (m)", ylabel="y (m)")


def draw_errors(axes: Axes, run: Run, means: Array) -> None:
    for label, colour, places in (
        ("odometry alone", RECKONED, dead_reckoning(run)),
        ("estimate", ESTIMATED, means[:, :2]),
    ):
        errors = np.hypot(*(places - run.states[:, :2]).T)
        axes.plot((run.t - run.t[0])[1:] / 60, errors[1:], color=colour, lw=1.2, label=label)
    axes.set(yscale="log", xlabel="time (min)", ylabel="position error (m)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with a folder for each set")
    parser.add_argument("-o", "--output", default="docs/images/laser.png")
    arguments = parser.parse_args()
    model = kbr_filter.train(arguments.data / CASE / "train", **CASES[CASE][1])
    (run,) = runs_in(arguments.data / CASE / "test", model)
    (track,) = kbr_filter.evaluate(model, run, filters="kbr").tracks["kbr"]
    figure = Figure(figsize=(10.5, 5.2), constrained_layout=True)
    panels = figure.subplots(1, 2)
    draw_map(panels[0], model, run, track.means)
    draw_errors(panels[1], run, track.means)
    for axes in panels:
        axes.legend(ncol=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    figure.savefig(arguments.output, dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    main()

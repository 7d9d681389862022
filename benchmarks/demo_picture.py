"""The README's picture, from the folder of `kbr-filter demo --keep FOLDER`."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kbr_filter import api
from kbr_filter.cli.demo import FULL, TEST_ASIDE, TEST_SEED
from kbr_filter.evaluation.figures import COLOURS, COVERAGE, INK
from kbr_filter.evaluation.metrics import Evaluation
from kbr_filter.model.model import Model
from kbr_filter.simulation.robot import TICKS_PER_FRAME, Drive, drive

SHOWN_FRAMES = {"A": 20, "B": 110, "C": 200, "D": 290}
RECKONED = COLOURS[3]


def draw_map(axes: Axes, route: Drive, evaluation: Evaluation) -> None:
    [track] = evaluation.tracks["kbr"]
    axes.plot(*evaluation.training_states[:, :2].T, ".", color=COVERAGE, label="training")
    axes.plot(*route.dead_reckoning()[:, :2].T, color=RECKONED, lw=1.2, label="dead reckoning")
    axes.plot(*track.truth[:, :2].T, color=INK, lw=2.4, label="truth")
    axes.plot(*track.means[:, :2].T, color=COLOURS[4], lw=1.0, label="kbr")
    for name, frame in SHOWN_FRAMES.items():
        box = {"boxstyle": "circle,pad=0.2", "facecolor": "white"}
        axes.text(*track.truth[frame, :2], name, ha="center", va="center", bbox=box)
    axes.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
    axes.legend(ncol=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize=9)


def draw_errors(axes: Axes, route: Drive, evaluation: Evaluation) -> None:
    for (name, [track]), colour in zip(evaluation.tracks.items(), COLOURS, strict=False):
        errors = np.hypot(*(track.means - track.truth)[:, :2].T)
        # The EKF is drawn wide, because the UKF lies on top of it.
        width = 2.6 if name == "ekf" else 1.0
        axes.plot(track.t, errors, color=colour, lw=width, label=name, zorder=2 + (name == "kbr"))
    drift = np.hypot(*(route.dead_reckoning() - route.poses)[:, :2].T)
    axes.plot(route.t, drift, color=RECKONED, lw=1.2, label="dead reckoning")
    axes.set(yscale="log", ylim=(1e-3, 2), xlabel="time (s)", ylabel="position error (m)")
    axes.legend(ncol=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize=9)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("-o", "--output", default="docs/images/demo.png")
    arguments = parser.parse_args()
    evaluation = api.evaluate(Model.load(arguments.folder / "model.npz"), arguments.folder / "test")
    route, figure = (
        drive(FULL[1], TEST_SEED, aside=TEST_ASIDE),
        Figure(figsize=(11, 6.2), constrained_layout=True),
    )
    panels = figure.subplot_mosaic("ABCD\nMMEE\nMMEE")
    frames = dict(route.frames(dusk=True))
    for name, frame in SHOWN_FRAMES.items():
        panels[name].imshow(frames[frame * TICKS_PER_FRAME])
        panels[name].set(xticks=[], yticks=[], title=f"camera at {name}")
    draw_map(panels["M"], route, evaluation)
    draw_errors(panels["E"], route, evaluation)
    figure.savefig(arguments.output, dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    main()

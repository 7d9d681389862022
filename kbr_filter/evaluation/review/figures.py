"""The plots of drives that have no truth."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from kbr_filter.base.arrays import Array
from kbr_filter.data.maps import Occupancy
from kbr_filter.evaluation.figures import (
    COLOURS,
    COVERAGE,
    INK,
    LOST,
    WIDTH_INCHES,
    draw_walls,
    limits,
    panels_of,
    thinned,
)
from kbr_filter.evaluation.review.drive import Drive, differences
from kbr_filter.filters import status
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.sensors.revision import Change

BLUE, AMBER, GREEN, PINK, _ = COLOURS
RED = "#c1121f"
SHADES = {status.OK: BLUE, status.COASTING: AMBER, status.LOST: RED}
# A plan shows at least so many metres around the path, if it has a map.
SURROUNDINGS = 3.0


class Plan:
    """Draws on the part of the map that the drives are known to have passed."""

    def __init__(self, space: StateSpace, drives: Sequence[Drive], grid: Occupancy | None) -> None:
        self._space, self._drives, self._grid = space, drives, grid
        self._axes = space.position[:2]
        known = np.vstack([each.means[each.status != status.LOST] for each in drives])
        every = np.vstack([each.means for each in drives])
        self._points = (known if len(known) else every)[:, self._axes]

    def _blank(self, *more: Array) -> tuple[Figure, Axes]:
        low, high = limits(np.vstack([self._points, *more]))
        low, high = low - SURROUNDINGS * bool(self._grid), high + SURROUNDINGS * bool(self._grid)
        shape = (high - low)[1] / (high - low)[0]
        figure, (axes,) = panels_of(1, 1, float(np.clip(shape * WIDTH_INCHES, 2.5, 8.0)) + 0.6)
        if self._grid:
            draw_walls(axes, self._grid, (high - low).max() / 900)
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        axes.set(xlabel="x (m)", ylabel="y (m)")
        return figure, axes

    def _path(self, axes: Axes, states: list[Array], shown: list[Array], **style: object) -> None:
        """One line, with breaks. Thinning spares the ends of each stretch."""
        parts = []
        for own, is_shown in zip(states, shown, strict=True):
            is_kept = np.diff(np.r_[0, is_shown, 0]) != 0
            is_kept = is_kept[1:] | is_kept[:-1]
            is_kept[thinned(len(own))] = True
            parts += [np.where(is_shown[:, None], own[:, self._axes], np.nan)[is_kept]]
            parts += [np.full((1, 2), np.nan)]
        axes.plot(*np.vstack(parts).T, **style)  # type: ignore[arg-type]

    def _own_path(self, axes: Axes, words: Sequence[str], **style: object) -> None:
        shown = [np.isin(each.status, words) for each in self._drives]
        self._path(axes, [each.means for each in self._drives], shown, **style)

    def statuses(self, marks: dict[int, list[float]]) -> Figure:
        figure, axes = self._blank()
        self._own_path(axes, [status.OK, status.COASTING], color=BLUE, lw=1.6, label=status.OK)
        for word, marker in ((status.COASTING, "."), (status.LOST, "x")):
            style = {"color": SHADES[word], "marker": marker, "markersize": 4, "lw": 0}
            self._own_path(axes, [word], label=word, **style)
        _numbered(axes, marks)
        return _with_legend(figure, axes)

    def changes(self, change: Change, marks: dict[int, list[float]]) -> Figure:
        figure, axes = self._blank(np.reshape([*marks.values()], (-1, 2)))
        self._own_path(axes, [status.OK], color=BLUE, lw=0.7, label="path")
        for points, colour, name in ((change.came, GREEN, "came"), (change.went, LOST, "went")):
            spots = points[thinned(len(points) // 20)].T
            axes.plot(*spots, "o", color=colour, markersize=3, markeredgewidth=0, label=name)
        _numbered(axes, marks)
        return _with_legend(figure, axes)

    def novelty(self) -> Figure:
        figure, axes = self._blank()
        rows = np.vstack(
            [
                np.c_[each.means[:, self._axes], each.novelty][each.status != status.LOST]
                for each in self._drives
            ]
        )
        x, y, values = rows[np.argsort(rows[:, 2])][thinned(len(rows))].T
        dots = axes.scatter(x, y, 12, values, cmap="viridis_r", vmin=0, vmax=1, linewidths=0)
        figure.colorbar(dots, ax=axes, label="novelty", shrink=0.8)
        return figure

    def beside(self, marks: dict[int, list[float]]) -> Figure:
        figure, axes = self._blank()
        others = [each.others for each in self._drives]
        known = [np.isfinite(each[:, 0]) for each in others]
        apart = [
            differences(self._space, each.means, each.others)[2] & (each.status != status.LOST)
            for each in self._drives
        ]
        dots = {"marker": ".", "lw": 0, "markeredgewidth": 0}
        self._own_path(axes, [status.OK, status.COASTING], color=BLUE, lw=1.2, label="this filter")
        self._path(axes, others, known, color=INK, markersize=3, label="the other", **dots)
        self._path(axes, others, apart, color=PINK, markersize=8, label="where it differs", **dots)
        _numbered(axes, marks)
        return _with_legend(figure, axes)


def _numbered(axes: Axes, marks: dict[int, list[float]]) -> None:
    box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": INK, "lw": 0.6}
    for number, (x, y) in marks.items():
        axes.annotate(
            str(number),
            (x, y),
            (12, 12),
            textcoords="offset points",
            fontsize=9,
            bbox=box,
            arrowprops={"arrowstyle": "-", "color": INK, "lw": 0.6},
        )


def _with_legend(figure: Figure, axes: Axes) -> Figure:
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncol=3, frameon=False, markerscale=2)
    return figure


def history(space: StateSpace, drive: Drive, unit: str) -> Figure:
    """The expected error and the novelty, over the stretches that are not ok."""
    figure, panels = panels_of(2, 1, 3.2)
    variances = drive.covariances[:, space.error_axes, space.error_axes].sum(axis=1)
    series = {f"expected error{unit}": np.sqrt(variances), "novelty": drive.novelty}
    for axes, (name, values) in zip(panels, series.items(), strict=True):
        axes.plot(drive.t, values, color=BLUE, lw=0.9)
        for word in (status.COASTING, status.LOST):
            edges = drive.t[np.flatnonzero(np.diff(np.r_[0, drive.status[:-1] == word, 0]))]
            spans = np.c_[edges[::2], edges[1::2] - edges[::2]].tolist()
            height = axes.get_xaxis_transform()
            axes.broken_barh(spans, (0, 1), alpha=0.25, lw=0, color=SHADES[word], transform=height)
        axes.set_ylabel(name, fontsize=9)
        axes.grid(axis="y", color=COVERAGE, linewidth=0.6)
        axes.margins(x=0)
    panels[0].set_yscale("log")
    panels[0].yaxis.set_major_formatter("{x:g}")
    panels[0].yaxis.set_minor_formatter(NullFormatter())
    panels[1].set(xlabel="time (s)", ylim=(0, 2))
    return figure

"""The report's plots. They use no pyplot, and so need no display."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from kbr_filter.base.arrays import Array
from kbr_filter.data.maps import EVEN, FREE, Occupancy
from kbr_filter.evaluation.metrics import Errors, Track, errors_of
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.model.description import WEAK_SHARE
from kbr_filter.sensors.revision import Change

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9")
INK, COVERAGE, LOST = "#1c2430", "#d5dae1", "#d55e00"
MAP_COLOURS = ListedColormap(["#ffffff", "#eef3f8", "#566070"])
WIDTH_INCHES = 11.0
MOST_POINTS = 5000
TALLEST_INCHES = 60.0
# In standard deviations.
BAND = 1.96


def as_label(text: str) -> str:
    """Matplotlib reads what stands between dollar signs as mathematics."""
    return text.replace("$", r"\$")


def thinned(count: int) -> slice:
    return slice(None, None, count // MOST_POINTS + 1)


def panels_of(rows: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(WIDTH_INCHES, height), constrained_layout=True)
    panels = list(figure.subplots(rows, columns, sharex=True, sharey=rows == 1, squeeze=False).flat)
    for axes in panels:
        axes.spines["top"].set_visible(False)
        axes.spines["right"].set_visible(False)
        axes.tick_params(labelsize=9)
    return figure, panels


def limits(points: Array) -> tuple[Array, Array]:
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    margin = 0.08 * (high - low).max() or 1.0
    return low - margin, high + margin


def draw_walls(axes: Axes, grid: Occupancy, pixel: float) -> None:
    """Cells are merged to about a `pixel` in metres, so that thin walls do not drop out."""
    size = max(int(pixel / grid.resolution), 1)
    shades = (grid.cells >= FREE) + (grid.cells > EVEN).astype(np.uint8)
    for axis in (0, 1):
        shades = np.maximum.reduceat(shades, np.arange(0, shades.shape[axis], size), axis)
    (x, y), (height, width) = grid.origin, np.multiply(shades.shape, size * grid.resolution)
    extent = x, x + width, y, y + height
    axes.imshow(
        shades, MAP_COLOURS, vmin=0, vmax=2, origin="lower", extent=extent, interpolation="nearest"
    )


def trajectories(
    space: StateSpace, tracks: Mapping[str, Track], training: Array | None, grid: Occupancy | None
) -> Figure:
    """A map for each filter."""
    plane = space.position[:2]
    covered = np.empty((0, 2)) if training is None else training[:, plane]
    first = next(iter(tracks.values()))
    points = np.vstack([covered, first.truth[:, plane]])
    low, high = limits(points if np.isfinite(points).any() else first.means[:, plane])
    shape = np.clip((high - low)[1] / (high - low)[0], 0.3, 1.4)
    figure, panels = panels_of(1, len(tracks), min(shape * WIDTH_INCHES / len(tracks), 5.0) + 0.9)
    names = [as_label(space.names[index]) + " (m)" * space.has_position for index in plane]
    for axes, (name, track), colour in zip(panels, tracks.items(), cycle(COLOURS)):
        rows = thinned(len(track.t))
        means, lost = track.means[rows][:, plane], errors_of(space, track).lost[rows]
        spots = covered[thinned(len(covered) // 4)]
        if grid:
            draw_walls(axes, grid, (high - low).max() / 350)
        axes.plot(*spots.T, "o", color=COVERAGE, markersize=2 if grid else 5, markeredgewidth=0)
        axes.plot(*track.truth[rows][:, plane].T, color=INK, linewidth=1.5)
        axes.plot(*np.where(lost[:, None], np.nan, means).T, color=colour, linewidth=1.0)
        axes.plot(*means[lost].T, "x", color=LOST, markersize=3.5, markeredgewidth=0.7)
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel=names[0], aspect="equal")
        axes.set_title(as_label(name), color=colour, fontweight="bold")
    panels[0].set_ylabel(names[1])
    return figure


def coordinates(space: StateSpace, tracks: Mapping[str, Track], training: Array | None) -> Figure:
    """Each against time, with the first filter's 95% band. A quaternion's values have none."""
    figure, panels = panels_of(space.dim, 1, min(1.8 * space.dim, TALLEST_INCHES) + 0.8)
    first = next(iter(tracks.values()))
    rows = thinned(len(first.t))
    for index, axes in enumerate(panels):
        for (name, track), colour in reversed([*zip(tracks.items(), cycle(COLOURS))]):
            own = thinned(len(track.t))
            axes.plot(
                track.t[own], track.means[own, index], color=colour, lw=1, label=as_label(name)
            )
        if np.isfinite(first.truth).any():
            axes.plot(first.t[rows], first.truth[rows, index], color=INK, lw=1, label="truth")
        # A start from nothing has a band that would dwarf the rest.
        axes.set_ylim(_padded(*axes.get_ylim()))
        if index in space.scalars:
            at, means = space.scalars.index(index), first.means[rows, index]
            reach = BAND * np.sqrt(np.maximum(first.covariances[rows, at, at], 0.0))
            axes.fill_between(
                first.t[rows], means - reach, means + reach, color=COLOURS[0], alpha=0.2, lw=0
            )
        for end in () if training is None else (training[:, index].min(), training[:, index].max()):
            axes.axhline(end, color=COVERAGE, lw=1.5, linestyle="--", zorder=0)
        axes.set_ylabel(as_label(space.names[index]))
        axes.margins(x=0)
    panels[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncol=len(tracks) + 1, frameon=False)
    panels[-1].set_xlabel("time (s)")
    return figure


def _padded(low: float, high: float) -> tuple[float, float]:
    return low - (high - low) / 10, high + (high - low) / 10


def weak_places(
    space: StateSpace, places: Mapping[str, Any], training: Array | None, grid: Occupancy | None
) -> Figure:
    """Held-out results on a map; or, for a state with one axis, along it."""
    centres, errors = np.array(places["centres"]), np.array(places["errors"])
    is_weak, unit = np.array(places["lost"]) > WEAK_SHARE, " (m)" * space.has_position
    names = [as_label(name) + unit for name in places["axes"]]
    figure, (axes,) = panels_of(1, 1, 5.5 if len(names) > 1 else 2.8)
    points = np.column_stack([centres, errors])[:, :2]
    if len(names) > 1:
        low, high = limits(points)
        if grid:
            draw_walls(axes, grid, (high - low).max() / 500)
        if training is not None:
            shown = training[thinned(len(training) // 4)]
            columns = [space.names.index(name) for name in places["axes"]]
            axes.plot(*shown[:, columns].T, "o", color=COVERAGE, markersize=3, zorder=1)
        dots = axes.scatter(points[:, 0], points[:, 1], s=60, c=errors, cmap="viridis_r", zorder=2)
        figure.colorbar(dots, ax=axes, label="median error" + unit)
        axes.set(ylabel=names[1], aspect="equal")
    else:
        axes.plot(*points.T, "o", color=COLOURS[0])
        axes.set(ylabel="median error")
    axes.scatter(
        points[is_weak, 0],
        points[is_weak, 1],
        s=200,
        facecolors="none",
        edgecolors=LOST,
        lw=2,
        zorder=3,
    )
    axes.set_xlabel(names[0])
    return figure


def changed_places(names: Sequence[str], change: Change) -> Figure:
    """On a map; or, for a state with one axis, in rows along it."""
    figure, (axes,) = panels_of(1, 1, 7.5 if len(names) > 1 else 2.8)
    layers = {
        "not seen": (change.unseen, COVERAGE),
        "seen again": (change.stayed, INK),
        "went": (change.went, LOST),
        "came": (change.came, COLOURS[0]),
    }
    for row, (name, (points, colour)) in enumerate(layers.items()):
        x, y, *_ = np.c_[points, np.full(len(points), row)][thinned(len(points) // 20)].T
        axes.plot(x, y, "o", color=colour, markersize=2, markeredgewidth=0, label=name)
    axes.set_xlabel(as_label(names[0]))
    if len(names) > 1:
        axes.set(ylabel=as_label(names[1]), aspect="equal")
    else:
        axes.set_yticks([])
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncol=4, frameon=False, markerscale=5)
    return figure


def _error_range(errors: list[Errors]) -> tuple[float, float]:
    values = np.concatenate([each.position for each in errors])
    values = values[values > 0]
    if not len(values):
        return 1e-3, 1.0
    bounds = max(np.median(each.bound) for each in errors)
    return np.percentile(values, 2) / 2, 2 * max(values.max(), bounds)


def error_history(space: StateSpace, tracks: Mapping[str, Track], in_metres: bool) -> Figure:
    figure, panels = panels_of(len(tracks), 1, 1.5 * len(tracks) + 0.6)
    errors = [errors_of(space, track) for track in tracks.values()]
    low, high = _error_range(errors)
    for axes, (name, track), each, colour in zip(panels, tracks.items(), errors, cycle(COLOURS)):
        t = track.t - track.t[:1]
        axes.set(yscale="log", ylim=(low, high), ylabel="error" + " (m)" * in_metres)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.fill_between(t, low, np.maximum(each.bound, low), color=colour, alpha=0.2, lw=0)
        # The strip runs on to the next step, so that a single lost step shows.
        lost = each.lost | np.append(False, each.lost[:-1])[: len(t)]
        axes.fill_between(t, high * (low / high) ** 0.07, high, where=lost, color=LOST, lw=0)
        axes.plot(t, np.maximum(each.position, low), color=colour, linewidth=0.9)
        axes.set_title(as_label(name), color=colour, fontweight="bold", loc="left", fontsize=11)
        axes.grid(axis="y", color=COVERAGE, linewidth=0.6)
        axes.margins(x=0)
    panels[-1].set_xlabel("time (s)")
    return figure

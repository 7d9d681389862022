"""What the experiments share: their command line, tables with standard errors, and figures."""

import argparse
from collections import defaultdict
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kbr_filter.base.arrays import Array


def parse_arguments(
    name: str, description: str | None, argv: Sequence[str] | None
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(f"python -m experiments.{name}", description=description)
    parser.add_argument("--quick", action="store_true", help="a small version, of a few seconds")
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    default = Path("build", f"paper-{name}.png")
    parser.add_argument("--figure", type=Path, default=default, help="default: %(default)s")
    arguments = parser.parse_args(argv)
    if arguments.seed < 0:
        parser.error("--seed must be 0 or more")
    if arguments.figure.suffix.lower() not in (".png", ".pdf", ".svg"):
        parser.error("--figure must end in .png, .pdf or .svg")
    try:
        arguments.figure.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--figure: cannot create {arguments.figure.parent}: {error.strerror}")
    return arguments


def mean_squared_error(estimates: Array, truth: Array) -> float:
    """The mean, over rows, of the squared Euclidean or Frobenius distance."""
    return float(np.sum((estimates - truth) ** 2) / len(truth))


class Table:
    """Measurements by row and column, one per run."""

    def __init__(self, title: str, corner: str) -> None:
        self.title = title
        self._corner = corner
        self._values: dict[tuple[Hashable, Hashable], list[float]] = defaultdict(list)

    @property
    def rows(self) -> list:
        return list(dict.fromkeys(row for row, _ in self._values))

    @property
    def columns(self) -> list:
        return list(dict.fromkeys(column for _, column in self._values))

    def add(self, row: Hashable, column: Hashable, *values: float) -> None:
        self._values[row, column].extend(values)

    def summary(self, row: Hashable, column: Hashable) -> tuple[float, float]:
        """The mean over runs, and its standard error."""
        values = self._values[row, column]
        return float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(len(values)))

    def plot(self, axes: Axes, rows: Sequence[str]) -> None:
        """A line with error bars for each of `rows`, over the columns."""
        for row in rows:
            means, errors = np.transpose([self.summary(row, column) for column in self.columns])
            axes.errorbar(self.columns, means, errors, label=row, marker=".", capsize=2)
        axes.set_xscale("log")
        axes.minorticks_off()
        axes.set_xticks(self.columns, [str(column) for column in self.columns])

    def __str__(self) -> str:
        lines = [[self._corner, *map(str, self.columns)], ["---"] * (len(self.columns) + 1)]
        lines += [[str(row), *(self._cell(row, c) for c in self.columns)] for row in self.rows]
        return "\n".join([self.title, "", *(f"| {' | '.join(line)} |" for line in lines), ""])

    def _cell(self, row: Hashable, column: Hashable) -> str:
        mean, error = self.summary(row, column)
        # Two digits of the standard error.
        decimals = max(0, 1 - int(np.floor(np.log10(error)))) if error > 0 else 3
        return f"{mean:.{decimals}f} ± {error:.{decimals}f}"


def new_figure(panels: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(1.5 + 4.5 * panels, 4), dpi=80, constrained_layout=True)
    return figure, list(figure.subplots(1, panels, squeeze=False)[0])


def publish(tables: Sequence[Table], figure: Figure, path: Path) -> None:
    print(*tables, sep="\n")
    figure.savefig(path)
    print(f"Figure: {path}")

"""Section 5.2: KBR and the conditional mean against rejection ABC, error against CPU time."""

import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from scipy.spatial.distance import cdist

from experiments.gaussian_model import GaussianModel, figure_one_delta
from experiments.results import Table, mean_squared_error, new_figure, parse_arguments, publish
from kbr_filter import KbrWarning, KernelBayes
from kbr_filter.base.arrays import Array

QUERIES = 10
RANK = 100
# ABC's tolerance, as the number of simulations that it accepts.
ACCEPTED = (3, 10, 30, 100, 300, 1000, 3000)
ERROR, TIME = "MSE", "CPU ms"

# From a model, queries, a number of simulations and a seed, to estimates (variants, queries, dim).
Method = Callable[[GaussianModel, Array, int, int], Array]


def kernel_rule(
    model: GaussianModel, queries: Array, count: int, seed: int, figure_one: bool = False
) -> Array:
    delta = figure_one_delta(count) if figure_one else None
    bayes = KernelBayes.simulated(
        model.draw_prior, model.simulate, count, seed=seed, rank=RANK, delta=delta
    )
    return bayes.posterior(queries).mean()[None]


def conditional_mean(model: GaussianModel, queries: Array, count: int, seed: int) -> Array:
    bayes = KernelBayes.simulated(model.draw_prior, model.simulate, count, seed=seed, rank=RANK)
    return bayes.conditional(queries).mean()[None]


def rejection(
    model: GaussianModel, queries: Array, count: int, seed: int, vectorised: bool = False
) -> Array:
    """An estimate for each tolerance. All the queries share one set of simulations."""
    generator = np.random.default_rng(seed)
    if vectorised:
        x = model.draw_prior(generator, count)
        y = model.simulate(x, generator)
    else:
        x = np.array([model.draw_prior(generator) for _ in range(count)])
        y = np.array([model.simulate(point, generator) for point in x])
    sizes = [size for size in ACCEPTED if size < count]
    estimates = []
    for distances in cdist(queries, y, "sqeuclidean"):
        nearest = np.argpartition(distances, sizes[-1])[: sizes[-1]]
        accepted = x[nearest[np.argsort(distances[nearest])]]
        estimates.append([accepted[:size].mean(axis=0) for size in sizes])
    return np.swapaxes(estimates, 0, 1)


METHODS: dict[str, tuple[Method, tuple[int, ...]]] = {
    "KBR": (kernel_rule, (200, 1000, 5000)),
    "KBR, Figure 1's δ": (partial(kernel_rule, figure_one=True), (200, 1000, 5000)),
    "conditional mean": (conditional_mean, (200, 1000, 5000)),
    "ABC": (rejection, (1000, 10_000, 100_000)),
    "ABC, vectorised": (partial(rejection, vectorised=True), (10_000, 100_000, 1_000_000)),
}


def measure(
    method: Method, count: int, dim: int, runs: int, seed: int
) -> tuple[Array, list[float]]:
    """Each run's error, under the variant that is best on average, and its milliseconds."""
    errors, times = [], []
    for run in range(runs):
        generator = np.random.default_rng([seed, dim, run])
        model = GaussianModel(dim, generator)
        queries = model.draw_queries(generator, QUERIES)
        start = time.process_time()
        variants = method(model, queries, count, int(generator.integers(2**32)))
        times.append(1000 * (time.process_time() - start))
        errors.append([mean_squared_error(v, model.posterior_mean(queries)) for v in variants])
    return min(np.transpose(errors), key=np.mean), times


def compare(axes: Axes, dim: int, runs: int, sizes: int, seed: int) -> Table:
    table = Table(f"Dimension {dim}, {runs} runs of {QUERIES} observations", "method, simulations")
    for name, (method, counts) in METHODS.items():
        rows = [f"{name}, {count:,}" for count in counts[:sizes]]
        for row, count in zip(rows, counts, strict=False):
            errors, times = measure(method, count, dim, runs, seed)
            table.add(row, ERROR, *errors)
            table.add(row, TIME, *times)
        means, spreads = np.transpose([table.summary(row, ERROR) for row in rows])
        costs = [table.summary(row, TIME)[0] for row in rows]
        axes.errorbar(costs, means, spreads, label=name, marker=".", capsize=2)
    axes.set(title=f"dimension {dim}", xlabel=TIME, ylabel=ERROR, xscale="log", yscale="log")
    return table


def main(argv: Sequence[str] | None = None) -> list[Table]:
    arguments = parse_arguments("likelihood_free", __doc__, argv)
    dims, runs, sizes = ((2,), 3, 2) if arguments.quick else ((2, 6), 10, 3)
    figure, panels = new_figure(len(dims))
    with warnings.catch_warnings():
        # A query that gets the prior for an answer is scored like any other.
        warnings.simplefilter("ignore", KbrWarning)
        tables = [
            compare(axes, dim, runs, sizes, arguments.seed)
            for axes, dim in zip(panels, dims, strict=True)
        ]
    panels[0].legend(fontsize="small")
    publish(tables, figure, arguments.figure)
    return tables


if __name__ == "__main__":
    main()

"""Section 5.1: posterior means by KBR and by density estimation with importance weights."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist, pdist
from scipy.special import softmax

from experiments.gaussian_model import GaussianModel, figure_one_delta
from experiments.results import Table, mean_squared_error, new_figure, parse_arguments, publish
from kbr_filter import KbrWarning, KernelBayes
from kbr_filter.base.arrays import Array

SAMPLES = 200
QUERIES = 1000
# The paper's 2, 4, ..., 20, and finer ones, which the baseline needs in few dimensions.
KDE_BANDWIDTHS = (0.5, 0.75, 1, 1.5, 3, 5, 7, *range(2, 21, 2))


def kde_posterior_mean(x: Array, y: Array, prior: Array, queries: Array, bandwidth: float) -> Array:
    """Draws of the prior, weighted by a kernel estimate of p(y | x)."""
    neighbours = softmax(-cdist(prior, x, "sqeuclidean") / (2 * bandwidth**2), axis=1)
    closeness = softmax(-cdist(queries, y, "sqeuclidean") / (2 * bandwidth**2), axis=1)
    likelihood = closeness @ neighbours.T + np.finfo(float).tiny
    return likelihood @ prior / likelihood.sum(axis=1, keepdims=True)


def least_squares_bandwidth(points: Array) -> float:
    """The bandwidth of least ∫p̂² - 2 E[p̂], with the second term left one out."""
    count, dim = points.shape
    squares = pdist(points, "sqeuclidean")

    def pair_sum(variance: float) -> float:
        return 2 * np.exp(-squares / (2 * variance)).sum() * (2 * np.pi * variance) ** (-dim / 2)

    def risk(bandwidth: float) -> float:
        diagonal = count * (4 * np.pi * bandwidth**2) ** (-dim / 2)
        square = (diagonal + pair_sum(2 * bandwidth**2)) / count**2
        return square - 2 * pair_sum(bandwidth**2) / (count * (count - 1))

    return min(KDE_BANDWIDTHS, key=risk)


def kernel_methods(x: Array, y: Array, prior: Array) -> dict[str, KernelBayes]:
    return {
        "KBR, median": KernelBayes(x, y, prior=prior),
        "KBR, 10-fold": KernelBayes.cross_validated(x, y, prior=prior),
        "KBR, median, Figure 1's δ": KernelBayes(x, y, prior=prior, delta=figure_one_delta(len(x))),
        "weighted rule, median": KernelBayes(x, y, prior=prior, rule="weighted"),
    }


def measure(table: Table, dim: int, runs: int, samples: int, seed: int) -> None:
    kde_errors = []
    for run in range(runs):
        generator = np.random.default_rng([seed, dim, run])
        model = GaussianModel(dim, generator)
        x = model.draw_marginal(generator, samples)
        y = model.simulate(x, generator)
        prior, queries = (
            model.draw_prior(generator, samples),
            model.draw_queries(generator, QUERIES),
        )
        truth = model.posterior_mean(queries)
        for name, method in kernel_methods(x, y, prior).items():
            table.add(name, dim, mean_squared_error(method.posterior(queries).mean(), truth))
        errors = {
            bandwidth: mean_squared_error(
                kde_posterior_mean(x, y, prior, queries, bandwidth), truth
            )
            for bandwidth in KDE_BANDWIDTHS
        }
        kde_errors.append(list(errors.values()))
        table.add(
            "KDE + IW, least squares", dim, errors[least_squares_bandwidth(np.hstack([x, y]))]
        )
        table.add("prior mean", dim, mean_squared_error(np.zeros_like(truth), truth))
    table.add("KDE + IW, best bandwidth", dim, *min(np.transpose(kde_errors), key=np.mean))


def main(argv: Sequence[str] | None = None) -> list[Table]:
    arguments = parse_arguments("posterior", __doc__, argv)
    dims, runs, samples = (
        ((2, 8), 2, 80) if arguments.quick else ((2, 4, 8, 16, 32, 64), 30, SAMPLES)
    )
    table = Table(f"MSE of the posterior mean, {runs} runs", "dimension")
    with warnings.catch_warnings():
        # A query that gets the prior for an answer is scored like any other.
        warnings.simplefilter("ignore", KbrWarning)
        for dim in dims:
            measure(table, dim, runs, samples, arguments.seed)
    figure, (axes,) = new_figure(1)
    table.plot(axes, table.rows)
    axes.set(xlabel="dimension", ylabel="MSE of the posterior mean", yscale="log")
    axes.legend(fontsize="small")
    publish([table], figure, arguments.figure)
    return [table]


if __name__ == "__main__":
    main()

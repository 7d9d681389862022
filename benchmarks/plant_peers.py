"""Two plain peers for a plant, which take their constants from blocks of the training runs alone.

Both get each run as its states and its inputs, which are the readings and the commands.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from kbr_filter import Run
from kbr_filter.base.arrays import Array

Log = tuple[Array, Array]
Estimator = Callable[[Array], Array]
Fit = Callable[[Sequence[Log]], Estimator]
FOLDS, CENTRES, MOST_ROWS = 4, 300, 5000


def _lagged(rows: Array, lags: int) -> Array:
    return np.hstack([rows[lags - 1 - back : len(rows) - back] for back in range(lags)])


def kalman_on_lags(lags: int, logs: Sequence[Log]) -> Estimator:
    """Its state is the last rows of the state and the inputs, under a fitted autoregression."""
    d, width = logs[0][0].shape[1], sum(each.shape[1] for each in logs[0])
    stacks = [_lagged(np.hstack(each), lags) for each in logs]
    before, after = (
        np.vstack([each[:-1] for each in stacks]),
        np.vstack([each[1:] for each in stacks]),
    )
    centre, prior = before.mean(axis=0), np.cov(before.T)
    move, noise = np.eye(len(centre), k=-width), np.zeros_like(prior)
    move[:width] = np.linalg.lstsq(before - centre, (after - centre)[:, :width], rcond=None)[0].T
    noise[:width, :width] = np.cov(((after - centre) - (before - centre) @ move.T)[:, :width].T)

    def estimates(inputs: Array) -> Iterator[Array]:
        mean, covariance, seen = 0 * centre, prior, slice(d, width)
        for values in inputs - centre[seen]:
            spread = covariance[seen, seen] + 1e-9 * np.eye(width - d)
            gain = np.linalg.solve(spread, covariance[seen]).T
            mean, covariance = (
                mean + gain @ (values - mean[seen]),
                covariance - gain @ covariance[seen],
            )
            yield (mean + centre)[:d]
            mean, covariance = move @ mean, move @ (covariance + covariance.T) / 2 @ move.T + noise

    return lambda inputs: np.array([*estimates(inputs)])


def _means(inputs: Array, count: int) -> Array:
    keeps = np.exp(-1 / np.array([2, 8, 32, 128, 512][:count]))
    start = inputs[0]
    return np.hstack(
        [inputs, *(lfilter([1 - k], [1, -k], inputs - start, 0) + start for k in keeps)]
    )


def history_regression(count: int, width: float, ridge: float, logs: Sequence[Log]) -> Estimator:
    """Kernel ridge regression of the state on exponential means of the inputs."""
    states, history = (
        np.vstack([x for x, _ in logs]),
        np.vstack([_means(v, count) for _, v in logs]),
    )
    rows = np.random.default_rng(0).permutation(len(states))[:MOST_ROWS]
    centres = history[rows[:CENTRES]]

    def basis(points: Array) -> Array:
        bumps = np.exp(-cdist(points, centres, "sqeuclidean") / (2 * width**2 * points.shape[1]))
        return np.hstack([bumps, points, np.ones((len(points), 1))])

    known = basis(history[rows])
    system = known.T @ known + ridge * len(rows) * np.eye(known.shape[1])
    weights = np.linalg.solve(system, known.T @ states[rows])
    return lambda inputs: basis(_means(inputs, count)) @ weights


PEERS: dict[str, list[Fit]] = {
    "Kalman on lags": [partial(kalman_on_lags, lags) for lags in (1, 2, 4, 8)],
    "history regression": [
        partial(history_regression, *each) for each in product(range(6), (0.7, 2.0), (1e-6, 1e-4))
    ],
}


def _squares(estimator: Estimator, logs: Sequence[Log]) -> Array:
    return np.concatenate([np.sum((estimator(v) - x) ** 2, axis=1) for x, v in logs])


def peer_rmse(name: str, training: Sequence[Run], test: Sequence[Run]) -> float:
    """The runs must be whole: with no state or input missing."""
    inputs = np.vstack([run.observations for run in training])
    level = np.vstack([run.states for run in training]).mean(axis=0)

    def logs(runs: Sequence[Run]) -> list[Log]:
        return [
            (run.states - level, (run.observations - inputs.mean(0)) / inputs.std(0))
            for run in runs
        ]

    blocks = [
        block
        for x, v in logs(training)
        for block in zip(*(np.array_split(each, FOLDS + 1) for each in (x, v)), strict=True)
    ]

    def loss(fit: Fit) -> float:
        rest = (
            [each for at, each in enumerate(blocks) if at % FOLDS != fold] for fold in range(FOLDS)
        )
        return sum(_squares(fit(own), blocks[fold::FOLDS]).sum() for fold, own in enumerate(rest))

    best = min(PEERS[name], key=loss)
    return float(np.sqrt(_squares(best(logs(training)), logs(test)).mean()))

"""What a sensor's kernel tells a filter.

In the shapes below, `dim` counts a state's values and `d` its tangent coordinates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from kbr_filter.base.arrays import Array

# What each kernel's `read` gave for one observation, in the kernels' order.
Readings = tuple[Any, ...]


def latest(readings: Readings, previous: Readings) -> Readings:
    """Each kernel's newest reading."""
    return tuple([previous[at] if new is None else new for at, new in enumerate(readings)])


class Comparison(NamedTuple):
    """An observation against n training samples, whose kernel values are exp(−`squares` / 2).

    `novelty(some, weights, surprise)` judges it by a posterior on `some` of them, where the
    surprise is −2 log of the prior's mean value. `gram(some)` is the same kernel between those.
    If it is a Gaussian one, `offsets` (channels, n) are the scaled distances along each channel.
    `steps` (n, d) lead from the samples' states to the robot's, if the reading shows that.
    """

    squares: Array
    novelty: Callable[[Array, Array, float], float]
    gram: Callable[[Array], Array]
    offsets: Array | None = None
    steps: Array | None = None


class Scores(NamedTuple):
    """An observation against n states. `novelty` is at least 0, and grows with the mismatch.

    In a map, it also says at which of them it fits well enough to be `accepted`.
    """

    log_likelihood: Array
    novelty: Array
    accepted: Any = True


class Evidence(NamedTuple):
    """An observation against h Gaussians, with its likelihood as a Gaussian factor near each.

    For a step δ from the mean that factor is exp(gᵀδ − δᵀJδ / 2), with `gradient` g (h, d) and
    `information` J (h, d, d). Both are zero where the observation was not `accepted`.
    """

    log_likelihood: Array
    novelty: Array
    accepted: Array
    gradient: Array
    information: Array


class Pinpoint(NamedTuple):
    """A `state` that one reading gives far more exactly than `Scores` can, and its `novelty`."""

    state: Array
    covariance: Array
    novelty: float


class Moves(NamedTuple):
    """A motion reading: how well each of the `turns` (rows) and `speeds` (columns) explains it.

    Speeds are evenly spaced multiples of a stride, and change by about `agility` from one reading
    to the next. `noise` (d,) is the standard deviation of what they leave out.
    """

    speeds: Array
    turns: Array
    log_likelihood: Array
    agility: float
    noise: Array


class Expectation(NamedTuple):
    """What a sensor's errors will be, where held-out steps flatter it.

    The least `tolerance`; the `gain` on the covariance after one pass, unless those steps
    show it; variances (d,) that `blur`
    the belief; and standard deviations (d,) at a novelty of 1, for it and for a baseline.
    """

    tolerance: float
    gain: float | None
    blur: Array
    unsure: Array
    baseline_unsure: Array

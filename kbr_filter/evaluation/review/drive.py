"""A log's estimates as they stream by, and what is kept of them."""

from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.evaluation.metrics import Track
from kbr_filter.evaluation.review.changes import KeyScans
from kbr_filter.evaluation.review.topics import Localiser, localiser_in, pace_of, paces_in
from kbr_filter.filters.filter import Estimate, Filter
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.logs.formats import is_bag
from kbr_filter.logs.truth.series import Times
from kbr_filter.model.model import Model
from kbr_filter.sensors.alignment.ticks import SECOND, Tick

Result = tuple[Tick, Estimate]
# So many steps' observations are held at a time.
BATCH = 256
# Two poses differ from so many metres or radians on.
APART, TURNED = 0.3, 0.15


class Drive(NamedTuple):
    """A row for each step. `t` counts the seconds that have passed, across jumps of the clock.

    The `others` are the states of the localiser that the bag calls `other`, or NaN. Where they
    differ, `leads` say how much better the scans fit the filter's, in log likelihood.
    """

    name: str
    topics: dict[str, dict[str, Any]]
    other: str
    t: Array
    stamps_ns: Array
    means: Array
    covariances: Array
    status: Array
    reasons: Array
    novelty: Array
    others: Array
    leads: Array

    @property
    def track(self) -> Track:
        unknown = np.full_like(self.means, np.nan)
        return Track(self.name, self.t, unknown, self.means, self.covariances, self.status.tolist())


def differences(space: StateSpace, means: Array, others: Array) -> tuple[Array, Array, Array]:
    """The distances and the angles, NaN where the other is unknown; and whether they differ."""
    steps, known = np.full((len(means), space.tangent_dim), np.nan), np.isfinite(others).all(axis=1)
    steps[known] = space.minus(others[known], means[known])
    metres, turns = (
        np.linalg.norm(steps[:, each], axis=1) for each in (space.error_axes, space.turning_axes)
    )
    return metres, turns, (metres > APART) | (turns > TURNED)


class Witness:
    """Lets a log's estimates through, and then has their `drive`."""

    def __init__(
        self, model: Model, log: Path, running: Filter, scans: KeyScans, compared: str | None
    ) -> None:
        self._log, self._running, self._scans = log, running, scans
        self._batches: list[tuple[Array, ...]] = []
        self._topics: dict[str, dict[str, Any]] = {}
        self._other: Localiser | None = None
        if is_bag(log):
            with Bag(log) as bag:
                self._other, self._topics = localiser_in(bag, model.layout, compared), paces_in(bag)
        elif compared:
            raise KbrError(f"{log}: --compare names a bag's poses, and this is a table")

    def watching(self, results: Iterable[Result]) -> Iterator[Result]:
        stream = iter(results)
        while batch := list(islice(stream, BATCH)):
            self._keep(*zip(*batch, strict=True))
            yield from batch

    def _keep(self, ticks: tuple[Tick, ...], estimates: tuple[Estimate, ...]) -> None:
        stamps, receives, restarts = np.array(
            [(each.stamp_ns, each.receive_ns, each.restart) for each in ticks], np.int64
        ).T
        means, covariances, status, novelty = zip(*estimates, strict=True)
        states, leads = np.array(means), np.full(len(ticks), np.nan)
        others = np.full_like(states, np.nan)
        if self._other:
            others = self._other.at(Times(stamps, receives, ticks[0].stamped))
            for row in np.flatnonzero(differences(self._running.space, states, others)[2]):
                pair = np.array([states[row], others[row]])
                leads[row] = np.subtract(*self._running.map_fit(ticks[row].step.observation, pair))
        self._scans.add(ticks, estimates)
        words = np.array([status, [each.reason for each in estimates]], object)
        self._batches.append(
            (
                restarts,
                stamps,
                states,
                np.array(covariances),
                *words,
                np.array(novelty),
                others,
                leads,
            )
        )

    def drive(self) -> Drive:
        if not self._batches:
            raise KbrError(f"{self._log}: has no steps")
        restarts, stamps, *columns = map(np.concatenate, zip(*self._batches, strict=True))
        passed = np.cumsum(np.maximum(np.diff(stamps, prepend=stamps[0]), 0) * (1 - restarts))
        topics = self._topics or {"rows": pace_of(passed, 0, passed[-1])}
        other = self._other.spec if self._other else ""
        return Drive(str(self._log), topics, other, passed / SECOND, stamps, *columns)

"""The sparse transfer matrix: a kernel between successors and samples, over their density."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.base.arrays import Array
from kbr_filter.filters.beliefs.sample_loops import thin_rows
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.training.pairs.corpus import Samples

TARGETS = 10
# Neighbours come from all samples and from ever sparser subsets. The nearest alone would all lie
# on the same pass along the route, and the belief could never change to another pass.
NEIGHBOURS, THINNING, LEVELS = 12, 6, 3
BATCH = 50_000
SparseRows = tuple[Array, Array]
Levels = list[tuple[Array, cKDTree]]
# On each level, the distances and the rows.
Neighbours = list[tuple[Array, Array]]


def _nearest(levels: Levels, points: Array) -> Neighbours:
    found = []
    for rows, tree in levels:
        distances, places = tree.query(points, [*range(1, min(NEIGHBOURS, len(rows)) + 1)])
        found.append((distances, rows[places]))
    return found


def _nearest_to_successors(
    levels: Levels, successors: list[Array], of_samples: Callable[[int], Neighbours], batch: int
) -> Neighbours:
    """In an evenly timed log a successor is the next sample, whose neighbours are known."""
    gaps, same = levels[0][1].query(successors[batch], distance_upper_bound=1e-9)
    is_new = np.isinf(gaps) | (same // BATCH != batch)
    if is_new.mean() > 0.5:
        return _nearest(levels, successors[batch])
    places = np.where(is_new, 0, same % BATCH)
    found = [(distances[places], rows[places]) for distances, rows in of_samples(batch)]
    new = _nearest(levels, successors[batch][is_new])
    for (distances, rows), own in zip(found, new, strict=True):
        distances[is_new], rows[is_new] = own
    return found


class Transfers:
    """Of any width, among samples whose velocity counts as the way it leads in `lead` seconds."""

    def __init__(self, space: StateSpace, samples: Samples, scales: Array, lead: float) -> None:
        def embedded(states: Array, velocities: Array) -> Array:
            points = space.embed(states, scales)
            return np.hstack([points, velocities * (lead / scales)]) if lead else points

        points = embedded(samples.states, samples.velocities)
        self._tails = min((points.shape[1] + 3) / 2, 4)
        shuffled = np.random.default_rng(0).permutation(len(points)).astype(np.int32)
        subsets = [np.sort(shuffled[:: THINNING**level]) for level in range(LEVELS)]
        levels = [
            (rows, cKDTree(points[rows], balanced_tree=False))
            for level, rows in enumerate(subsets)
            if level == 0 or len(rows) >= NEIGHBOURS
        ]
        cuts = range(BATCH, len(points), BATCH)
        self._phases = np.split(np.random.default_rng(0).random(len(points)), cuts)
        # Finding the neighbours takes most of the time, and a fold's are one batch.
        batches = np.split(points, cuts)
        self._near_samples = lru_cache(1)(lambda batch: _nearest(levels, batches[batch]))
        successors = np.split(embedded(samples.successors, samples.next_velocities), cuts)
        self._near_successors = lru_cache(1)(
            partial(_nearest_to_successors, levels, successors, self._near_samples)
        )

    def matrix(self, width: float) -> SparseRows:
        """For each sample, the samples that follow it and their probabilities."""
        near = map(self._near_samples, range(len(self._phases)))
        density = np.concatenate([self._masses(each, width).sum(axis=1) for each in near])
        parts = []
        for batch, phases in enumerate(self._phases):
            found = self._near_successors(batch)
            targets = np.hstack([rows for _, rows in found])
            masses = self._masses(found, width) / density[targets]
            parts.append(thin_rows(targets, masses / masses.sum(axis=1)[:, None], TARGETS, phases))
        return np.vstack([part[0] for part in parts]), np.vstack([part[1] for part in parts])

    def _masses(self, found: Neighbours, width: float) -> Array:
        """The neighbours' kernel values, times the samples that they stand for."""
        masses, covered = [], np.full(1, -1.0)
        for level, (distances, _) in enumerate(found):
            kernel = (1 + (distances / width) ** 2) ** -self._tails + 1e-200
            masses.append(kernel * THINNING**level * (distances > covered))
            covered = distances[:, -1:]
        return np.hstack(masses)

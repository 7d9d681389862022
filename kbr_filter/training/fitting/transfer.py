"""The sparse transfer matrix: a kernel between successors and samples, over their density."""

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.arrays import Array
from kbr_filter.filters.beliefs.sample_loops import thin_rows
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.training.pairs.corpus import Samples

TARGETS = 10
# Neighbours come from all samples and from ever sparser subsets. The nearest alone would all lie
# on the same pass along the route, and the belief could never change to another pass.
NEIGHBOURS, THINNING, LEVELS = 12, 6, 3
BATCH = 50_000
SparseRows = tuple[Array, Array]


class _Neighbourhoods:
    def __init__(self, points: Array) -> None:
        shuffled = np.random.default_rng(0).permutation(len(points))
        subsets = [np.sort(shuffled[:: THINNING**level]) for level in range(LEVELS)]
        self._levels = [
            (rows, cKDTree(points[rows], balanced_tree=False))
            for level, rows in enumerate(subsets)
            if level == 0 or len(rows) >= NEIGHBOURS
        ]

    def masses(self, queries: Array, width: float) -> tuple[Array, Array]:
        """Rows near each query, and their kernel values times the samples that they stand for."""
        targets, masses, covered = [], [], np.full((len(queries), 1), -1.0)
        for level, (rows, tree) in enumerate(self._levels):
            distances, found = tree.query(queries, list(range(1, min(NEIGHBOURS, len(rows)) + 1)))
            tails = (queries.shape[1] + 3) / 2
            kernel = (1 + (distances / width) ** 2) ** -min(tails, 4) + 1e-200
            targets.append(rows[found])
            masses.append(kernel * THINNING**level * (distances > covered))
            covered = distances[:, -1:]
        return np.hstack(targets), np.hstack(masses)


def transfer_matrix(points: Array, successors: Array, width: float) -> SparseRows:
    """For each sample, the samples that follow it and their probabilities."""
    near = _Neighbourhoods(points)
    batches = [slice(start, start + BATCH) for start in range(0, len(points), BATCH)]
    density = np.concatenate([near.masses(points[rows], width)[1].sum(axis=1) for rows in batches])
    phases, parts = np.random.default_rng(0).random(len(points)), []
    for rows in batches:
        targets, masses = near.masses(successors[rows], width)
        masses /= density[targets]
        parts.append(
            thin_rows(targets, masses / masses.sum(axis=1)[:, None], TARGETS, phases[rows])
        )
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def transfer_of(
    space: StateSpace, samples: Samples, scales: Array, lead: float, width: float
) -> SparseRows:
    """A sample's velocity counts as the way that it leads in `lead` seconds."""

    def embedded(states: Array, velocities: Array) -> Array:
        points = space.embed(states, scales)
        return np.hstack([points, velocities * (lead / scales)]) if lead else points

    points = embedded(samples.states, samples.velocities)
    return transfer_matrix(points, embedded(samples.successors, samples.next_velocities), width)

"""The poses that best suit the links between scans, and a prior on each."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial.transform import Rotation

from kbr_filter.arrays import Array
from kbr_filter.sensors.cloud.chain import Link
from kbr_filter.sensors.poses import SPATIAL, compose, pose_space

SPACE = pose_space(SPATIAL)
# The first steps trust every link. Later ones halve a term's weight at so many squared errors.
PLAIN_STEPS, STEPS, TOLERATED = 2, 6, 25.0


def _blocks(blocks: Array, columns: Array, count: int) -> sparse.csr_matrix:
    """A row of 6 by 6 blocks for each of them, with that one in its column."""
    shape = 6 * len(blocks), 6 * count
    return sparse.bsr_matrix((blocks, columns, np.arange(len(blocks) + 1)), shape).tocsr()


def solved(poses: Array, links: Sequence[Link], priors: Array, precisions: Array) -> Array:
    """From `poses` (n, 7) on. The `priors` have `precisions` (n, 6) along the fixed axes."""
    if not links:
        return priors
    starts, ends, moves, informations = map(np.array, zip(*links, strict=True))
    count, same = len(poses), np.tile(np.eye(6), (len(links), 1, 1))
    for step in range(STEPS):
        wanted, turns, by_start = compose(poses[starts], moves), 0 * same, same.copy()
        misses, pulls = SPACE.minus(wanted, poses[ends]), SPACE.minus(priors, poses)
        turns[:, :3, :3] = turns[:, 3:, 3:] = Rotation.from_quat(wanted[:, 3:]).as_matrix()
        weights, own = turns @ informations @ turns.transpose(0, 2, 1), precisions
        if step >= PLAIN_STEPS:
            squares = np.einsum("ni,nij,nj->n", misses, weights, misses)
            weights = weights / (1 + squares / TOLERATED)[:, None, None]
            own = own / (1 + (own * pulls**2).sum(axis=1, keepdims=True) / TOLERATED)
        by_start[:, :3, 3:] = np.cross((wanted - poses[starts])[:, None, :3], np.eye(3))
        slopes = _blocks(same, ends, count) - _blocks(by_start, starts, count)
        weighted = slopes.T @ _blocks(weights, np.arange(len(links)), len(links))
        system = (weighted @ slopes + sparse.diags(own.ravel())).tocsc()
        found = spsolve(system, weighted @ misses.ravel() + (own * pulls).ravel())
        poses = SPACE.plus(poses, found.reshape(-1, 6))
    return poses

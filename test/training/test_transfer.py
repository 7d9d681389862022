import numpy as np
import pytest

from kbr_filter.inference.spaces import StateSpace
from kbr_filter.training.fitting import transfer
from kbr_filter.training.pairs.corpus import Samples


@pytest.mark.parametrize("batch", [1000, 150])
@pytest.mark.parametrize("seed", range(3))
def test_successors_that_are_samples_get_the_neighbours_of_a_search(monkeypatch, batch, seed):
    monkeypatch.setattr(transfer, "BATCH", batch)
    random = np.random.default_rng(seed)
    speeds = random.normal(size=(401, 2))
    path = speeds.cumsum(axis=0)
    is_even = random.random((400, 1)) < 0.8

    def matrix(shift):
        successors = path[1:] + np.where(is_even, shift, 0.3)
        unused = np.zeros(400)
        samples = Samples(
            unused, unused, path[:-1], speeds[:-1], unused, successors, speeds[1:], unused
        )
        return transfer.Transfers(StateSpace(("x", "y")), samples, np.ones(2), 0.5).matrix(1.0)

    (targets, shares), (sought_targets, sought_shares) = matrix(0.0), matrix(1e-8)
    np.testing.assert_array_equal(targets, sought_targets)
    np.testing.assert_allclose(shares, sought_shares, atol=1e-5)

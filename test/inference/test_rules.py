import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kbr_filter.inference import rules


def problem(seed):
    generator = np.random.default_rng(seed)
    factor = generator.normal(size=(20, 6)) / 3
    return generator.normal(0.05, 0.05, 20), factor, generator.normal(size=(6, 3))


@pytest.mark.parametrize(
    ("dense", "low_rank"),
    [
        (rules.paper_rule, rules.low_rank_paper_rule),
        (rules.weighted_rule, rules.low_rank_weighted_rule),
    ],
)
@given(seed=st.integers(0, 2**31), delta=st.floats(1e-5, 1))
def test_low_rank_rules_equal_the_dense_ones(dense, low_rank, seed, delta):
    prior, factor, features = problem(seed)
    expected = dense(prior, factor @ factor.T, factor @ features, delta)
    np.testing.assert_allclose(low_rank(prior, factor, features, delta), expected, atol=1e-8)
    one = low_rank(prior, factor, features[:, 0], delta)
    np.testing.assert_allclose(one, expected[:, 0], atol=1e-8)


def test_weighted_rule_is_a_weighted_ridge_regression():
    prior, factor, features = problem(0)
    clipped, gram = np.diag(np.maximum(prior, 0)), factor @ factor.T
    expected = clipped @ np.linalg.solve(gram @ clipped + 0.01 * np.eye(20), factor @ features)
    np.testing.assert_allclose(rules.weighted_rule(prior, gram, factor @ features, 0.01), expected)


def test_singular_systems_are_still_solved():
    ones = np.ones((2, 2))
    np.testing.assert_allclose(rules.solve_ridge(ones, 1e-300, np.ones(2)), [0.5, 0.5])
    posterior = rules.paper_rule(np.full(2, 0.5), ones, np.ones(2), 1e-300)
    np.testing.assert_allclose(posterior, [0.5, 0.5])


@pytest.mark.parametrize(
    "weights", [[0, 0], [1, -1], [1, -2], [1, -0.999], [np.nan, 1], [np.inf, 1]]
)
def test_vanished_weights_are_not_normalised(weights):
    assert rules.normalised(np.array(weights, dtype=float)) is None

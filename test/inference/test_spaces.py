import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kbr_filter import KbrError
from kbr_filter.inference.spaces import StateSpace

SPACES = st.sampled_from(
    [
        StateSpace(("a", "b")),
        StateSpace(("yaw", "x", "y"), ("yaw",)),
        StateSpace(("qw", "qx", "qy", "qz", "x", "y", "z")),
        StateSpace(("j", "qx", "qy", "qz", "qw"), ("j",)),
    ]
)


@given(SPACES, st.integers(0, 999))
def test_minus_undoes_plus(space, seed):
    generator = np.random.default_rng(seed)
    states = space.normalise(generator.normal(0, 3, (5, space.dim)))
    steps = generator.uniform(-1, 1, (5, space.tangent_dim))
    assert space.minus(space.plus(states, steps), states) == pytest.approx(steps)


@given(SPACES, st.integers(0, 999))
def test_covariance_is_positive_under_signed_weights(space, seed):
    generator = np.random.default_rng(seed)
    weights = generator.normal(size=8)
    weights += (1 - weights.sum()) / 8
    states = space.normalise(generator.normal(size=(8, space.dim)))
    assert np.linalg.eigvalsh(space.moments(states, weights)[1]).min() > -1e-9


@given(SPACES, st.integers(0, 999))
def test_embedding_keeps_small_distances(space, seed):
    generator = np.random.default_rng(seed)
    state = space.normalise(generator.normal(size=space.dim))
    step, scales = generator.normal(0, 1e-5, space.tangent_dim), np.full(space.tangent_dim, 2.0)
    moved = space.embed(space.plus(state, step), scales) - space.embed(state, scales)
    assert np.linalg.norm(moved) == pytest.approx(np.linalg.norm(step) / 2, rel=1e-3)


def test_means_cross_pi_and_ignore_a_quaternions_sign():
    mean, covariance = StateSpace(("a",), ("a",)).moments(
        np.array([[3.1], [-3.1]]), np.full(2, 0.5)
    )
    assert abs(mean[0]) == pytest.approx(np.pi)
    assert covariance[0, 0] == pytest.approx((np.pi - 3.1) ** 2)
    turn = np.array([0.5, 0.5, 0.5, 0.5])
    mean, covariance = StateSpace(("qx", "qy", "qz", "qw")).moments(
        np.array([turn, -turn]), np.full(2, 0.5)
    )
    assert mean == pytest.approx(turn)
    assert covariance == pytest.approx(0)


@pytest.mark.parametrize(
    ("names", "angles", "message"),
    [((), (), "1 to 64"), (("x", "x"), (), "twice"), (("x",), ("yaw",), "'yaw' is not")],
)
def test_bad_names_are_refused(names, angles, message):
    with pytest.raises(KbrError, match=message):
        StateSpace(names, angles)

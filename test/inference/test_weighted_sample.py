import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from kbr_filter import GaussianKernel, KbrError, TraceKernel, WeightedSample

seeds = st.integers(0, 2**31)


def signed_weights(generator, count):
    weights = generator.normal(size=count)
    return weights - weights.mean() + 2 / count


def test_moments_equal_numpys():
    generator = np.random.default_rng(0)
    points, weights = generator.normal(size=(30, 3)), generator.random(30)
    sample = WeightedSample(points, weights)
    np.testing.assert_allclose(sample.mean(), np.average(points, axis=0, weights=weights))
    np.testing.assert_allclose(sample.covariance(), np.cov(points.T, aweights=weights, bias=True))
    second = sample.covariance() + np.outer(sample.mean(), sample.mean())
    np.testing.assert_allclose(sample.expect(lambda x: np.outer(x, x)), second)


@given(seeds)
def test_covariance_is_positive_semi_definite_under_negative_weights(seed):
    generator = np.random.default_rng(seed)
    covariance = WeightedSample(
        generator.normal(size=(8, 3)), signed_weights(generator, 8)
    ).covariance()
    np.testing.assert_allclose(covariance, covariance.T)
    assert np.linalg.eigvalsh(covariance)[0] > -1e-12


def test_angles_average_across_the_wrap():
    sample = WeightedSample([np.pi - 0.1, 0.1 - np.pi], kernel=GaussianKernel(1.0, angles=(0,)))
    assert abs(sample.mean()) == pytest.approx(np.pi)
    assert abs(sample.preimage()) == pytest.approx(np.pi)
    np.testing.assert_allclose(sample.covariance(), [[0.01]])


def test_preimage_finds_the_heavier_mode_and_not_the_gap():
    points = np.random.default_rng(0).normal([[-3.0]] * 200 + [[3.0]] * 300, 0.3)
    sample = WeightedSample(points, kernel=GaussianKernel(0.5))
    grid = np.linspace(-5, 5, 10_001)
    peak = grid[np.argmax(np.exp(-2 * (points - grid) ** 2).sum(axis=0))]
    assert sample.preimage() == pytest.approx(peak, abs=2e-3)
    assert sample.mean() == pytest.approx(0.6, abs=0.05)


@given(seeds)
def test_a_rotations_estimate_is_the_best_one_in_so3(seed):
    rotations = Rotation.random(8, random_state=seed).as_matrix()
    weights = signed_weights(np.random.default_rng(seed), 8)
    best = WeightedSample(rotations, weights, kernel=TraceKernel()).preimage()
    np.testing.assert_allclose(best @ best.T, np.eye(3), atol=1e-12)
    assert np.linalg.det(best) == pytest.approx(1)
    target = np.tensordot(weights, rotations, 1)
    rivals = Rotation.random(200, random_state=1).as_matrix()
    assert np.sum(best * target) >= np.sum(rivals * target, axis=(1, 2)).max()


def test_a_rotations_covariance_is_about_the_fixed_axes():
    turns = Rotation.from_rotvec([[0, 0, 0.2], [0, 0, -0.2]]) * Rotation.from_rotvec([1.0, 0, 0])
    covariance = WeightedSample(turns.as_matrix(), kernel=TraceKernel()).covariance()
    np.testing.assert_allclose(covariance, np.diag([0, 0, 0.04]), atol=1e-12)


@pytest.mark.parametrize("statistic", ["mean", "covariance", "preimage"])
def test_a_batch_gives_what_its_members_give(statistic):
    generator = np.random.default_rng(0)
    batch = WeightedSample(generator.normal(size=(20, 2)), generator.random((3, 20)))
    members = [getattr(member, statistic)() for member in batch]
    np.testing.assert_allclose(getattr(batch, statistic)(), members)


@pytest.mark.parametrize(
    ("points", "weights", "message"),
    [
        ([], None, "1 or more points"),
        ([1, np.nan], None, "not finite in row 1"),
        (["a"], None, "array of numbers"),
        ([1, 2], [1], "there are 2 points"),
        ([1, 2], [1, -1], "sum must be clearly above 0"),
        ([1, 2], [1, np.inf], "weights is not finite"),
    ],
)
def test_bad_input_is_named(points, weights, message):
    with pytest.raises(KbrError, match=message):
        WeightedSample(points, weights)

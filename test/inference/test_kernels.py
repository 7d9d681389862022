import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from kbr_filter.base.errors import KbrError
from kbr_filter.inference.cholesky import Cholesky, incomplete_cholesky
from kbr_filter.inference.kernels import GaussianKernel, TraceKernel, median_distance

seeds = st.integers(0, 2**31)


def gram(kernel, left, right):
    return kernel.between(kernel.embed(left), kernel.embed(right))


def test_gaussian_kernel_has_the_papers_bandwidth_convention():
    value = gram(GaussianKernel(2.0), np.array([[0.0, 0.0]]), np.array([[3.0, 4.0]]))
    assert value == pytest.approx(np.exp(-25 / 8))


@given(seeds, st.integers(-3, 3))
def test_whole_turns_do_not_change_the_kernel(seed, turns):
    points = np.random.default_rng(seed).uniform(-4, 4, (10, 2))
    kernel = GaussianKernel(0.7, angles=(1,))
    matrix = gram(kernel, points, points)
    turned = points + np.array([0, 2 * np.pi * turns])
    np.testing.assert_allclose(gram(kernel, points, turned), matrix, atol=1e-12)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12


def test_trace_kernel_is_the_trace():
    rotations = Rotation.random(4, random_state=0).as_matrix()
    expected = [[np.trace(a @ b.T) for b in rotations] for a in rotations]
    np.testing.assert_allclose(gram(TraceKernel(), rotations, rotations), expected, atol=1e-12)


def test_median_heuristic_ignores_copies():
    assert median_distance(np.array([[0.0], [1.0], [4.0]])) == 3
    assert median_distance(np.array([[0.0]] * 50 + [[2.0]])) == 2
    assert median_distance(np.zeros((5, 2))) == 1


def test_median_of_a_large_sample_is_near_the_true_one():
    points = np.random.default_rng(0).normal(size=(100_000, 1))
    assert median_distance(points) == pytest.approx(0.6745 * np.sqrt(2), rel=0.1)


@given(seeds, st.integers(1, 30))
def test_incomplete_cholesky_is_exact_at_its_pivots_and_never_too_large(seed, rank):
    points = np.random.default_rng(seed).normal(size=(30, 3))
    kernel = GaussianKernel(1.0)
    cholesky = incomplete_cholesky(kernel, points, rank)
    residual = gram(kernel, points, points) - cholesky.factor @ cholesky.factor.T
    assert cholesky.factor.shape == (30, rank)
    np.testing.assert_allclose(residual[cholesky.pivots], 0, atol=1e-10)
    assert np.linalg.eigvalsh(residual)[0] > -1e-10


def test_incomplete_cholesky_stops_at_the_true_rank():
    rotations = Rotation.random(50, random_state=0).as_matrix()
    assert len(incomplete_cholesky(TraceKernel(), rotations.reshape(50, 9), 40).pivots) == 9
    assert len(incomplete_cholesky(GaussianKernel(1.0), np.ones((50, 2)), 40).pivots) == 1


@pytest.mark.parametrize("pivots", [[0, 3], [-1, 0], [0.0, 1.0], [0]])
def test_a_damaged_factor_is_refused(pivots):
    with pytest.raises(KbrError, match="Cholesky"):
        Cholesky(np.ones((3, 2)), np.array(pivots))


@pytest.mark.parametrize("bandwidth", [0, -1.0, np.nan, np.inf, "median", True, 1e-200, 1e200])
def test_a_bad_bandwidth_is_refused(bandwidth):
    with pytest.raises(KbrError, match="bandwidth"):
        GaussianKernel(bandwidth)


def test_kernels_refuse_points_that_they_do_not_fit():
    with pytest.raises(KbrError, match="column 2, but the last is 1"):
        GaussianKernel(angles=(2,)).fitted(np.ones((3, 2)))
    with pytest.raises(KbrError, match=r"\(n, 3, 3\)"):
        TraceKernel().fitted(np.ones((3, 4)))
    with pytest.raises(KbrError, match="matrix 1 is not one"):
        TraceKernel().fitted(np.array([np.eye(3), -np.eye(3)]))

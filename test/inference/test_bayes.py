import tracemalloc

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from kbr_filter import (
    GaussianKernel,
    KbrError,
    KbrWarning,
    KernelBayes,
    TraceKernel,
    WeightedSample,
)

UNIT = {"x_kernel": GaussianKernel(1.0), "y_kernel": GaussianKernel(1.0)}


def gram(left, right, bandwidth=1.0):
    return np.exp(-((left[:, None] - right) ** 2) / (2 * bandwidth**2))


def pairs(count):
    generator = np.random.default_rng(0)
    x = generator.normal(size=count)
    return x, x + generator.normal(0, 0.5, count)


def figure_one(x, y, points, gamma, epsilon, delta, bandwidth=1.0):
    n = len(x)
    prior_mean = gram(x, points, bandwidth) @ gamma
    mu = n * np.linalg.solve(gram(x, x, bandwidth) + n * epsilon * np.eye(n), prior_mean)
    scaled = np.diag(mu) @ gram(y, y, bandwidth)
    return scaled @ np.linalg.solve(scaled @ scaled + delta * np.eye(n), np.diag(mu))


@pytest.mark.parametrize("rank", [None, 40])
def test_posterior_is_figure_one_with_delta_scaled_by_n_squared(rank):
    x, y = pairs(40)
    points, gamma, queries = np.array([-0.5, 0.2, 1.0]), np.array([0.7, -0.2, 0.5]), y[:3] + 0.1
    prior = WeightedSample(points, gamma)
    bayes = KernelBayes(x, y, prior=prior, epsilon=1e-3, delta=1e-4, rank=rank, **UNIT)
    expected = figure_one(x, y, points, gamma, 1e-3, 1e-4 * 40**2) @ gram(y, queries)
    np.testing.assert_allclose(bayes.posterior(queries).weights, expected.T, atol=1e-6)
    np.testing.assert_allclose(bayes.posterior(queries[1]).weights, expected[:, 1], atol=1e-6)


@pytest.mark.parametrize("rank", [None, 40])
def test_conditional_mean_is_the_papers(rank):
    x, y = pairs(40)
    expected = np.linalg.solve(
        gram(y, y) + 0.01 * np.sqrt(40) * np.eye(40), gram(y, np.array([0.3]))
    )
    weights = KernelBayes(x, y, rank=rank, **UNIT).conditional(0.3).weights
    np.testing.assert_allclose(weights, expected[:, 0], atol=1e-6)


@pytest.mark.parametrize("rule", ["paper", "weighted"])
def test_a_new_prior_gives_the_conjugate_posterior_and_leaves_the_old_one(rule):
    bayes = KernelBayes(*pairs(3000), rule=rule, rank=50)
    before = bayes.posterior(0.0).mean()
    posterior = bayes.with_prior(np.random.default_rng(1).normal(1, 0.5, 3000)).posterior(0.0)
    assert posterior.mean() == pytest.approx(0.5, abs=0.05)
    assert posterior.covariance() == pytest.approx(0.125, abs=0.03)
    assert bayes.posterior(0.0).mean() == before == pytest.approx(0, abs=0.05)


def test_likelihood_free_inference_finds_the_beta_posterior():
    def infer(seed):
        return KernelBayes.simulated(
            lambda rng: rng.uniform(), lambda p, rng: rng.binomial(10, p), 3000, seed=seed
        )

    bayes = infer(0)
    assert bayes.posterior(7).mean() == pytest.approx(8 / 12, abs=0.02)
    assert bayes.conditional(7).mean() == pytest.approx(8 / 12, abs=0.02)
    assert infer(0).posterior(7).mean() == bayes.posterior(7).mean() != infer(1).posterior(7).mean()


def test_a_simulator_may_write_to_its_argument():
    def simulate(x, rng):
        x += 10
        return x

    bayes = KernelBayes.simulated(lambda rng: rng.normal(size=2), simulate, 200)
    np.testing.assert_allclose(bayes.posterior([10, 10]).mean(), 0, atol=0.1)


def test_cross_validation_minimises_the_criterion_of_section_4_2():
    x, y = pairs(45)
    fold_of = np.random.default_rng(0).permutation(45) % 3

    def loss(scale, epsilon):
        total = 0
        for held in (fold_of == fold for fold in range(3)):
            rest = x[~held], y[~held]
            rule = figure_one(
                *rest, rest[0], np.full(30, 1 / 30), epsilon, 2 * epsilon * 900, scale
            )
            gap = np.where(held, -1 / 15, 0)
            gap[~held] = (rule @ gram(y[~held], y[held], scale)).mean(axis=1)
            total += gap @ gram(x, x) @ gap
        return total

    scales, epsilons = (0.02, 0.5, 30), (0.1, 1e-4)
    best = min(((s, e) for s in scales for e in epsilons), key=lambda pair: loss(*pair))
    chosen = KernelBayes.cross_validated(x, y, folds=3, scales=scales, epsilons=epsilons, **UNIT)
    assert (chosen.y_kernel.bandwidth, chosen.epsilon) == best == (0.5, 1e-4)


def test_a_rotation_is_inferred_from_two_noisy_directions():
    rotations = Rotation.from_rotvec(np.random.default_rng(0).normal(0, 0.5, (400, 3))).as_matrix()
    seen = np.random.default_rng(1).normal(rotations[:, :2], 0.05)
    bayes = KernelBayes(rotations[20:], seen[20:], x_kernel=TraceKernel())
    turns = bayes.posterior(seen[:20]).preimage() @ rotations[:20].transpose(0, 2, 1)
    assert Rotation.from_matrix(turns).magnitude().mean() < 0.12


def test_low_rank_needs_no_square_matrix():
    x, y = pairs(20_000)
    tracemalloc.start()
    KernelBayes(x, y, rank=20).posterior(0.0).preimage()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2 * 8 / 100


def test_an_unlike_observation_warns_and_gets_the_prior():
    x, y = pairs(100)
    with pytest.warns(KbrWarning, match=r"1 of 2 observations \(first: row 1\)"):
        means = KernelBayes(x, y).posterior([1.0, 1e300]).mean()
    assert means[0] == pytest.approx(0.8, abs=0.2)
    assert means[1] == pytest.approx(x.mean(), abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": np.ones(9)}, "x has 10 rows and y has 9"),
        ({"x": [np.nan] * 10}, "x is not finite in row 0"),
        ({"rule": "fast"}, "'paper' or 'weighted'"),
        ({"epsilon": 0}, "epsilon must be"),
        ({"delta": np.nan}, "delta must be"),
        ({"rank": 2.5}, "rank must be a whole number"),
        ({"x_kernel": "rbf"}, "x_kernel must be GaussianKernel"),
        ({"prior": np.ones((4, 2))}, "the prior has shape"),
        ({"prior": [1e6]}, "the prior lies far"),
        ({"x": np.arange(6000), "y": np.arange(6000)}, "use a low rank"),
    ],
)
def test_bad_input_is_named(options, message):
    x, y = pairs(10)
    with pytest.raises(KbrError, match=message):
        KernelBayes(**{"x": x, "y": y, **options})


def test_bad_requests_are_named():
    x, y = pairs(10)
    with pytest.raises(KbrError, match="y has shape"):
        KernelBayes(x, y).posterior(np.ones((2, 2)))
    with pytest.raises(KbrError, match="20 or more points"):
        KernelBayes.cross_validated(x, y, folds=20)
    with pytest.raises(KbrError, match="scales is empty"):
        KernelBayes.cross_validated(x, y, scales=[])
    with pytest.raises(KbrError, match="what simulate gave is not finite"):
        KernelBayes.simulated(lambda rng: 1.0, lambda x, rng: np.nan, 5)

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist
from scipy.spatial.transform import Rotation

from kbr_filter.base.errors import KbrError
from kbr_filter.filters.paper.markov import PaperSettings, fit_paper
from kbr_filter.inference.spaces import StateSpace, wrap
from kbr_filter.simulation.systems import SYSTEM_A, SYSTEM_B

PLANE = StateSpace(("u", "v"))
TEST = SYSTEM_B.simulate(25, seed=1)
PAPER = PaperSettings("paper", 0.4, 0.4, epsilon=1e-3, delta=1e-4)
WEIGHTED = PaperSettings("weighted", 0.4, 0.4, epsilon=1e-3, delta=1e-2)
both_rules = pytest.mark.parametrize("settings", [PAPER, WEIGHTED], ids=["paper", "weighted"])


def fit(states, features, settings, space=PLANE, angles=None):
    angles = np.zeros(features.shape[1], bool) if angles is None else np.array(angles)
    scales = np.ones(space.tangent_dim)
    return fit_paper(space, scales, states[:-1], states[1:], features[:-1], angles, 1.0, settings)


def fit_system(length, settings, system=SYSTEM_B):
    run = system.simulate(length + 1, seed=0)
    return fit(run.states, run.observations, settings)


def follow(belief, observations, dt=1.0):
    """The means and the records of a run."""
    means, records = [], []
    for step, observation in enumerate(observations):
        if step:
            belief.predict(dt, None)
        if np.isfinite(observation).any():
            belief.update((observation,))
        means.append(belief.moments()[0])
        records.append(belief.record())
    return np.array(means), records


def test_dense_filter_is_the_papers_section_4_3():
    count, epsilon, delta = 60, PAPER.epsilon, PAPER.delta
    run = SYSTEM_B.simulate(count + 1, seed=0)
    x, x_next, y = run.states[:-1], run.states[1:], run.observations[:-1]

    def kernel(sample, others):
        sigma = 0.4 * np.median(pdist(sample))
        return np.exp(-cdist(sample, others, "sqeuclidean") / (2 * sigma**2))

    identity, g_x, g_y = np.eye(count), kernel(x, x), kernel(y, y)
    inverse = np.linalg.inv(g_x + count * epsilon * identity)
    k_y = kernel(y, TEST.observations).T
    alphas = [count * np.linalg.inv(g_y + count * epsilon * identity) @ k_y[0]]
    for k in k_y[1:]:
        mu = inverse @ kernel(x, x_next) @ inverse @ g_x @ alphas[-1]
        # The one convention that is added to the paper: weights are rescaled to sum to 1.
        lam = np.diag(mu / mu.sum())
        alphas.append(lam @ g_y @ np.linalg.inv(lam @ g_y @ lam @ g_y + delta * identity) @ lam @ k)
    expected = alphas / np.sum(alphas, axis=1, keepdims=True)

    means, records = follow(
        fit_system(count, replace(PAPER, rank=None)).belief(), TEST.observations
    )
    np.testing.assert_allclose([record.weights for record in records], expected, atol=1e-9)
    np.testing.assert_allclose(means, expected @ x, atol=1e-9)


@both_rules
@pytest.mark.parametrize("prior", [None, (TEST.states[0], 0.1 * np.eye(2))], ids=["none", "prior"])
@pytest.mark.parametrize("dt", [1.0, 1.4])
def test_full_rank_equals_dense(settings, prior, dt):
    observations = TEST.observations.copy()
    observations[[3, 9], 0] = observations[[5, 9], 1] = np.nan
    results = []
    for rank in (None, 120):
        belief = fit_system(120, replace(settings, rank=rank)).belief()
        belief.reset(prior)
        means, records = follow(belief, observations, dt)
        results.append([means, belief.moments()[1], *zip(*belief.smooth(records), strict=True)])
    for dense, low_rank in zip(*results, strict=True):
        np.testing.assert_allclose(low_rank, dense, rtol=0, atol=1e-6)


def test_low_rank_needs_no_square_matrix():
    run = SYSTEM_B.simulate(10_001, seed=0)
    tracemalloc.start()
    belief = fit(run.states, run.observations, replace(PAPER, rank=30)).belief()
    belief.smooth(follow(belief, TEST.observations[:5])[1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000**2 * 8 / 30


@both_rules
def test_a_missing_channel_is_as_if_it_had_never_been_trained_on(settings):
    run = SYSTEM_B.simulate(81, seed=0)
    whole = fit(run.states, run.observations, replace(settings, rank=None))
    narrow = replace(whole, features=whole.features[:, :1])
    halved = TEST.observations * [1, np.nan]
    expected, _ = follow(narrow.belief(), halved[:, :1])
    np.testing.assert_allclose(follow(whole.belief(), halved)[0], expected, atol=1e-9)


@both_rules
def test_filtering_beats_the_observations_and_smoothing_beats_filtering(settings):
    test = SYSTEM_A.simulate(200, seed=1)
    belief = fit_system(1000, replace(settings, rank=50), SYSTEM_A).belief()
    means, records = follow(belief, test.observations)
    smoothed = [mean for mean, _ in belief.smooth(records)]
    raw, past, whole = (
        np.mean((e - test.states) ** 2) for e in (test.observations, means, smoothed)
    )
    assert past < 0.7 * raw
    assert whole < 0.9 * past


@pytest.fixture(scope="module")
def circling():
    return fit_system(1000, replace(WEIGHTED, epsilon=1e-4, rank=50), SYSTEM_A)


def started(model):
    belief = model.belief()
    belief.reset((np.array([1.0, 0.0]), 0.01 * np.eye(2)))
    return belief


@pytest.mark.parametrize("dt", [0, 0.25, 1, 2.5, 4])
def test_prediction_turns_in_proportion_to_time_and_leaves_the_original(circling, dt):
    belief = started(circling)
    ahead = belief.fork()
    ahead.predict(dt, None)
    u, v = ahead.moments()[0]
    assert np.arctan2(v, u) == pytest.approx(SYSTEM_A.turn * dt, rel=0.1, abs=0.01)
    np.testing.assert_array_equal(belief.record().weights, started(circling).record().weights)
    np.testing.assert_array_equal(belief.moments()[0], [1, 0])


def test_a_long_gap_forgets_the_state(circling):
    belief = started(circling)
    belief.predict(1e12, None)
    np.testing.assert_allclose(belief.moments()[0], circling.states.mean(axis=0))


def test_smoothing_reaches_back_before_the_first_observation(circling):
    belief = circling.belief()
    _, records = follow(belief, np.array([[np.nan, np.nan], [1.0, 0.0]]))
    u, v = belief.smooth(records)[0][0]
    assert np.arctan2(v, u) == pytest.approx(-SYSTEM_A.turn, abs=0.12)


def test_novelty_grows_with_the_mismatch_and_nonsense_is_left_unused(circling):
    near, far, absurd = (started(circling).update((np.array([u, 0]),)) for u in (1.0, -1.0, 1e300))
    assert 0 <= near.novelty[0] < far.novelty[0] < absurd.novelty[0] < np.inf
    assert near.accepted
    assert not absurd.accepted


@both_rules
def test_the_filter_recovers_after_being_carried_away(settings):
    belief = started(fit_system(500, replace(settings, observation_bandwidth=0.1), SYSTEM_A))
    angles = np.pi + SYSTEM_A.turn * np.arange(6)
    path = np.column_stack([np.cos(angles), np.sin(angles)])
    np.testing.assert_allclose(follow(belief, path)[0][-1], path[-1], atol=0.2)


channels = st.floats(-3, 3) | st.sampled_from([np.nan, 30.0, -1e300])
steps = st.tuples(st.sampled_from([0, 1e-9, 0.5, 1, 7.3, 1e9]), st.floats(-6, 6), channels)


@given(
    rule=st.sampled_from(["paper", "weighted"]),
    rank=st.sampled_from([None, 1, 10]),
    bandwidth=st.sampled_from([1e-3, 0.3, 100]),
    ridge=st.sampled_from([1e-20, 1e-4, 10]),
    start=st.sampled_from([0, 1e6]),
    log=st.lists(steps, min_size=1, max_size=8),
)
def test_moments_are_always_finite_and_positive(rule, rank, bandwidth, ridge, start, log):
    belief = fit_system(30, PaperSettings(rule, bandwidth, bandwidth, ridge, ridge, rank)).belief()
    belief.reset((np.full(2, float(start)), np.eye(2)))
    moments, records = [], []
    for dt, *observation in log:
        belief.predict(dt, None)
        assert 0 <= belief.update((np.array(observation),)).novelty[0] < np.inf
        assert belief.particles()[1].min() >= 0 < belief.particles()[1].sum()
        moments.append(belief.moments())
        records.append(belief.record())
    for mean, covariance in moments + belief.smooth(records):
        assert np.isfinite(mean).all()
        assert np.linalg.eigvalsh(covariance)[0] >= -1e-9


def test_a_heading_and_a_bearing_wrap():
    generator = np.random.default_rng(0)
    headings = wrap(np.cumsum(generator.normal(0.2, 0.05, (500, 1)), axis=0))
    bearings = wrap(generator.normal(headings, 0.2))
    space = StateSpace(("yaw",), angles=("yaw",))
    belief = fit(headings[:400], bearings[:400], PaperSettings(), space, [True]).belief()
    means, _ = follow(belief, bearings[400:] + 2 * np.pi)
    assert np.abs(wrap(means - headings[400:]))[5:].max() < 0.35


def test_quaternions_of_either_sign_are_tracked():
    generator = np.random.default_rng(0)
    rotations = Rotation.from_rotvec(0.2 * np.arange(300)[:, None] * [0.6, 0, 0.8])
    states = rotations.as_quat() * generator.choice([-1, 1], (300, 1))
    seen = generator.normal(rotations.apply([0, 1, 0]), 0.1)
    space = StateSpace(("qx", "qy", "qz", "qw"))
    means, _ = follow(fit(states[:250], seen[:250], PaperSettings(), space).belief(), seen[250:])
    assert np.linalg.norm(space.minus(means, states[250:]), axis=1).mean() < 0.1


@pytest.mark.parametrize("change", [{"rule": "x"}, {"epsilon": 0}, {"rank": 0}, {"delta": "1"}])
def test_bad_settings_are_named(change):
    with pytest.raises(KbrError, match=next(iter(change))):
        PaperSettings(**change)


@pytest.mark.parametrize("field", ["states", "features", "transfer", "state_scales"])
def test_a_damaged_model_is_refused(circling, field):
    with pytest.raises(KbrError, match="shape"):
        replace(circling, **{field: getattr(circling, field)[1:]})

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.spatial.transform import Rotation

from kbr_filter import GaussianKernel, KbrError, KernelFilter, TraceKernel
from kbr_filter.simulation.systems import SYSTEM_B

DECAY, PROCESS_NOISE, SENSOR_NOISE = 0.9, 0.4, 0.7


def linear_run(steps, seed):
    generator = np.random.default_rng(seed)
    states = generator.normal(0, PROCESS_NOISE, steps)
    for step in range(1, steps):
        states[step] += DECAY * states[step - 1]
    return states, generator.normal(states, SENSOR_NOISE)


def exact(observations):
    """The Kalman filter's and the RTS smoother's means and variances."""
    kalman = KalmanFilter(1, 1)
    kalman.F[:], kalman.H[:], kalman.Q[:], kalman.R[:] = DECAY, 1, PROCESS_NOISE**2, SENSOR_NOISE**2
    kalman.P[:] = PROCESS_NOISE**2 / (1 - DECAY**2)
    filtered = kalman.batch_filter(observations)[:2]
    return {"filter": filtered, "smooth": kalman.rts_smoother(*filtered)[:2]}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("method", ["filter", "smooth"])
@pytest.mark.parametrize("rule", ["paper", "weighted"])
def test_estimates_near_the_exact_ones_as_training_grows(rule, method):
    _, observations = linear_run(100, seed=0)
    means, variances = exact(observations)[method]
    gaps = []
    for length in (100, 1000, 10_000):
        model = KernelFilter(*linear_run(length, seed=1), rule=rule, epsilon=0.1 / length, rank=25)
        posterior = getattr(model, method)(observations)
        gaps.append(rms(posterior.mean() - means.ravel()))
    assert gaps[0] > gaps[1] > gaps[2]
    assert gaps[2] < 0.1 * np.sqrt(variances.mean())
    assert posterior.covariance().mean() == pytest.approx(variances.mean(), rel=0.2)


def test_forecast_decays_as_the_system_does():
    model = KernelFilter(*linear_run(10_000, seed=1), rank=25)
    observations = [1.0, 1.2, 1.4]
    ahead = model.forecast(observations, steps=5)
    now = model.filter(observations)[-1].mean()
    np.testing.assert_allclose(ahead.mean(), now * DECAY ** np.arange(1, 6), atol=0.06)
    assert (np.diff(ahead.covariance().ravel()) > 0).all()
    unobserved = model.filter(observations + [np.nan] * 5)[3:]
    np.testing.assert_allclose(unobserved.weights, ahead.weights)


def test_a_prior_moves_the_first_estimate_as_bayes_rule_says():
    model = KernelFilter(*linear_run(5000, seed=1), rank=25)
    prior = np.random.default_rng(0).normal(1, SENSOR_NOISE, 2000)
    assert model.filter([0.0], prior=prior).mean() == pytest.approx(0.5, abs=0.08)
    assert model.filter([0.0]).mean() == pytest.approx(0, abs=0.08)


def test_validation_picks_the_working_constants_and_ties_delta_to_epsilon():
    run = SYSTEM_B.simulate(300, seed=0)
    model = KernelFilter.validated(
        run.states, run.observations, scales=(30, 0.5, 0.002), epsilons=(10, 1e-4), rule="paper"
    )
    median = GaussianKernel().fitted(run.states).bandwidth
    assert (model.state_kernel.bandwidth, model.epsilon, model.delta) == (median / 2, 1e-4, 2e-4)


def test_rotations_are_tracked_within_so3():
    generator = np.random.default_rng(0)
    angles = 0.6 * np.sin(np.arange(700)[:, None] * [0.11, 0.07, 0.05])
    rotations = Rotation.from_euler("ZYX", angles).as_matrix()
    seen = generator.normal(rotations[:, :2], 0.1)
    model = KernelFilter(rotations[:600], seen[:600], state_kernel=TraceKernel(), rank=40)
    estimates = model.filter(seen[600:]).mean()
    np.testing.assert_allclose(np.linalg.det(estimates), 1)
    unfiltered = [Rotation.align_vectors(np.eye(3)[:2], rows)[0].as_matrix() for rows in seen[600:]]
    assert rms(estimates - rotations[600:]) < rms(unfiltered - rotations[600:]) < 0.1


def test_bad_input_is_named():
    run = SYSTEM_B.simulate(30, seed=0)
    model = KernelFilter(run.states, run.observations)
    with pytest.raises(KbrError, match=r"observations has shape \(5, 3\)"):
        model.filter(np.ones((5, 3)))
    with pytest.raises(KbrError, match="steps must be"):
        model.forecast(run.observations, steps=0)
    with pytest.raises(KbrError, match="the prior lies far"):
        model.filter(run.observations, prior=[1e3, 1e3])
    with pytest.raises(KbrError, match="6 or more points"):
        KernelFilter.validated(run.states[:5], run.observations[:5])


@pytest.mark.parametrize("shape", [(4, 50), (4, 50, 2)])
def test_a_stack_of_runs_is_refused(shape):
    states = np.random.default_rng(0).normal(size=shape)
    with pytest.raises(KbrError, match="looks like 4 runs of 50 steps"):
        KernelFilter(states, states + 0.1)

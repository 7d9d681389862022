import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.spatial.transform import Rotation

from kbr_filter import GaussianKernel, KbrError, KernelBayes, KernelFilter, TraceKernel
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
def test_a_stack_is_several_runs(shape):
    states = np.random.default_rng(0).normal(size=shape)
    assert "196 transitions" in repr(KernelFilter(states, states + 0.1))


def test_no_transition_leads_from_one_run_to_the_next():
    runs = [np.linspace(0, 1, length) for length in (5, 6, 7) * 10]
    model = KernelFilter(runs, runs, rank=20)
    assert model.forecast([0.7, 0.85, 1.0]).mean() > 0.8
    joined = np.concatenate(runs)
    assert KernelFilter(joined, joined, rank=20).forecast([0.7, 0.85, 1.0]).mean() < 0.4


def driven_run(steps, seed):
    generator = np.random.default_rng(seed)
    control = generator.uniform(-1, 1, steps)
    states = control + generator.normal(0, 0.05, steps)
    for step in range(1, steps):
        states[step] += 0.6 * states[step - 1]
    return states, generator.normal(states, SENSOR_NOISE), control


@pytest.mark.parametrize(("rank", "steps"), [(60, 1000), (None, 150)])
def test_commands_drive_the_transfer(rank, steps):
    states, observations, control = zip(driven_run(steps, 1), driven_run(steps + 9, 2), strict=True)
    truth, seen, planned = driven_run(60, 0)
    model = KernelFilter.validated(
        states,
        observations,
        control=control,
        scales=(0.5, 1),
        rule="paper",
        epsilons=(1e-5,),
        validation_steps=40,
        rank=rank,
    )
    blind = rms(KernelFilter(states, observations, rank=30).filter(seen).mean() - truth)
    for method in (model.filter, model.smooth):
        assert rms((method(seen, control=planned).mean() - truth)[5:]) < blind / 3
    assert rms(model.forecast(seen[:50], 10, control=planned).mean() - truth[50:]) < blind / 3
    with pytest.raises(KbrError, match="trained with commands"):
        model.filter(seen)
    with pytest.raises(KbrError, match="control has 50 rows, but there are 60 steps"):
        model.forecast(seen[:50], 10, control=planned[:50])


def test_steps_give_what_the_whole_sequence_gives():
    *training, control = driven_run(300, 1)
    model, (_, seen, planned) = KernelFilter(*training, control=control, rank=30), driven_run(9, 0)
    seen[4] = np.nan
    whole = model.filter(seen, prior=[-0.2, 0.3], control=planned).weights
    for _ in range(2):
        model.reset([-0.2, 0.3])
        stepped = [model.step(*each).weights for each in zip(seen, planned, strict=True)]
        np.testing.assert_allclose(stepped, whole)
    with pytest.raises(KbrError, match="step takes one observation"):
        model.step(seen, planned[0])


def bell(a, b):
    return np.exp(-(np.subtract.outer(a, b) ** 2) / 2)


@pytest.mark.parametrize("rank", [None, 12])
def test_a_function_serves_as_a_kernel(rank):
    (states, observations), seen = linear_run(200, seed=1), linear_run(20, seed=0)[1]
    found = []
    for kernel in (bell, GaussianKernel(1.0)):
        model = KernelFilter(
            states, observations, state_kernel=kernel, observation_kernel=kernel, rank=rank
        )
        bayes = KernelBayes(states, observations, x_kernel=kernel, y_kernel=kernel, rank=rank)
        found.append([model.filter(seen), bayes.posterior(seen)])
    for own, built_in in zip(*found, strict=True):
        np.testing.assert_allclose(own.mean(), built_in.mean(), atol=1e-5)
        np.testing.assert_allclose(own.covariance(), built_in.covariance(), atol=1e-5)
        np.testing.assert_allclose(own.preimage(), built_in.preimage(), atol=0.2)


@pytest.mark.parametrize(
    ("kernel", "text"),
    [
        (lambda a, b: np.abs(np.subtract.outer(a, b)), "a distance is no kernel"),
        (lambda a, b: a * b, "must return a matrix"),
        (lambda a: a, "failed when called as k"),
        (lambda a, b: bell(a, b) * np.nan, "not finite"),
    ],
)
def test_a_bad_kernel_is_named(kernel, text):
    with pytest.raises(KbrError, match=text):
        KernelFilter(*linear_run(50, seed=1), observation_kernel=kernel)

"""The trained filters against systems whose best answer is known."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from worlds import planar_run, replay, rms, train_planar

from benchmarks.accuracy import UNTUNED_BASELINES
from experiments.known_dynamics import track
from kbr_filter import Config, KbrError, Run, evaluate, train
from kbr_filter.simulation.systems import SYSTEM_B

DECAY, PROCESS_NOISE, SENSOR_NOISE = 0.9, 0.3, 0.6
NEAR_EXACT = Config(
    effort=0,
    method="local",
    local={"inertia": 0, "bandwidth": 1, "drift": 2, "active": 1000, "cell": 0.3},
)


def linear_run(steps, seed):
    generator, states = np.random.default_rng(seed), np.zeros(steps)
    for row, push in enumerate(generator.normal(0, PROCESS_NOISE, steps)):
        states[row] = DECAY * states[row - 1] + push
    return Run(states, generator.normal(states, SENSOR_NOISE))


def exact(run):
    kalman = KalmanFilter(1, 1)
    kalman.F[:], kalman.H[:], kalman.Q[:], kalman.R[:] = DECAY, 1, PROCESS_NOISE**2, SENSOR_NOISE**2
    kalman.P[:] = PROCESS_NOISE**2 / (1 - DECAY**2)
    means, covariances, _, _ = kalman.batch_filter(run.observations[:, 0])
    return means.ravel(), kalman.rts_smoother(means, covariances)[0].ravel()


def means_of(estimates):
    return np.array([each.mean for each in estimates]).squeeze()


@pytest.fixture(scope="module")
def linear_models():
    return [train(linear_run(steps, 0), config=NEAR_EXACT) for steps in (150, 15_000)]


def test_the_local_filter_nears_the_kalman_filter_and_the_rts_smoother(linear_models):
    run = linear_run(300, 1)
    filtered, smoothed = exact(run)
    filter_gaps = [rms(means_of(replay(each.filter(), run)) - filtered) for each in linear_models]
    smoother_gaps = [rms(means_of(each.filter().smooth(run)) - smoothed) for each in linear_models]
    for few, many in (filter_gaps, smoother_gaps):
        assert many < few / 2
        assert many < rms(filtered - smoothed) / 4


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_baselines_with_known_dynamics_near_the_kalman_filter(kind):
    config = Config(effort=0, baselines={"caution": 1, "ridge": 1e4})
    model, run = train(linear_run(3000, 0), config=config), linear_run(300, 1)
    running = model.filter(kind, dynamics=lambda state, dt: DECAY**dt * state)
    assert rms((means_of(replay(running, run)) - exact(run)[0])[10:]) < 0.04


@pytest.mark.parametrize(
    ("dynamics", "message"),
    [
        (lambda state, dt: [1, 2], "must return 1 finite"),
        (lambda state: state, r"f\(state, dt\)"),
        ("no_such_module:f", "cannot import"),
    ],
)
def test_bad_dynamics_are_named(linear_models, dynamics, message):
    with pytest.raises(KbrError, match=message):
        linear_models[0].filter("ekf", dynamics=dynamics)


@pytest.mark.long
def test_on_system_b_it_beats_the_ekf_that_knows_the_dynamics():
    model = train(SYSTEM_B.simulate(5000, 0), config=UNTUNED_BASELINES)
    runs = [SYSTEM_B.simulate(1000, seed) for seed in (1, 2, 3)]
    own = rms([means_of(replay(model.filter(), run)) - run.states for run in runs])
    assert own < rms([track("EKF", SYSTEM_B, run.observations) - run.states for run in runs])


def test_smoothing_does_not_follow_the_samples_that_only_the_floor_reached():
    model, run = train_planar(Config(effort=0, belief="samples"), 300), planar_run(400, 4)
    scores = evaluate(model, run, filters="kbr", smooth=True).scores["kbr"]
    assert scores["median"] < 0.12

"""What every filter promises, on a simulated robot."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from worlds import planar_run, position_errors, replay, rms, spatial_run, train_planar

from kbr_filter import Config, KbrError, Run, evaluate, train

KINDS = ["samples", "tracker", "cloud", "ekf", "ukf"]


@cache
def model_for(belief, motion=None, uneven=False):
    local = {"temper": 0.5, "particles": 600} if belief == "cloud" else {}
    return train_planar(Config(effort=0, belief=belief, local=local), motion=motion, uneven=uneven)


def filter_of(kind, motion=None, uneven=False, **options):
    baseline = kind in ("ekf", "ukf")
    model = model_for("tracker" if baseline else kind, motion, uneven)
    return model.filter(kind if baseline else "kbr", **options)


@pytest.mark.parametrize("kind", KINDS)
def test_it_finds_the_robot_and_says_so(kind):
    run = planar_run(200, 7)
    running = filter_of(kind)
    assert running.estimate.status == "lost"
    estimates = replay(running, run)[20:]
    assert rms(position_errors(estimates, run[20:])) < 0.12
    assert np.mean([each.status == "ok" for each in estimates]) > 0.95
    yaws = running.space.minus(np.array([each.mean for each in estimates]), run.states[20:])[:, 2]
    assert rms(yaws) < 0.08


@pytest.mark.parametrize("kind", KINDS)
def test_uneven_steps_with_half_of_the_channels_missing(kind):
    run = planar_run(200, 8, uneven=True)
    run.observations[np.random.default_rng(0).random(run.observations.shape) < 0.5] = np.nan
    assert rms(position_errors(replay(filter_of(kind, uneven=True), run), run)[30:]) < 0.15


@pytest.mark.parametrize("motion", ["twist", "pose"])
@pytest.mark.parametrize("kind", ["tracker", "ekf", "ukf"])
def test_odometry_carries_it_through_a_blackout(kind, motion):
    run = planar_run(120, 9, motion)
    run.observations[60:] = np.nan
    estimates = replay(filter_of(kind, motion, initial=run.states[0]), run)
    # The robot drives 4 m blind, so wheels taken at their word would be 0.4 m off.
    assert position_errors(estimates, run)[-1] < 0.15
    assert estimates[-1].status == "coasting"
    assert np.trace(estimates[-1].covariance) > 1.2 * np.trace(estimates[59].covariance)


def test_the_cloud_follows_odometry():
    run = planar_run(120, 9, "twist")
    run.observations[60:] = np.nan
    assert position_errors(replay(filter_of("cloud", "twist"), run), run)[-1] < 0.3


@pytest.mark.parametrize("kind", KINDS)
def test_it_recovers_after_being_carried_away(kind):
    run = planar_run(300, 7)[np.r_[0:60, 160:260]]
    run.t = 0.1 * np.arange(len(run))
    errors = position_errors(replay(filter_of(kind), run), run)
    assert errors[60] > 2
    assert errors[-30:].max() < 0.3


@pytest.mark.parametrize("kind", KINDS)
def test_an_outlier_does_not_move_it(kind):
    run = planar_run(200, 7)
    run.observations[80] = run.observations[180]
    estimates = replay(filter_of(kind), run)
    assert position_errors(estimates, run)[78:90].max() < 0.35
    assert estimates[80].status != "lost"


@pytest.mark.parametrize("kind", KINDS[:3])
def test_it_is_lost_outside_the_training_area_and_with_a_broken_sensor(kind):
    broken = planar_run(100, 7)
    broken.observations[:] = np.random.default_rng(0).uniform(0, 9, broken.observations.shape)
    for run in (planar_run(100, 7, shift=12.0), broken):
        assert np.mean([each.status == "lost" for each in replay(filter_of(kind), run)[20:]]) > 0.9


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=15)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([0.0, 1e-9, 0.1, 7.0, 6e5]),
            st.lists(st.floats(), min_size=6, max_size=6),
            st.none() | st.lists(st.floats(), min_size=2, max_size=2),
        ),
        max_size=12,
    )
)
def test_no_input_gives_a_nan(kind, steps):
    running = filter_of(kind, "twist")
    for dt, observation, motion in steps:
        for estimate in (running.predict(dt, motion), running.update(observation)):
            assert np.isfinite(
                [*estimate.mean, *estimate.covariance.ravel(), estimate.novelty]
            ).all()
            values = np.linalg.eigvalsh(estimate.covariance)
            assert values[0] >= -1e-9 * values[-1]


@pytest.mark.parametrize("kind", KINDS)
def test_a_forecast_looks_ahead_and_changes_nothing(kind):
    run, running, untouched = planar_run(120, 7), filter_of(kind), filter_of(kind)
    now = replay(running, run[:100])[-1]
    replay(untouched, run[:100])
    ahead = running.forecast(10)
    stale = np.linalg.norm((now.mean - run.states[109])[:2])
    assert np.linalg.norm((ahead.mean - run.states[109])[:2]) < stale / 2
    assert running.sample(50).shape == (50, 3)
    assert np.array_equal(
        replay(running, run[100:])[-1].mean, replay(untouched, run[100:])[-1].mean
    )


@pytest.mark.parametrize("kind", KINDS)
def test_it_starts_at_a_given_state(kind):
    start = planar_run(1, 7).states[0]
    estimate = filter_of(kind, initial=start).estimate
    assert estimate.mean == pytest.approx(start, abs=1e-6)
    assert estimate.status == "coasting"


@pytest.mark.parametrize(
    ("kind", "motion"), [*((kind, None) for kind in KINDS[:3]), ("tracker", "twist")]
)
def test_smoothing_bridges_a_blackout(kind, motion):
    run = planar_run(150, 7, motion)
    run.observations[:20] = run.observations[70:100] = np.nan
    filtered = position_errors(replay(filter_of(kind, motion), run), run)
    smoothed = position_errors(filter_of(kind, motion).smooth(run), run)
    assert rms(smoothed[:20]) < 0.5 * rms(filtered[:20])
    # Where the route or the odometry already bridges the second one, there is little to gain.
    gain = 1.05 if kind == "samples" or motion else 0.5
    assert rms(smoothed[20:]) < gain * rms(filtered[20:])


def test_a_gap_in_time_is_smoothed_over():
    run = planar_run(150, 7)[np.r_[0:60, 75:150]]
    assert rms(position_errors(filter_of("samples").smooth(run), run)) < 0.12


@pytest.mark.parametrize("with_odometry", [False, True])
def test_a_pose_in_three_dimensions(with_odometry):
    runs = [spatial_run(400, seed, with_odometry) for seed in (1, 2, 3)]
    model = train(runs, state="qw,qx,qy,qz,x,y,z", config=Config(effort=0))
    for scores in evaluate(model, spatial_run(120, 7, with_odometry), jobs=1).scores.values():
        assert scores["median"] < 0.12
        assert scores["rotation_median"] < 3


def test_units_and_a_constant_channel_do_not_matter():
    def converted(run):
        return Run(
            run.states,
            np.column_stack(
                [run.observations[:, :5] * [1e-6, 1, 1e3, 1e6, 1] + 7, np.ones(len(run))]
            ),
            t=run.t,
        )

    def plain(run):
        return Run(run.states, run.observations[:, :5], t=run.t)

    errors = []
    for form in (plain, converted):
        runs = [form(planar_run(300, seed)) for seed in (1, 2, 3)]
        model = train(runs, state="x,y,yaw", angles="yaw", config=Config(effort=0))
        errors.append(
            evaluate(model, form(planar_run(200, 7)), filters="kbr").scores["kbr"]["rmse"]
        )
    assert errors[1] == pytest.approx(errors[0], rel=0.05)


def test_the_ukf_recovers_from_a_covariance_that_is_not_definite():
    run, running = planar_run(100, 7), filter_of("ukf")
    running.reset(run.states[0], np.zeros((3, 3)))
    replay(running, run[:50])
    running._belief._covariance = -running._belief._covariance
    assert position_errors(replay(running, run[50:]), run[50:])[-1] < 0.2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda running: running.update([1, 2]), "2 values, but the model was trained on 6"),
        (lambda running: running.update("abc"), "must be an array of numbers"),
        (lambda running: running.predict(-1), "dt must be"),
        (lambda running: running.step(np.nan), "time must be finite"),
        (lambda running: running.reset([0, 0]), "x,y,yaw"),
        (lambda running: running.reset([0, 0, np.inf]), "must be finite"),
        (lambda running: running.reset([0, 0, 0], -np.eye(3)), "semi-definite"),
        (lambda running: filter_of("ekf").smooth(planar_run(3, 1)), "only the kbr filter"),
    ],
)
def test_bad_calls_name_their_cause(call, message):
    with pytest.raises(KbrError, match=message):
        call(filter_of("samples"))

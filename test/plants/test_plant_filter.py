"""A plant's filter, as a script uses it."""

import numpy as np
import pytest
from heaters import NAMES, QUICK, heater_model

from kbr_filter import Config, KbrError, KbrWarning, Model, Run, evaluate, train, update
from kbr_filter.filters.paper.pairs import Rule
from kbr_filter.simulation.plants import heater

TEST = heater(600, 1)
CASE, POWER = TEST.observations.T


def scores(run, model=None, **options):
    return evaluate(model or heater_model(), run, filters="kbr", **options).scores["kbr"]


def changed(observations):
    return Run(TEST.states, observations, t=TEST.t)


def after(count, kind="kbr"):
    running = heater_model().filter(kind)
    for step in TEST[:count]:
        running.step(step.t, step.observation)
    return running


@pytest.mark.parametrize("kind", ["kbr", "ekf", "ukf"])
def test_each_filter_makes_up_for_the_lag_and_is_honest(kind):
    found = evaluate(heater_model(), TEST, filters=kind).scores[kind]
    assert found["rmse"] < np.std(CASE - TEST.states[:, 0]) / 5
    assert found["coverage95"] > 0.8
    assert found["lost"] < 0.05


def test_the_rule_is_the_default_and_does_the_work(monkeypatch):
    model = heater_model()
    assert "the Kernel Bayes' Rule" in model.update
    assert "not the" not in model.update
    own = scores(TEST, initial=[90.0])["median"]
    monkeypatch.setattr(Rule, "weigh", lambda _, prior, gram, similarity: similarity * 0 + 1)
    assert (
        scores(
            TEST[:60],
            train(heater(2000, 0), config=Config(effort=0, method="paper")),
            initial=[90.0],
        )["median"]
        > 5 * own
    )


def test_commands_may_come_apart_from_the_readings():
    joined, apart, in_turn = (heater_model().filter() for _ in range(3))
    for at, step in enumerate(TEST[:40]):
        expected = joined.step(step.t, step.observation).mean
        assert apart.step(step.t, CASE[at], control=POWER[at]).mean == expected
        in_turn.predict(0.5 * bool(at), control=[POWER[at]])
        assert in_turn.update([CASE[at]]).mean == pytest.approx(expected)


def test_a_command_holds_until_the_next():
    sparse = np.where(np.diff(POWER, prepend=np.nan) == 0, np.nan, POWER)
    assert scores(changed(np.c_[CASE, sparse]))["rmse"] == scores(TEST)["rmse"]


def test_commands_alone_are_no_observation():
    assert after(50).predict(control=0.5)[2:3] == ("coasting",)


def test_a_forecast_follows_the_plan():
    running = after(200)
    now = running.estimate
    ahead = running.forecast(control=POWER[200:260])
    assert abs(ahead.mean - TEST.states[259]) < 3 * ahead.covariance**0.5 < 15
    assert ahead.covariance > now.covariance
    hot, cold = (running.forecast(60, control=power).mean for power in (0.9, 0.1))
    assert hot - cold > 30
    assert running.estimate.mean == now.mean
    with pytest.raises(KbrError, match="3 rows, but there are 5 steps"):
        running.forecast(5, control=[0.1, 0.2, 0.3])
    with pytest.raises(KbrError, match="control has 2 values, but the model was trained on 1"):
        running.predict(control=[0.1, 0.2])


def test_commands_need_no_observation():
    training = heater(2000, 0)
    model = train(
        Run(training.states, control=training.observations[:, 1], t=training.t), config=QUICK
    )
    found = scores(Run(TEST.states, control=POWER, t=TEST.t)[100:], model, initial="truth")
    assert found["rmse"] < TEST.states.std() / 3
    assert model.filter().step(0.0, control=0.5).reason != "no observation"


def test_the_band_widens_while_the_sensor_is_silent():
    observations = TEST.observations.copy()
    observations[200:400, 0] = np.nan
    (track,) = evaluate(heater_model(), changed(observations), filters="kbr").tracks["kbr"]
    sigmas, errors = track.covariances[:, 0, 0] ** 0.5, np.abs(track.means - track.truth)[:, 0]
    assert sigmas[399] > 2 * sigmas[199]
    assert np.mean(errors[200:400] < 2 * sigmas[200:400]) > 0.7
    assert sigmas[500] < 1.5 * sigmas[199]


@pytest.mark.parametrize("glitch", [25.0, -9999.0, 1e300, np.inf])
def test_a_glitch_does_not_enter_the_memory(glitch):
    observations = TEST.observations.copy()
    observations[100::50, 0] += glitch
    assert scores(changed(observations))["rmse"] < 1.1 * scores(TEST)["rmse"]


def test_a_broken_sensor_is_lost():
    for broken in (np.full(600, -9999.0), np.random.default_rng(0).normal(CASE, 20)):
        assert scores(changed(np.c_[broken, POWER]))["lost"] > 0.9


def test_other_rates_and_jitter_cost_little():
    usual = scores(TEST)["rmse"]
    jittered = TEST.t + np.random.default_rng(0).uniform(-0.15, 0.15, 600)
    assert scores(Run(TEST.states, TEST.observations, t=jittered))["rmse"] == pytest.approx(usual)
    twice = Run(
        *(each.repeat(2, 0) for each in (TEST.states, TEST.observations)), t=np.arange(1200) / 4
    )
    assert max(scores(twice)["rmse"], scores(TEST[::2])["rmse"]) < 1.7 * usual


def test_a_wrong_start_is_forgotten():
    assert scores(TEST, initial=[150.0])["median"] < 1.3 * scores(TEST)["median"]


def test_after_an_endless_gap_it_starts_afresh():
    running = after(50)
    assert running.step(1e9, TEST.observations[0]).mean == after(1).estimate.mean


def test_smoothing_does_no_harm_and_closes_a_gap():
    observations = TEST.observations.copy()
    observations[200:260, 0] = np.nan
    run = changed(observations)
    assert scores(run, smooth=True)["rmse"] < scores(run)["rmse"]


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_a_baseline_takes_known_dynamics(kind):
    running = heater_model().filter(kind, initial=[50.0], dynamics=lambda state, dt: state)
    for step in TEST[:100]:
        estimate = running.step(step.t, step.observation)
    assert estimate.mean == pytest.approx(step.state, abs=3)


def test_the_file_gives_the_same_estimates(tmp_path):
    heater_model().save(tmp_path / "model.npz")
    assert scores(TEST, Model.load(tmp_path / "model.npz"))["rmse"] == scores(TEST)["rmse"]


def test_no_word_of_robots(tmp_path):
    text = heater_model().describe()
    assert "control      power" in text
    assert "units of core" in text
    assert not [word for word in ("robot", "drive", " m,", "place", "search") if word in text]
    evaluate(heater_model(), TEST[:50], report=tmp_path / "report.html")
    assert "Each coordinate over time" in (tmp_path / "report.html").read_text()


def test_what_cannot_be_is_refused():
    run = heater(100, 0)
    with pytest.warns(KbrWarning, match="train on all the logs"):
        assert update(heater_model(), TEST) is heater_model()
    with pytest.raises(KbrError, match="the commands never change"):
        train(Run(run.states, run.observations[:, 0], control=np.ones(100)))
    with pytest.raises(KbrError, match="need the belief `plant`"):
        train(run, **NAMES, method="dense")
    with pytest.raises(KbrError, match="name commanded speeds as --motion"):
        train(run, **NAMES, motion="v,omega")
    with pytest.raises(KbrError, match="give observations, or a control"):
        Run(run.states)

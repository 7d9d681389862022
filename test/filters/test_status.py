import copy
import pickle
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from worlds import PLANAR, planar_run, position_errors, replay, train_planar

from kbr_filter import Config, Estimate, KbrError, Model, Run, evaluate, train
from kbr_filter.filters.belief import Verdict
from kbr_filter.filters.calibration import Calibration
from kbr_filter.filters.status import Monitor

KINDS = ["kbr", "ekf", "ukf"]
BACKS, OBJECTS, BLIND, SILENT = (0.2, 5.0), (0.2, -5.0), (1.5, 0.0), (np.nan, np.nan)


@cache
def trained():
    return train_planar(Config(effort=0), 900, motion="twist")


def fault_after(*steps, has_prior=False):
    """Each step has a novelty and a lead for each sensor."""
    monitor = Monitor([1.0] * len(steps[0]), has_prior)
    for step in steps:
        monitor.wait(0.1)
        monitor.observe(Verdict(*zip(*step, strict=True)))
    return monitor.fault


@pytest.mark.parametrize(
    ("steps", "fault"),
    [
        ([[(0.2, 0.0)]] * 50, "searching"),
        ([[(0.2, 0.01)]] * 6, ""),
        ([[BACKS]] * 9 + [[OBJECTS]], ""),
        ([[BACKS]] * 9 + [[OBJECTS]] * 3, "fits better elsewhere"),
        ([[BACKS]] * 9 + [[OBJECTS]] * 30 + [[BACKS]] * 2, ""),
        ([[BACKS]] * 9 + [[(9.0, 5.0)]] * 5, "unfamiliar observations"),
        ([[BACKS, BLIND]] * 20, ""),
        ([[BACKS, OBJECTS]] * 5, "sensors disagree"),
        ([[BACKS, (9.0, 0.0)]] * 5, "sensors disagree"),
        ([[BACKS, OBJECTS]] * 5 + [[BACKS, SILENT]] * 60, ""),
        ([[BACKS, BLIND]] * 5 + [[SILENT, BLIND]] * 60, "unfamiliar observations"),
    ],
)
def test_the_sensors_verdicts_give_the_reason(steps, fault):
    assert fault_after(*steps) == fault


verdicts = st.tuples(st.floats(0, 1e9) | st.just(np.nan), st.floats())


@given(st.lists(st.tuples(verdicts, verdicts), min_size=1, max_size=30), st.booleans())
def test_novelty_above_one_always_means_lost(steps, has_prior):
    monitor = Monitor([1.0, 0.5], has_prior)
    for step in steps:
        monitor.observe(Verdict(*zip(*step, strict=True)))
        assert 0 <= monitor.novelty <= 4.001
        assert monitor.novelty <= 1 or monitor.fault


@given(st.integers(0, 999), st.floats(1e-3, 1e3), st.floats(0, 4))
def test_a_corrected_covariance_is_one_and_its_gain_fades(seed, scale, novelty):
    generator = np.random.default_rng(seed)
    root, gains = scale * generator.normal(size=(3, 3)), generator.uniform(1, 4, 3)
    floor, before = 0.1 * np.eye(3), root @ root.T
    calibration = Calibration(np.outer(gains, gains), 2.0, floor, floor, (1.0,), 1.0, True)
    after, expected = calibration.correct(before, novelty, np.arange(2))
    share = 1 / (1 + 2 * np.trace(before[:2, :2]))
    plain = (1 - share) * before + share * before * np.outer(gains, gains)
    assert after == pytest.approx(plain + floor * (1 + min(novelty, 1) ** 2))
    assert np.linalg.eigvalsh(after).min() > 0
    assert expected**2 == pytest.approx(np.trace(after[:2, :2]))


def test_an_estimate_unpacks_to_four_values_and_keeps_its_reason():
    estimate = Estimate(np.zeros(1), np.eye(1), "lost", 0.5, "searching")
    assert len(estimate) == len(estimate._asdict()) == 4
    twins = copy.copy(estimate), pickle.loads(pickle.dumps(estimate)), estimate._replace(novelty=0)
    assert [each.reason for each in twins] == ["searching"] * 3
    assert Estimate(*estimate).reason == ""


@pytest.mark.parametrize("kind", KINDS)
def test_each_status_comes_with_its_reason(kind):
    running, run = trained().filter(kind), planar_run(60, 7, "twist")
    assert (running.estimate.status, running.estimate.reason) == ("lost", "searching")
    last = replay(running, run)[-1]
    assert (last.status, last.reason) == ("ok", "")
    assert running.forecast(1, motion=[0, 0]).reason == "no observation"
    assert running.forecast(300).reason == "too uncertain"


@pytest.mark.parametrize("kind", KINDS)
def test_a_jump_is_announced(kind):
    run = planar_run(250, 7, "twist")[np.r_[:60, 160:250]]
    run.t = 0.1 * np.arange(len(run))
    estimates = replay(trained().filter(kind), run)
    is_lost = np.array([each.status == "lost" for each in estimates])
    assert np.sum((position_errors(estimates, run) > 1) & ~is_lost) <= 3
    assert not is_lost[-20:].any()


def test_a_given_state_needs_no_search():
    run = planar_run(5, 7, "twist")
    assert {each.status for each in replay(trained().filter(initial=run.states[0]), run)} == {"ok"}


def test_smoothing_narrows_a_blind_stretch_but_does_not_call_it_observed():
    run = planar_run(120, 7)
    run.observations[50:70] = np.nan
    model = train_planar(Config(effort=0, belief="tracker"), 600)
    both = replay(model.filter(), run)[69], model.filter().smooth(run)[69]
    between = np.mean([np.sqrt(np.trace(each.covariance[:2, :2])) for each in both])
    assert replay(model.filter(tolerance=between), run)[69].reason == "too uncertain"
    smoothed = model.filter(tolerance=between).smooth(run)[69]
    assert (smoothed.status, smoothed.reason) == ("coasting", "no observation")


def test_the_tolerance_decides_what_is_of_use(tmp_path):
    run, model = planar_run(60, 7, "twist"), trained()
    assert model.filter().tolerance == model.summary["validation"]["kbr"]["tolerance"]
    assert replay(model.filter(tolerance=1e-3), run)[-1].reason == "too uncertain"
    assert {each["lost"] for each in evaluate(model, run, tolerance=1e-3).scores.values()} == {1}
    train_planar(Config(effort=0, tolerance=0.7), 150).save(tmp_path / "model.npz")
    assert {Model.load(tmp_path / "model.npz").filter(kind).tolerance for kind in KINDS} == {0.7}


@pytest.mark.parametrize("tolerance", [0, -1, np.nan, "wide"])
def test_a_tolerance_that_is_no_size_is_refused(tolerance):
    with pytest.raises(KbrError, match="tolerance must be a number"):
        trained().filter(tolerance=tolerance)
    with pytest.raises(KbrError, match="tolerance must be a number"):
        Config(tolerance=tolerance)


def test_the_summary_compares_on_the_same_steps_and_predicts_a_new_drive():
    model, run = trained(), planar_run(300, 7, "twist")
    assert len({each["steps"] for each in model.summary["validation"].values()}) == 1
    assert "Errors in m," in model.describe()
    median = np.median(position_errors(replay(model.filter(), run), run))
    assert 0.5 < model.summary["forecast"]["errors"][0] / median < 2


def circling(seed, read):
    run = planar_run(400, seed)
    noise = np.random.default_rng(seed).normal(size=(len(run), 2))
    return Run(run.states[:, :2], read(run, noise, seed), t=run.t)


@pytest.mark.parametrize(
    ("read", "words"),
    [
        (lambda run, noise, seed: noise, "readings are noise"),
        (lambda run, noise, seed: np.sin(np.outer(run.t, [0.8, 1.3]) * seed), "reads differently"),
        (lambda run, noise, seed: run.states[:, :2] ** 2 + 0.1 * noise, "read alike"),
    ],
)
def test_a_weak_model_is_given_its_cause(read, words):
    runs = [circling(seed, read) for seed in (1, 2, 3)]
    text = " ".join(train(runs, state="x,y", config=Config(effort=0)).describe().split())
    assert words in text
    assert "Record more passes" not in text


def test_the_summary_and_the_report_show_where_the_model_is_weak(tmp_path):
    runs = [planar_run(330, seed) for seed in (1, 2, 3)]
    for run in runs:
        run.observations[run.states[:, 0] > 0.8] = np.nan
    model = train(runs, **PLANAR, tolerance=0.3, config=Config(effort=0))
    places = model.summary["places"]
    east, bad = np.array(places["centres"])[:, 0], np.array(places["lost"])
    assert bad[east > 1.8].mean() > 0.5 > 0.2 > bad[east < -1.5].mean()
    assert "It is weak at" in model.describe()
    evaluate(model, runs[0][:30], filters="kbr", report=tmp_path / "report.html")
    assert "Where the model is weak" in (tmp_path / "report.html").read_text()

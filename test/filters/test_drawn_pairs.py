"""`--method paper`: the rule on pairs that are drawn near the belief."""

from functools import cache

import numpy as np
import pytest
from building import PLANAR, laser_run, saved_map
from camera_runs import filmed, fitted
from hypothesis import given
from hypothesis import strategies as st
from worlds import planar_run, position_errors, replay, rms, spatial_run, train_planar

from kbr_filter import Config, KbrError, KbrWarning, Model, Run, evaluate, train
from kbr_filter.filters.paper.pairs import Rule, channel_gram
from kbr_filter.inference import rules

PAPER = Config(method="paper", effort=0)


@cache
def laser_model(method="paper"):
    return train(laser_run(1), **PLANAR, config=Config(method=method, effort=0))


def errors_on(model, run):
    return position_errors(replay(model.filter(), run), run)


@given(st.integers(0, 9999), st.integers(1, 9), st.floats(0.7, 10))
def test_the_gram_matrix_is_a_sum_of_gaussians(seed, channels, width):
    generator = np.random.default_rng(seed)
    offsets = generator.normal(size=(channels, 20)) * generator.uniform(0.01, 9, (channels, 1))
    scaled = np.pad(offsets, [(0, 0), (0, 1)]) / (width * offsets.std(axis=1, keepdims=True))
    expected = np.exp(-((scaled[:, :-1, None] - scaled[:, None]) ** 2) / 2).sum(axis=0)
    assert channel_gram(offsets, width) == pytest.approx(expected, abs=1e-3)


def test_a_laser_is_found_from_nothing_and_smoothed_after_a_reload(tmp_path):
    laser_model().save(tmp_path / "model.npz")
    model, run = Model.load(tmp_path / "model.npz"), laser_run(2, backwards=True, laps=0.5)
    estimates = replay(model.filter(), run)
    assert rms(position_errors(estimates, run)[9:]) < 0.05
    assert {each.status for each in estimates[9:]} == {"ok"}
    assert rms(position_errors(model.filter().smooth(run), run)) < 0.05


def test_every_update_comes_from_the_rule(monkeypatch):
    run, model = laser_run(2, laps=0.5), laser_model()
    monkeypatch.setattr(rules, "paper_rule", lambda prior, gram, similarity, delta: 0 * similarity)
    first = model.filter(initial=run.states[0] + [0.15, 0, 0]).step(0.0, run.observations[0])
    assert first.mean[0] - run.states[0, 0] == pytest.approx(0.15, abs=1e-6)
    monkeypatch.undo()
    first = model.filter(initial=run.states[0] + [0.15, 0, 0]).step(0.0, run.observations[0])
    assert abs(first.mean[0] - run.states[0, 0]) < 0.05


def test_it_is_lost_among_other_walls():
    run = laser_run(2, laps=0.3)
    run.observations[30:] = np.random.default_rng(0).uniform(1, 6, run.observations[30:].shape)
    assert replay(laser_model().filter(), run)[-1].status == "lost"


def test_a_laser_and_beacons_outlive_each_other():
    def with_beacons(run):
        ranges = np.linalg.norm(run.states[:, None, :2] - [[0, 0], [14, 0], [7, 9]], axis=2)
        both = np.hstack([np.random.default_rng(0).normal(ranges, 0.1), run.observations])
        return Run(run.states, both, t=run.t, motion=run.motion)

    names = ["a,b,c", ",".join(f"r{beam}" for beam in range(180))]
    runs = [with_beacons(laser_run(seed)) for seed in (1, 3)]
    model = train(runs, **PLANAR, observation=names, config=PAPER)
    for silent, limit in ((slice(3), 0.05), (slice(3, None), 0.3)):
        test = with_beacons(laser_run(2, laps=0.4))
        test.observations[:, silent] = np.nan
        assert rms(errors_on(model, test)[40:]) < limit


@pytest.mark.parametrize("motion", [None, "planar"])
def test_vector_sensors_are_level_with_the_default(motion):
    run = planar_run(200, 9, motion=motion)
    own, default = (
        rms(errors_on(train_planar(config, motion=motion), run)[30:])
        for config in (PAPER, Config(effort=0))
    )
    assert own < 1.5 * default


def test_a_state_in_space_is_followed():
    names = {"state": "qw,qx,qy,qz,x,y,z"}
    model = train([spatial_run(400, seed, True) for seed in (1, 2)], **names, config=PAPER)
    scores = evaluate(model, spatial_run(80, 9, True), filters="kbr", initial="truth").scores
    assert scores["kbr"]["rmse"] < 0.3


@pytest.mark.parametrize("belief", ["auto", "samples", "tracker"])
def test_a_camera_follows_its_route(belief):
    model = fitted(filmed(38, 0), method="paper", belief=belief)
    assert "the Kernel Bayes' Rule on pairs" in model.update
    assert np.median(errors_on(model, filmed(15, 1, brightness=0.7))) < 0.4


def test_train_and_the_report_say_which_update_runs(tmp_path):
    default = laser_model("auto")
    assert "update       scan matching, not the Kernel Bayes' Rule" in default.describe()
    assert "by the paper's formula" in " ".join(laser_model().describe().split())
    evaluate(default, laser_run(2, laps=0.1), filters="kbr", report=tmp_path / "report.html")
    assert "update is scan matching" in (tmp_path / "report.html").read_text()
    assert (
        "paper's formula"
        in train(map=saved_map(tmp_path), observation="/scan", method="paper").update
    )


def test_the_section_4_3_filter_warns_that_scans_are_beyond_it():
    config = Config(method="low-rank", effort=0, scans={"observation": True})
    with pytest.warns(KbrWarning, match="beyond the low-rank filter.*--method paper"):
        train(laser_run(1), **PLANAR, config=config)


@pytest.mark.parametrize("changes", [{"pairs": 4}, {"rounds": 0}, {"width": 0}, {"delta": -1}])
def test_bad_constants_are_refused(changes):
    with pytest.raises(KbrError):
        Rule.of("paper", {"delta": 1e-6, "width": 2.0} | changes)

"""Later drives with a camera and with vector sensors, and models of earlier releases."""

import numpy as np
import pytest
from camera_runs import CAMERA, filmed, fitted, seeing
from worlds import planar_run, position_errors, ranges, replay, rms, train_planar

from benchmarks.typed import cells_of
from kbr_filter import Config, KbrError, Model, Run, update
from kbr_filter.data.layout import Sensor
from kbr_filter.updating import frames, updater


def rmse(model, run):
    return rms(position_errors(replay(model.filter(initial=run.states[0]), run), run))


def with_readings(run, observations):
    return Run(run.states, observations, t=run.t, motion=run.motion)


def drifted(run):
    return with_readings(run, run.observations + 0.25 * np.eye(6)[0])


def frames_in(model):
    return frames.cameras_of(model)[0].states


@pytest.mark.parametrize("belief", ["samples", "cloud", "tracker"])
def test_a_drift_is_followed(belief, tmp_path):
    model = train_planar(Config(effort=0, belief=belief), 900, motion="twist")
    later, run = (drifted(planar_run(300, seed, "twist")) for seed in (4, 5))
    update(model, later, state="x,y,yaw").save(tmp_path / "new.npz")
    new = Model.load(tmp_path / "new.npz")
    assert new.vectors.encoder.offsets - model.vectors.encoder.offsets == pytest.approx(
        [0.25] + [0] * 5, abs=0.07
    )
    assert rmse(new, run) < 0.8 * rmse(model, run)


def test_without_truth_a_drift_no_longer_makes_the_robot_lost():
    model = train_planar(Config(effort=0, belief="tracker"), 900, motion="twist")
    later, run = (drifted(planar_run(500, seed, "twist")) for seed in (4, 5))
    before, after = (
        np.mean([estimate.status == "lost" for estimate in replay(each.filter(), run)])
        for each in (model, update(model, later))
    )
    assert after < 0.05 < 0.2 < before


def test_the_samples_level_off():
    model = first = train_planar(Config(effort=0, belief="samples"), 300)
    for seed in range(4, 7):
        model = update(model, planar_run(400, seed), state="x,y,yaw")
    assert len(first.kbr.states) < len(model.kbr.states) <= 2 * len(first.kbr.states)


def test_a_part_that_does_worse_is_left_alone(monkeypatch):
    model = train_planar(Config(effort=0), 600, motion="twist")
    monkeypatch.setattr(updater, "drift_in", lambda *_: np.array([0.1, -0.1, 0.1, 0, 0, 0]))
    new = update(model, planar_run(400, 4, "twist"), state="x,y,yaw")
    assert "worse" in new.summary["updates"]["notes"]["drift"]
    assert np.array_equal(new.vectors.encoder.offsets, model.vectors.encoder.offsets)


@pytest.mark.slow
@pytest.mark.parametrize("odometry", [False, True])
def test_a_new_look_is_kept_beside_the_old_and_the_frames_level_off(
    odometry, monkeypatch, tmp_path
):
    # The simulated room looks too much alike on every drive.
    monkeypatch.setattr(frames, "KNOWN", 0.99)
    monkeypatch.setattr(frames, "MOST_LOOKS", 1)
    model = first = fitted(filmed(38, 0, odometry))
    for seed in (1, 2):
        model = update(model, filmed(38, seed, odometry, 0.5))
    model.save(tmp_path / "new.npz")
    model, taught = Model.load(tmp_path / "new.npz"), frames_in(first)
    assert np.array_equal(frames_in(model)[: len(taught)], taught)
    assert len(taught) < len(frames_in(model)) <= 2 * len(taught)
    assert rmse(model, run := filmed(12, 3, odometry)) < 1.2 * rmse(first, run)


@pytest.mark.slow
def test_a_camera_and_ranges_are_updated_together():
    def both(seconds, seed):
        run = filmed(seconds, seed)
        heard = ranges(run.states * [1, 1, 0], np.random.default_rng(seed))
        return seeing(run, heard, cells_of(run.observations))

    first = fitted(both(38, 0), (Sensor("ranges", 5), CAMERA))
    new = update(first, both(38, 1))
    assert {"frames", "readings"} <= set(new.summary["updates"]["notes"])
    assert rmse(new, run := both(12, 3)) < 1.2 * rmse(first, run)


def test_the_papers_gram_factors_are_refused_with_a_remedy():
    model = train_planar(Config(effort=0, method="low-rank"), 300)
    with pytest.raises(KbrError, match="--teacher"):
        update(model, planar_run(200, 4))

import os
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from building import scans
from camera_runs import CAMERA, edited, filmed, fitted, seeing
from worlds import position_errors, replay

from benchmarks.typed import cells_of
from kbr_filter import Config, KbrError, KbrWarning, Model, Run, api
from kbr_filter.base import limits
from kbr_filter.data.layout import Sensor
from kbr_filter.inference.spaces import StateSpace, wrap
from kbr_filter.sensors.camera import surveying
from kbr_filter.sensors.camera.cells import WIDTH
from kbr_filter.simulation.recording import IMAGE_TOPIC, ODOMETRY_TOPIC, TRUTH_TOPIC, record
from kbr_filter.simulation.robot import drive

LAP = 38


@cache
def taught(odometry=True, **config):
    return fitted(filmed(LAP, 0, odometry), **config)


def repeated(odometry=True):
    return filmed(15, 1, odometry, brightness=0.7)


def followed(model, run, kind="kbr"):
    return replay(model.filter(kind), run)


@pytest.mark.parametrize("odometry", [True, False])
@pytest.mark.parametrize("belief", ["auto", "samples"])
def test_one_lap_teaches_the_route_and_the_heading(odometry, belief):
    model, run = taught(odometry, belief=belief), repeated(odometry)
    estimates = followed(model, run)
    assert model.summary["one_pass"]
    assert np.median(position_errors(estimates, run)) < 0.4
    turns = wrap(np.array([each.mean[2] for each in estimates]) - run.states[:, 2])
    assert np.median(np.abs(turns)) < 0.1
    assert np.mean([each.status == "lost" for each in estimates]) < 0.2


def test_the_estimate_leaves_the_training_path():
    run, path = repeated(), filmed(LAP, 0).states[:, :2]
    on_path = np.linalg.norm(run.states[:, None, :2] - path, axis=2).min(axis=1)
    assert np.median(position_errors(followed(taught(belief="auto"), run), run)) < np.median(
        on_path
    )


@pytest.mark.slow
@pytest.mark.parametrize("quarters", range(4))
def test_every_fold_finds_where_the_camera_faces(quarters, monkeypatch):
    run, mounts, fit = filmed(LAP, 0, False)[:], [], surveying._fit_lens

    def watched(*arguments):
        mounts.append((lens := fit(*arguments)).mount)
        return lens

    monkeypatch.setattr(surveying, "_fit_lens", watched)
    run.states = run.states - [0, 0, quarters * np.pi / 2]
    fitted(run)
    assert len(mounts) > 1
    assert mounts == pytest.approx([quarters * np.pi / 2] * len(mounts))


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_the_baselines_get_the_same_descriptors(kind):
    run = repeated()
    assert np.median(position_errors(followed(taught(belief="auto"), run, kind), run)) < 0.5


@pytest.mark.parametrize(
    "config", [{"belief": "auto"}, {"belief": "samples"}, {"method": "low-rank"}]
)
@pytest.mark.slow
def test_odometry_carries_every_belief_through_a_blind_stop(config):
    def drift(odometry):
        # The robot stands for four seconds with a covered lens.
        run = repeated(odometry)[np.r_[:60, [59] * 40]]
        run = edited(run, slice(60, None), np.nan)
        run.t = 0.1 * np.arange(100)
        before, *_, after = followed(taught(odometry, **config), run)[59:]
        growth = np.trace((after.covariance - before.covariance)[:2, :2])
        return np.sqrt(np.sum((after.mean - before.mean)[:2] ** 2) + max(growth, 0))

    assert drift(True) < 0.3 < drift(False)


@pytest.mark.parametrize("belief", ["auto", "samples"])
def test_it_recovers_from_a_jump_and_smooths(belief):
    model, whole = taught(False, belief=belief), repeated(False)
    run = whole[np.r_[:30, 100:150]]
    run.t = 0.1 * np.arange(len(run))
    assert position_errors(followed(model, run), run)[-15:].max() < 0.8
    assert np.median(position_errors(model.filter().smooth(whole), whole)) < 0.4


@pytest.mark.parametrize("level", [0.0, 0.3])
def test_it_is_lost_in_the_dark_and_among_noise(level):
    noise = level * np.random.default_rng(0).random((50, WIDTH))
    run = edited(repeated()[:80], slice(30, None), noise)
    assert followed(taught(belief="auto"), run)[-1].status == "lost"


@pytest.mark.parametrize("kind", ["kbr", "ekf"])
@pytest.mark.parametrize("belief", ["auto", "samples"])
def test_no_frame_gives_a_nan(kind, belief):
    run, generator = repeated()[:40], np.random.default_rng(0)
    cells = cells_of(run.observations)
    for frame in cells[::2]:
        frame[generator.random(WIDTH) < generator.random() * 2] = generator.choice([np.nan, 0, 1])
    run = seeing(run, cells)
    run.t = np.cumsum(generator.choice([1e-6, 0.1, 1e4], len(run)))
    for estimate in followed(taught(belief=belief), run, kind):
        assert np.isfinite(estimate.mean).all()
        assert np.linalg.eigvalsh(estimate.covariance).min() > 0


@pytest.mark.parametrize("belief", ["auto", "samples"])
def test_a_saved_model_gives_the_same_estimates(tmp_path, belief):
    model, run = taught(belief=belief), repeated()[:20]
    model.save(tmp_path / "model.npz")
    loaded = Model.load(tmp_path / "model.npz")
    np.testing.assert_array_equal(
        *(position_errors(followed(each, run), run) for each in (model, loaded))
    )


@pytest.mark.slow
def test_a_second_camera_or_a_radio_stands_in_for_a_dead_camera():
    def beside(run, second, shown=1.0):
        radio = run.states[:, :2] + np.random.default_rng(len(run)).normal(0, 0.1, (len(run), 2))
        cells = cells_of(run.observations)
        return seeing(run, shown * cells, cells[:, ::-1] if second.geometry else radio)

    for second in (replace(CAMERA, name="rear"), Sensor("radio", 2)):
        model, run = (
            fitted(beside(filmed(LAP, 0), second), (CAMERA, second)),
            beside(repeated(), second, np.nan),
        )
        assert np.median(position_errors(followed(model, run), run)) < 0.4


@pytest.mark.slow
def test_a_camera_and_a_laser_each_stand_in_for_the_other():
    walls = np.array([[(-4.5, -3.5), (4.5, -3.5)], [(4.5, -3.5), (4.5, 3.5)]])
    walls = np.vstack([walls, -walls])

    def beside(run):
        return seeing(run, cells_of(run.observations), scans(run.states, walls=walls))

    model, run = fitted(beside(filmed(LAP, 0)), (CAMERA, Sensor("scan", 180))), beside(repeated())
    # The bare room looks the same to the laser after half a turn, so only the camera can tell.
    assert np.median(position_errors(followed(model, run), run)) < 0.03
    run.observations.channels[:] = np.nan
    assert np.median(position_errors(followed(model, run), run)) < 0.4


def test_a_distance_along_the_route_is_a_state_that_odometry_can_move():
    lap = filmed(34, 0)
    along = np.cumsum(np.r_[0, np.linalg.norm(np.diff(lap.states[:, :2], axis=0), axis=1)])
    run = Run(along[:, None], lap.observations, t=lap.t, motion=lap.motion)
    # Three times the teacher's speed, and blind for the last stretch.
    hasty = edited(run[100:250:3], slice(-10, None), np.nan)
    hasty.t = 0.1 * np.arange(len(hasty))
    last = followed(fitted(run, space=StateSpace(("s",))), hasty)[-1]
    assert last.mean == pytest.approx(hasty.states[-1], abs=0.3)


def test_odometry_alone_teaches_a_route(tmp_path):
    taught_drive = drive(20, 0)
    record(taught_drive, tmp_path / "teach")
    # The same way in less light, with an odometry that starts somewhere else.
    moved = replace(taught_drive, odometry=taught_drive.odometry + np.array([5, -3, 0]), seed=1)
    record(moved, tmp_path / "repeat", brightness=0.6)
    specs = {"state": ODOMETRY_TOPIC, "observation": IMAGE_TOPIC, "motion": ODOMETRY_TOPIC}
    model = api.train(tmp_path / "teach", **specs, config=Config(effort=0))
    [track] = api.evaluate(model, tmp_path / "repeat", filters="kbr").tracks["kbr"]
    offsets = (track.means - taught_drive.odometry[::2])[:, :2]
    assert np.median(np.linalg.norm(offsets, axis=1)) < 0.15


@pytest.fixture(scope="module")
def two_bags(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bags")
    for seed in range(2):
        record(drive(6, seed), folder / str(seed))
    return [folder / "0", folder / "1"], {"state": TRUTH_TOPIC, "observation": IMAGE_TOPIC}


def test_bags_are_read_in_other_processes_with_the_same_result(two_bags, tmp_path, monkeypatch):
    (tmp_path / "telling.py").write_text(
        "import os, warnings, kbr_filter\n"
        "def rows(image):\n"
        "    warnings.warn(str(os.getpid()), kbr_filter.KbrWarning)\n"
        "    return image.mean(axis=(0, 2))[::8]\n"
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("kbr_filter.parallel.jobs.LARGE_LOG", 0)
    (bags, specs), config = two_bags, Config(effort=0, features={IMAGE_TOPIC: "telling:rows"})
    with pytest.warns(KbrWarning) as caught:
        models = [api.train(bags, **specs, config=config, jobs=jobs) for jobs in (1, 2)]
    assert {each for warning in caught if (each := str(warning.message)).isdigit()} > {
        str(os.getpid())
    }
    assert models[0].summary["validation"] == models[1].summary["validation"]


def test_too_many_frames_are_refused(two_bags, monkeypatch):
    bags, specs = two_bags
    monkeypatch.setattr(limits, "MAX_FRAMES", 100)
    with pytest.raises(KbrError, match="has 120 frames, and training takes 100; lower"):
        api.train(bags, **specs, jobs=1)
    monkeypatch.setattr(limits, "MAX_FRAMES", 50)
    with pytest.raises(KbrError, match=f"{bags[0]}: {IMAGE_TOPIC} has 60 frames"):
        api.train(bags, **specs, jobs=1)


@pytest.mark.parametrize("odometry", [True, False])
def test_the_very_same_frame_is_a_stuck_driver(odometry):
    run = repeated(odometry)
    run = edited(run, slice(60, 90), cells_of(run.observations)[59])
    estimates = followed(taught(odometry, belief="auto"), run)
    stuck = {(each.status, each.reason) for each in estimates[62:80]}
    assert stuck == {("coasting" if odometry else "lost", "sensor is stuck")}
    assert estimates[-1].status == "ok"
    assert position_errors(estimates, run)[-1] < 0.6


def test_a_simulated_robot_may_stand_while_its_odometry_does():
    run = repeated()[np.r_[:60, [59] * 20]]
    run.t = 0.1 * np.arange(len(run))
    assert {each.status for each in followed(taught(belief="auto"), run)[60:]} == {"ok"}


@pytest.mark.parametrize("belief", ["auto", "samples"])
def test_the_robot_may_back_along_its_route(belief):
    run = repeated(False)[np.r_[:140, 138:10:-1]]
    run.t = 0.1 * np.arange(len(run))
    errors = position_errors(followed(taught(False, belief=belief), run), run)
    assert np.median(errors[160:]) < 0.4

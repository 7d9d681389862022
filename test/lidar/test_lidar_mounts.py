"""A scanner that is not where training saw it, and scanners that share a topic."""

import numpy as np
import pytest
from building import HALF_CIRCLE, PLANAR, composed, laser_run, scans
from hypothesis import given
from hypothesis import strategies as st
from scan_bags import cloud_scanner, scanner, write_tour
from scipy.spatial.transform import Rotation
from warehouse import poses_along
from worlds import replay

from kbr_filter import Config, KbrError, KbrWarning, Model, Run, evaluate, read_log, train
from kbr_filter.sensors.lidar.beams import Laser

SPECS = {"state": "/truth", "observation": "/scan", "motion": "/odom", "config": Config(effort=0)}
MOUNT = (0.1, 0.0, 0.0)


def on_tf(mount, upside_down=False):
    turn = Rotation.from_euler("ZX", [mount[2], np.pi * upside_down])
    return [*mount[:2], 0.3, *turn.as_quat()]


def bag(path, seed, mount, upside_down=False, frame="laser", has_tf=True, **options):
    sensors = {"/scan": scanner(frame, HALF_CIRCLE, mount, upside_down)}
    mounts = {frame: on_tf(mount, upside_down)} if has_tf else None
    return write_tour(path.with_suffix(".mcap"), seed, sensors, mounts, **options)


def p95(model, log, kind="kbr"):
    return evaluate(model, log, filters=kind, initial="truth", jobs=1).scores[kind]["p95"]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mounts")
    train(bag(folder / "train", 1, MOUNT), **SPECS).save(folder / "model.npz")
    return Model.load(folder / "model.npz")


@pytest.mark.parametrize(
    ("mount", "upside_down", "frame"),
    [
        ((0.4, 0.0, 0.0), False, "laser"),
        ((-0.3, 0.1, np.pi), False, "laser"),
        ((0.2, -0.1, 1.0), True, "another_lidar"),
    ],
)
def test_one_model_follows_each_robots_tf(model, tmp_path, mount, upside_down, frame):
    log = bag(tmp_path / "test", 2, mount, upside_down, frame, laps=0.4)
    assert max(p95(model, log), p95(model, log, "ekf")) < 0.03


def test_an_observation_grows_only_where_the_mount_has_changed(model, tmp_path):
    same, moved = (
        next(read_log(bag(tmp_path / str(x), 2, (x, 0, 0), laps=0.05), model)).observation
        for x in (0.1, 1)
    )
    assert len(same) == len(HALF_CIRCLE)
    assert moved[len(same) :] == pytest.approx([1, 0, HALF_CIRCLE[0], np.radians(1)], abs=1e-6)


def test_without_tf_the_trained_mount_holds_but_only_for_its_frame(model, tmp_path):
    assert p95(model, bag(tmp_path / "same", 2, MOUNT, has_tf=False, laps=0.2)) < 0.03
    with pytest.raises(KbrError, match="the frame is 'other'"):
        p95(model, bag(tmp_path / "other", 2, MOUNT, frame="other", has_tf=False, laps=0.05))


def test_a_model_that_saw_no_tf_follows_it_too(tmp_path):
    model = train(bag(tmp_path / "train", 1, MOUNT, has_tf=False), **SPECS)
    assert p95(model, bag(tmp_path / "test", 2, (-0.2, 0.1, 2.0), laps=0.3)) < 0.03


def test_training_logs_may_differ_in_their_mounts(tmp_path):
    logs = [bag(tmp_path / "a", 1, MOUNT), bag(tmp_path / "b", 3, (0.4, 0.1, 0.3), laps=0.5)]
    with pytest.warns(KbrWarning, match="elsewhere than at the first log's start"):
        model = train(logs, **SPECS, jobs=1)
    assert model.summary["truth"]["moved"] < 0.01
    assert p95(model, logs[1]) < 0.03


@pytest.mark.slow
def test_a_cloud_follows_tf(tmp_path):
    def log(name, seed, mount, **options):
        sensors, mounts = {"/scan": cloud_scanner("lidar", mount)}, {"lidar": on_tf(mount)}
        return write_tour(tmp_path / f"{name}.mcap", seed, sensors, mounts, **options)

    model = train(log("train", 1, MOUNT), **SPECS | {"state": "/truth:x,y,yaw"})
    assert p95(model, log("test", 2, (-0.3, 0.2, 2.5), laps=0.2)) < 0.05


@given(st.lists(st.floats(-1, 1), min_size=9, max_size=9))
def test_a_new_mount_keeps_the_states_offset_from_the_base(values):
    base, stated, live = np.reshape(values, (3, 3))
    (x, y, first), wanted = composed(base, stated), composed(base, live)
    laser = Laser(0, 1, first, 0.1, x, y, slot=1, stated=(*stated, 0.1))
    found = laser.placed_by(np.array([2.0, *live, 0.1]))
    is_mended = np.linalg.norm(live - [x, y, first]) < np.linalg.norm(live - stated) / 2
    assert (found.x, found.y, found.first) == pytest.approx(live if is_mended else wanted)


@pytest.mark.parametrize("frames", [("front", "rear"), ("front/laser", "rear/laser")])
def test_scanners_on_one_topic_are_told_apart(tmp_path, frames):
    mounts = dict(zip(frames, [(0.3, 0.2, 0.5), (-0.3, -0.2, 3.0)], strict=True))

    def log(name, seed, prefix="", **options):
        own = [scanner(prefix + frame, HALF_CIRCLE, mount) for frame, mount in mounts.items()]
        links = {prefix + frame: on_tf(mount) for frame, mount in mounts.items()}
        sensors = dict(zip(["/scan", "/scan "], own, strict=True))
        return write_tour(tmp_path / f"{name}.mcap", seed, sensors, links, **options)

    model = train(log("train", 1), **SPECS)
    assert [each.name for each in model.layout.sensors] == [f"/scan@{each}" for each in frames]
    assert p95(model, log("test", 2, "robot2/", laps=0.3)) < 0.03


@pytest.fixture(scope="module")
def of_arrays():
    return train(laser_run(1), **PLANAR, config=Config(effort=0))


@pytest.mark.parametrize("kind", ["kbr", "ekf"])
@pytest.mark.parametrize("mount", [(0, 0, 0.25), (0, 0, -1.5), (0, 0, np.pi)])
def test_a_mount_that_changed_unannounced_is_named(of_arrays, mount, kind):
    estimates = replay(of_arrays.filter(kind), laser_run(2, mount=mount))
    settled = estimates[50 if mount[2] < 3 else 120 :]
    assert {each.status for each in settled} == {"lost"}
    assert np.mean([each.reason == "odometry disagrees" for each in settled]) > 0.9


def test_a_scanner_that_moved_unannounced_shows_in_a_turn(of_arrays):
    poses = poses_along([(6, 2), (11, 2), (11, 7), (6, 7)])
    run = Run(poses, scans(poses, mount=(0.35, 0, 0)), t=0.25 * np.arange(len(poses)), motion=poses)
    reasons = [each.reason for each in replay(of_arrays.filter(), run)]
    assert set(reasons[9:16]) == {""}
    assert set(reasons[26:]) == {"odometry disagrees"}


def test_odometry_that_is_merely_rough_is_no_fault(of_arrays):
    run = laser_run(2)
    run.motion[:, :2] *= 1.25
    assert {each.status for each in replay(of_arrays.filter(), run)[9:]} == {"ok"}

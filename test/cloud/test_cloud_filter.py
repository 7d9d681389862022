"""A 3-D lidar in the made-up town: up the hill to train, and down it to test."""

from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from town_bags import AHEAD, SPINNING, lined, weaving, write_drive

from benchmarks import town
from benchmarks.clouds import OTHER, scores
from kbr_filter import Config, KbrError, Model, Run, evaluate, read_log, train, update
from kbr_filter.cli.main import main
from kbr_filter.geometry.se3 import compose
from kbr_filter.logs.maps.clouds import write_cloud
from kbr_filter.training.trainer import fit

QUICK, FULL, PLANAR = Config(effort=0), "/truth", "/truth:x,y,yaw"
BACK = {"seed": 2, "speed": -4.0, "seconds": 7.0}
ASKEW = [0.4, -0.2, 0.3, *Rotation.from_euler("ZY", [1.2, 0.25]).as_quat()]


def trained(log, state=FULL, **options):
    return train(log, state=state, observation="/points", config=QUICK, jobs=1, **options)


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("town")
    return write_drive(folder / "up.mcap"), write_drive(folder / "down.mcap", **BACK)


@pytest.fixture(scope="module")
def model_of(logs):
    @cache
    def model(state=FULL):
        trained(logs[0], state).save(path := logs[0].with_name("model.npz"))
        return Model.load(path)

    return model


def assert_tracks(model, log, metres=0.03, degrees=0.2, **options):
    found = scores(model, log, **options)
    assert found["RMSE"] < metres
    assert found["rotation"] < degrees
    assert found["lost"] == 0


@pytest.mark.parametrize("state", [FULL, PLANAR])
@pytest.mark.parametrize("how", [{}, {"smooth": True}, {"kind": "ekf"}, {"kind": "ukf"}])
def test_it_finds_and_follows_the_robot_on_a_slope(model_of, logs, state, how):
    assert_tracks(model_of(state), logs[1], **how)


@pytest.mark.slow
def test_the_papers_rule_follows_it_too(model_of, logs, tmp_path):
    write_cloud(tmp_path / "town.ply", model_of().point_cloud())
    for state in (FULL, PLANAR):
        model = trained((), state, map=tmp_path / "town.ply", method="paper")
        assert "Kernel Bayes' Rule on pairs" in model.update
        assert_tracks(model, write_drive(tmp_path / f"{len(state)}.mcap", 1.0, 0.1), 0.06, 0.4)


def test_it_recovers_from_a_jump_and_is_lost_in_another_town(model_of, logs, tmp_path):
    model = model_of()
    steps, running = [*read_log(logs[1], model)], model.filter()
    estimates = [
        running.step(at / 4, each.observation) for at, each in enumerate(steps[:10] + steps[20:])
    ]
    assert np.linalg.norm(estimates[-1].mean[:3] - weaving(np.array([6.75]), 2, -4.0)[0, :3]) < 0.05
    assert estimates[-1].status == "ok"
    assert scores(model, write_drive(tmp_path / "far.mcap", 3.0, covered=range(99)))["lost"] == 1


@pytest.mark.slow
@pytest.mark.parametrize(("state", "on_tf"), [(FULL, False), (PLANAR, False), (FULL, True)])
def test_the_mount_comes_from_tf_or_from_the_drive(tmp_path, state, on_tf):
    options = {"mount": ASKEW, "on_tf": on_tf, "swing": 0.4}
    model = trained(write_drive(tmp_path / "up.mcap", **options), state)
    assert ("from where the log puts it" in " ".join(model.describe().split())) != on_tf
    options["mount"] = [0, 0, 0.2, 0, 0, 1, 0] if on_tf else ASKEW
    assert_tracks(model, write_drive(tmp_path / "down.mcap", **BACK, **options), 0.08, 0.6)


def test_a_solid_state_lidar_needs_no_rings(tmp_path):
    model = trained(write_drive(tmp_path / "up.mcap", beams=AHEAD, boxes=lined))
    assert_tracks(
        model, write_drive(tmp_path / "again.mcap", 5.0, beams=AHEAD, boxes=lined, seed=1), 0.06
    )


@pytest.mark.slow
@pytest.mark.parametrize(("motion", "degrees"), [(None, 0.5), ("/odom", 0.2), ("/imu", 0.25)])
def test_a_sweep_is_undone(tmp_path, motion, degrees):
    options = {"sweep": 0.1, "period": 0.1, "swing": 0.5, "on_tf": True, "speed": 8.0}
    model = trained(write_drive(tmp_path / "up.mcap", 4.0, **options), motion=motion)
    assert_tracks(model, write_drive(tmp_path / "b.mcap", 1.7, seed=2, **options), 0.05, degrees)


@pytest.mark.slow
def test_rough_truth_and_another_frame_are_corrected(logs, tmp_path):
    def rough(poses):
        noise = np.random.default_rng(0).normal(0, [0.1] * 3 + [0.02] * 3, (len(poses), 6))
        return town.LIDAR.space.plus(poses, noise)

    def shifted(poses):
        return compose(np.tile([0.8, -0.5, 0.3, 0, 0, 0.02, 1], (len(poses), 1)), poses)

    first = write_drive(tmp_path / "a.mcap", spoil=rough)
    model = trained([first, write_drive(tmp_path / "b.mcap", 6.0, spoil=shifted, seed=4)])
    assert "b.mcap is in another frame" in " ".join(model.describe().split())
    assert_tracks(model, logs[1], 0.07, 0.4)


@pytest.mark.slow
def test_a_tunnel_widens_the_ellipse_along_itself():
    walls = [[-500, -4, 0], [500, -3, 9]], [[-500, 3, 0], [500, 4, 9]], [[-500, -4, 4], [500, 4, 5]]

    def drive(x):
        poses = town.on_the_ground(x, 0.5 * np.sin(x / 3), 0 * x)
        clouds = (
            np.random.default_rng(0).permutation(town.seen(at, SPINNING, np.array(walls), n))
            for n, at in enumerate(poses)
        )
        return Run(poses, town.scanned(clouds), t=x)

    kernel, run = (
        fit([drive(np.arange(-200.0, -130))], town.LIDAR, QUICK).maps[0],
        drive(np.array([-170.3])),
    )
    found = kernel.refine(kernel.read(run.observations[0]), run.states, np.eye(6)[None] * 0.01)
    along, across, up = np.linalg.inv(found.information[0] + 1e-2 * np.eye(6)).diagonal()[:3] ** 0.5
    assert along > 2 > 0.05 > max(across, up)


@pytest.mark.parametrize("state", [FULL, PLANAR])
def test_an_update_follows_the_town(model_of, logs, tmp_path, state):
    van, old = np.array([[[6, 2.5, 0], [10, 3.8, 2.2]]]), model_of(state)

    def on_van(model):
        points = model.point_cloud()
        points[:, 2] += town.HEIGHT * (state == PLANAR)
        return np.all(np.abs(points - [8, 3.1, 1.4]) < [2.2, 0.9, 1], axis=1).sum()

    def with_van(place):
        return np.vstack([town.boxes_near(place), van])

    parked = update(
        old,
        write_drive(tmp_path / "a.mcap", 12.0, boxes=with_van, seed=1),
        report=tmp_path / "r.html",
    )
    gone = update(parked, write_drive(tmp_path / "b.mcap", 12.0, seed=3))
    assert on_van(old) == 0
    assert on_van(parked) > max(400, 4 * on_van(gone))
    assert_tracks(gone, logs[1])


def test_a_saved_cloud_is_all_that_a_model_needs(model_of, logs, tmp_path):
    model_of().save(tmp_path / "model.npz")
    assert main(["map", str(tmp_path / "model.npz"), "-o", str(tmp_path / "town.pcd")]) == 0
    assert_tracks(trained((), map=tmp_path / "town.pcd"), logs[1], 0.04)
    model = train(logs[0], map=tmp_path / "town.pcd", observation="/points", config=QUICK, jobs=1)
    evaluation = evaluate(model, logs[1], state=FULL, report=tmp_path / "report.html", jobs=1)
    assert evaluation.scores["kbr"]["median"] < 0.04
    assert "learned walls" in (tmp_path / "report.html").read_text()


def test_a_stray_point_in_a_saved_cloud_changes_nothing(model_of, tmp_path):
    points, models = model_of().point_cloud(), []
    for own in (points, np.vstack([points, [9e4, -7e4, 300]])):
        write_cloud(tmp_path / "town.pcd", own)
        models.append(trained((), map=tmp_path / "town.pcd").point_cloud())
    np.testing.assert_array_equal(*models)


def test_map_replaces_only_its_own_files(model_of, tmp_path, capsys):
    model_of().save(model := tmp_path / "model.npz")
    for name in ("site.pcd", "site.pgm"):
        (tmp_path / name).write_text("surveyed")
    for name in ("site.pcd", "site.yaml"):
        assert main(["map", str(model), "-o", str(tmp_path / name)]) == 2
        assert "would be lost" in capsys.readouterr().err
    assert {each.read_text() for each in tmp_path.glob("site.*")} == {"surveyed"}
    for name in ("new.pcd", "new.ply", "new.yaml") * 2:
        assert main(["map", str(model), "-o", str(tmp_path / name)]) == 0


@pytest.mark.slow
def test_the_grid_holds_only_what_is_in_the_way(tmp_path):
    gate = np.array(
        [[[8, -9, 0], [8.4, -2.5, 3]], [[8, 2.5, 0], [8.4, 9, 3]], [[8, -9, 2.1], [8.4, 9, 3]]]
    )
    log = write_drive(tmp_path / "up.mcap", boxes=lambda at: np.vstack([town.boxes_near(at), gate]))
    grid = (model := trained(log)).grid_map()
    # The gate's two faces are not pulled together.
    assert "the scans agree with the true poses" in model.describe()

    def near(x, y):
        (row,), (column,) = grid.indices(np.array([[x, y]]))
        return grid.cells[row - 2 : row + 3, column - 2 : column + 3]

    assert near(8, 3.2).max() == 100
    assert all((near(x, 0) == 0).all() for x in (8.2, 15, 30))


def test_a_site_that_is_too_large_is_refused(tmp_path):
    write_cloud(
        tmp_path / "land.pcd", np.random.default_rng(0).uniform(0, 5000, (100_000, 3)) * [1, 1, 0]
    )
    with pytest.raises(KbrError, match=r"land\.pcd covers \d.* km², and a model takes 4 km²"):
        trained((), map=tmp_path / "land.pcd")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "state", "limit"),
    [
        ("balm", FULL, 0.05),
        ("nclt", FULL, 0.2),
        pytest.param("nclt", PLANAR, 0.1, marks=pytest.mark.long),
    ],
)
def test_real_lidars(data_folder, name, state, limit):
    model = train(data_folder / name / "train", state=state, observation="/scan", config=QUICK)
    found = scores(model, data_folder / name / "test")
    assert found["RMSE"] <= limit
    assert found["rotation"] <= 0.5
    assert found["unannounced"] <= 0.03
    assert found["lost"] <= 0.05
    assert scores(model, data_folder / OTHER[name] / "test")["lost"] >= 0.9


@pytest.mark.slow
def test_late_stamps_are_found_and_made_up_for(tmp_path):
    way = {"period": 0.1, "swing": 0.4, "late": 0.06}
    model = trained(write_drive(tmp_path / "a.mcap", **way), motion="/odom")
    assert model.layout.source["delays"] == pytest.approx([0.06], abs=0.015)
    assert_tracks(model, write_drive(tmp_path / "b.mcap", 4.0, seed=2, **way), 0.06, 0.6)

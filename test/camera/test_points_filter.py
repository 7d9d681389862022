import warnings
from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest
from flights import POSE, Lens, flight, write_flight, write_table
from scipy.spatial.transform import Rotation

import kbr_filter
from benchmarks.typed import observations_of
from kbr_filter import Config, KbrError, Model
from kbr_filter.evaluation.metrics import errors_of

slow = pytest.mark.slow
ASIDE, PLANAR = (0.3, -0.2, 0.3), (1, 1, 0, 0.2, 0.2, 1)
# A drone's: wide, rolled by a quarter turn, and off the body's centre.
DRONE = Lens(105, (-0.28, 0.074, 0.0, 0.0), shift=(0.1, 0.05, -0.05), turn=(1.57, 0, 0))
FISHEYE = Lens(78, model="equidistant", shift=(0.1, 0.0, 0.0), turn=(0.3, 0.6, 0.5))


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    @cache
    def written(seed, lens=DRONE, axes=(1,) * 6, room=0, light=lambda row, grey: grey):
        poses = flight(3.5 if seed else 6, seed, ASIDE if seed else (0, 0, 0), axes)
        lenses = (
            dict(zip(("left", "right"), lens, strict=True))
            if type(lens) is tuple
            else {"image": lens}
        )
        return write_table(tmp_path_factory.mktemp("flight") / "log", poses, lenses, room, light)

    return written


def trained(log, state=POSE, observation="image", motion=None, **config):
    names = {
        "state": state,
        "observation": observation,
        "motion": motion,
        "angles": "yaw" * ("yaw" in state),
    }
    return kbr_filter.train(log, **names, config=Config(effort=0, **config), jobs=1)


@pytest.fixture(scope="module")
def drone(table):
    return trained(table(0), motion="wx,wy,wz")


def errors(model, log, kind="kbr", **options):
    evaluation = kbr_filter.evaluate(model, log, filters=kind, jobs=1, **options)
    return errors_of(evaluation.space, evaluation.tracks[kind][0])


def check_exact(found, metres=0.015, degrees=0.3):
    assert np.median(found.position) < metres
    assert np.median(found.rotation) < degrees
    assert found.lost.mean() < 0.15
    assert found.covered.mean() > 0.8


def test_the_lens_and_the_mount_are_fitted(drone):
    kernel = drone.kernels[-1]
    assert kernel.views.optics.focal == pytest.approx(DRONE.focal, rel=0.02)
    np.testing.assert_allclose(kernel.body.shift, DRONE.shift, atol=0.02)
    assert (Rotation.from_matrix(kernel.body.turn) * DRONE.mount.inv()).magnitude() < 0.02
    assert "fitted" in drone.describe()
    assert not drone.summary["one_pass"]


@pytest.mark.parametrize("kind", ["kbr", "ekf", "ukf"])
def test_every_filter_finds_a_full_pose_off_the_path(drone, table, kind):
    check_exact(errors(drone, table(1), kind))


def test_a_saved_model_smooths(drone, table, tmp_path):
    drone.save(tmp_path / "model.npz")
    check_exact(errors(Model.load(tmp_path / "model.npz"), table(1), smooth=True))


def test_points_are_found_in_dim_light(drone, table):
    check_exact(errors(drone, table(1, light=lambda row, grey: 0.15 * grey)))


def test_a_covered_lens_is_announced_and_overcome(drone, table):
    found = errors(drone, table(1, light=lambda row, grey: grey * (not 8 < row < 16)))
    assert (found.lost | (found.covered > 0) | (found.position < 0.1)).all()
    assert found.lost[12:16].all()
    assert found.position[-8:].max() < 0.03


def test_another_room_is_lost(drone, table):
    assert errors(drone, table(1, room=1)).lost.all()


@pytest.mark.slow
def test_a_planar_robot_knows_its_offset_and_falls_back_on_whole_frames(table):
    lens = Lens(shift=(0.3, 0.0, 0.4))
    model = trained(table(0, lens, PLANAR), "x,y,yaw")
    assert model.summary["constants"]["kbr"]["belief"] == "cloud"
    check_exact(errors(model, table(1, lens, PLANAR)), 0.02)
    steps = kbr_filter.read_log(table(0, lens, PLANAR), model)
    running = model.filter()
    for step in steps:
        cells = step.observation.measurements[0].value._replace(snapshot=None)
        estimate = running.step(step.t, observations_of([cells])[0])
    assert np.linalg.norm(estimate.mean[:2] - flight(6, 0, axes=PLANAR)[-1, :2]) < 0.3
    assert estimate.status == "ok"


def test_a_bag_states_the_lens_and_the_mount(tmp_path):
    log = write_flight(tmp_path / "first", flight(4, 0), FISHEYE, FISHEYE)
    model = trained(log, "/truth", "/eye/image_raw")
    assert "as stated" in model.describe()
    np.testing.assert_allclose(model.kernels[-1].body.shift, FISHEYE.shift, atol=0.01)
    check_exact(errors(model, write_flight(tmp_path / "second", flight(3, 1, ASIDE), FISHEYE)))


@slow
@pytest.mark.parametrize(("focal", "words"), [(105, "as stated"), (300, "does not suit")])
def test_the_config_s_lens_is_used_unless_it_is_wrong(table, focal, words):
    lens = {"focal": focal, "centre": [90, 63], "distortion": list(DRONE.distortion)}
    model = trained(table(0), cameras={"image": lens | {"mount": list(DRONE.shift)}})
    assert words in model.describe()
    check_exact(errors(model, table(1)))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"focal": -3}, "focal must be a number"),
        ({"centre": [1, 2]}, "needs its focal length"),
        ({"focal": 100, "distortion": 0.1}, r"must be \[k1"),
        ({"focal": 100, "model": "fov"}, "is one of plumb_bob"),
        ({"fx": 100}, "has no setting 'fx'"),
    ],
)
def test_a_bad_lens_in_the_config_is_named(settings, words):
    with pytest.raises(KbrError, match=words):
        Config(cameras={"image": settings})


def test_the_config_must_name_a_camera(table):
    with pytest.raises(KbrError, match="'eye', which is not an image observation"):
        trained(table(0), cameras={"eye": {"focal": 100}})


@slow
def test_an_attitude_needs_no_position(table):
    model = trained(table(0), "qx,qy,qz,qw", motion="wx,wy,wz")
    check_exact(errors(model, table(1)), 0.01, 0.6)


@slow
def test_depths_give_a_tripod_its_points(table):
    still = (0.02, 0.02, 0.02, 1, 1, 1)
    model = trained(table(0, Lens(), still), observation="image,depth")
    assert "by their depths" in model.describe()
    check_exact(errors(model, table(1, Lens())), 0.05, 1.0)


@slow
def test_depths_in_another_unit_are_left_out(tmp_path):
    log = write_table(tmp_path / "log", flight(4, 0), {"image": Lens()})
    for path in map(str, log.parent.glob("depth*")):
        cv2.imwrite(path, 5 * cv2.imread(path, cv2.IMREAD_UNCHANGED))
    assert "depth image is unused" in trained(log, observation="image,depth").describe()


@slow
def test_a_stereo_pair_is_two_cameras(table):
    pair = Lens(shift=(0.0, 0.06, 0.0)), Lens(shift=(0.0, -0.06, 0.0))
    model = trained(table(0, pair), observation="left,right")
    baseline = model.kernels[1].body.shift - model.kernels[2].body.shift
    np.testing.assert_allclose(baseline, [0, 0.12, 0], atol=0.02)
    check_exact(errors(model, table(1, pair)))


@slow
def test_the_paper_s_rule_takes_the_same_points(table):
    model = trained(table(0), method="paper")
    assert "Kernel Bayes' Rule on pairs" in model.update
    check_exact(errors(model, table(1)))


@pytest.mark.slow
def test_an_update_learns_a_repapered_room_beside_the_old(drone, table):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        updated = kbr_filter.update(drone, table(0, room=1), state=POSE)
    assert "views show something new" in " ".join(updated.describe().split())
    for room in (0, 1):
        check_exact(errors(updated, table(1, room=room)))


def test_pictures_without_corners_are_compared_whole(table):
    model = trained(table(0, light=lambda row, grey: 0.2 * cv2.GaussianBlur(grey, (0, 0), 20)))
    assert "compared whole" in model.describe()


def test_a_camera_that_is_moved_follows_tf(tmp_path):
    moved = replace(FISHEYE, shift=(0.25, 0.1, -0.1), turn=(0.3, 0.5, 0.7))
    log = write_flight(tmp_path / "first", flight(4, 0), FISHEYE, FISHEYE)
    model = trained(log, "/truth", "/eye/image_raw")
    check_exact(
        errors(model, write_flight(tmp_path / "second", flight(3, 0), moved, moved)), 0.03, 1
    )


@slow
def test_a_head_may_pan_in_training_too(tmp_path):
    log = write_flight(tmp_path / "first", flight(4, 0), FISHEYE, FISHEYE, pan=0.3)
    model = trained(log, "/truth", "/eye/image_raw")
    check_exact(
        errors(model, write_flight(tmp_path / "second", flight(3, 0), FISHEYE, FISHEYE)), 0.03, 1
    )


@slow
def test_a_camera_follows_its_camera_info(tmp_path):
    model = trained(
        write_flight(tmp_path / "first", flight(4, 0), FISHEYE, FISHEYE), "/truth", "/eye/image_raw"
    )
    longer = replace(FISHEYE, focal=110, model="plumb_bob", distortion=DRONE.distortion)
    for at, lens in enumerate([longer, replace(FISHEYE, focal=150, size=(400, 240))]):
        check_exact(
            errors(model, write_flight(tmp_path / f"{at}", flight(3, 0), lens, lens)), 0.03, 1
        )

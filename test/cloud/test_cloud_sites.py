"""A 3-D lidar on sites as users have them: others' clouds, traffic, storeys, mounts and clocks."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from town_bags import SPINNING, lined, weaving, write_drive

from benchmarks import town
from benchmarks.clouds import scores
from kbr_filter import Config, KbrError, KbrWarning, read_log, train
from kbr_filter.geometry import se3
from kbr_filter.logs.maps.clouds import write_cloud

pytestmark = pytest.mark.slow
QUICK, SURVEY = Config(effort=0), weaving(np.arange(0, 11, 0.25))
SWEPT = {"sweep": 0.1, "period": 0.1, "swing": 0.5, "on_tf": True, "speed": 8.0}


def surveyed(poses=SURVEY, boxes=lambda _: None):
    points = np.vstack([se3.apply(at, town.seen(at, SPINNING, boxes(at))) for at in poses])
    return points[np.isfinite(points[:, 0])]


def in_map(path, points=None, **options):
    if points is not None:
        write_cloud(path, points)
    return train(map=path, observation="/points", **options)


def trained(log, observation="/points", **options):
    return train(log, state="/truth", observation=observation, config=QUICK, jobs=1, **options)


def driven(model, poses, boxes=lambda _: None):
    """From nothing: each step's error in metres, and whether it is lost."""
    shuffled = np.random.default_rng(0).permutation
    clouds = town.scanned(shuffled(town.seen(at, SPINNING, boxes(at))) for at in poses)
    running = model.filter()
    estimates = [running.step(at / 4, each) for at, each in enumerate(clouds)]
    return np.array([each.mean[:3] for each in estimates]), np.array(
        [each.status == "lost" for each in estimates]
    )


def assert_finds(model, move=se3.IDENTITY, boxes=lambda _: None, metres=0.05):
    places, lost = driven(model, poses := weaving(np.arange(3, 8, 0.25), seed=2), boxes)
    assert not lost[10:].any()
    assert np.linalg.norm(places - se3.apply(move, poses[:, :3]), axis=1)[~lost].max() < metres


def assert_tracks(model, log, metres=0.05, degrees=0.25):
    found = scores(model, log)
    assert found["RMSE"] < metres
    assert found["rotation"] < degrees
    assert found["lost"] == 0


@pytest.mark.parametrize("degrees", [(90, 0, 0), (180, 0, 0), (170, 25, 40), (0, -30, 0)])
def test_a_cloud_whose_z_is_not_up(tmp_path, degrees):
    move = [1, 2, 3, *Rotation.from_euler("xyz", degrees, degrees=True).as_quat()]
    assert_finds(in_map(tmp_path / "site.pcd", se3.apply(move, surveyed())), move)


def test_a_cloud_in_utm_coordinates(tmp_path):
    move = [412_345.6, 5_712_345.6, 312.3, 0, 0, 0, 1]
    with pytest.warns(KbrWarning, match="doubles"):
        model = in_map(tmp_path / "site.pcd", se3.apply(move, surveyed()))
    assert_finds(model, move)


def test_a_cloud_without_its_ground(tmp_path):
    points = surveyed(boxes=lined)
    points = points[points[:, 2] > town.ground(points[:, 0]) + 0.2]
    assert_finds(in_map(tmp_path / "site.pcd", points), boxes=lined, metres=0.3)


def test_tiles_are_one_cloud(tmp_path):
    points, folder = surveyed(), tmp_path / "site" / "pointcloud_map"
    folder.mkdir(parents=True)
    with pytest.raises(KbrError, match="tiles"):
        in_map(folder)
    for at, tile in enumerate(np.array_split(points, 3)):
        write_cloud(folder / f"{at}.{'pcd' if at else 'ply'}", tile)
    (folder / "._1.pcd").write_text("a Mac's leftovers")
    (folder / "pointcloud_map_metadata.yaml").write_text("x_resolution: 20")
    whole = in_map(tmp_path / "site.pcd", points).point_cloud()
    np.testing.assert_array_equal(in_map(folder.parent).point_cloud(), whole)


def among_buses(pose):
    buses = [
        [[-5, 1.6, 0], [4, 4, 3.5]],
        [[-4, -4, 0], [5, -1.6, 3.5]],
        [[-9, -1.2, 0], [-4, 1.2, 3]],
    ]
    return np.vstack([lined(pose), np.array(buses) + pose[:3] - [0, 0, town.HEIGHT]])


def test_the_background_holds_a_robot_among_buses_but_no_robot_in_another_town(tmp_path):
    model, poses = (
        in_map(tmp_path / "site.pcd", surveyed(boxes=lined)),
        weaving(np.arange(0, 3.5, 0.1)),
    )
    places, lost = driven(model, poses, lambda at: (among_buses if at[0] > 4 else lined)(at))
    assert not lost[10:].any()
    assert np.linalg.norm(places - poses[:, :3], axis=1)[10:].max() < 0.15
    far = weaving(np.arange(0, 2, 0.1)) + [0, 200, 0, 0, 0, 0, 0]  # noqa: RUF005
    assert driven(model, far, among_buses)[1].all()


def storeys(closed=False):
    """Three floors of one plan, and furniture of their own. The lift is in a corner."""
    parts = []
    for floor in range(3):
        plan = [
            [[-20, 0, 0], [-19.8, 10, 3.5]],
            [[-0.2, 0, 0], [0, 10, 3.5]],
            [[-20, -0.2, 0], [0, 0, 3.5]],
        ]
        plan += [
            [[-20, 10, 0], [0, 10.2, 3.5]],
            [[-20, 0, 3.2], [0, 10, 3.5]],
            [[-9, 6, 0], [-7, 10, 3.5]],
        ]
        plan += [[[-20, 2, 0], [-17.6, 2.2, 3.5]]] + int(closed) * [
            [[-17.8, 0, 0], [-17.6, 2.2, 3.5]]
        ]
        corners = np.random.default_rng(floor).uniform([-17, 3.5, 0], [-2, 8, 0], (6, 3))
        furniture = np.stack([corners, corners + np.array([1.2, 1.2, 1.6])], axis=1)
        parts.append(np.vstack([plan, furniture]) + np.array([0, 0, 3.5 * floor]))
    return np.vstack(parts)


def along(start, end, floor, count):
    x = np.linspace(start, end, count)
    return town.on_the_ground(x, 0 * x + 1.1, 0 * x) + np.eye(7)[2] * 3.5 * floor


@pytest.mark.parametrize("floor", [0, 1, 2])
def test_after_a_ride_in_a_lift_it_is_never_ok_on_the_wrong_floor(tmp_path, floor):
    survey = np.vstack([along(-19, -1, each, 40) for each in range(3)])
    model = in_map(tmp_path / "site.pcd", surveyed(survey, lambda _: storeys()))
    # The cabin's walls ride along, so it looks the same all the way.
    ride = np.vstack([along(-18.8, -18.8, each, 6) for each in (1, floor)])
    poses = np.vstack([along(-10, -18.7, 1, 30), ride, along(-18.7, -2, floor, 60)])
    places, lost = driven(model, poses, lambda at: storeys(at[0] < -18.75))
    assert not lost[15:25].any()
    assert not lost[-10:].any()
    assert np.linalg.norm(places - poses[:, :3], axis=1)[~lost].max() < 0.3


@pytest.mark.parametrize("motion", [None, "/odom"])
@pytest.mark.parametrize("deskewed", [True, False])
def test_training_finds_whether_the_driver_has_deskewed(tmp_path, motion, deskewed):
    model = trained(
        write_drive(tmp_path / "a.mcap", 4.0, deskewed=deskewed, **SWEPT), motion=motion
    )
    (feed,) = model.layout.source["observations"]
    assert feed["decoder"]["settings"]["is_skewed"] is not deskewed
    log = write_drive(tmp_path / "b.mcap", 1.7, seed=2, deskewed=deskewed, **SWEPT)
    assert_tracks(model, log, degrees=0.5)


def test_a_model_of_a_map_alone_finds_that_on_the_way(tmp_path):
    model = in_map(tmp_path / "site.pcd", surveyed(), motion="/odom")
    log = write_drive(tmp_path / "a.mcap", 3.5, deskewed=True, **SWEPT)
    running, truth = model.filter(), weaving(np.arange(0, 3.5, 0.1), speed=8.0, swing=0.5)
    places = np.array([running.step(*step[:3]).mean[:3] for step in read_log(log, model)])
    assert np.linalg.norm(places - truth[:, :3], axis=1)[-10:].max() < 0.05


def test_a_lidar_on_its_own_clock_is_put_on_the_odometry_s(tmp_path):
    model = in_map(tmp_path / "site.pcd", surveyed(), motion="/odom")
    usual, own = (
        write_drive(tmp_path / f"{each}.mcap", 2.0, on_tf=True, uptime=each)
        for each in (False, True)
    )
    with pytest.warns(KbrWarning, match="/points is stamped by a clock of its own"):
        steps = list(read_log(own, model))
    for step, other in zip(steps, read_log(usual, model), strict=True):
        assert step.t == other.t
        np.testing.assert_array_equal(step.motion, other.motion)


def test_a_gyro_follows_tf(tmp_path):
    first, second = Rotation.from_euler("xz", [[90, 0], [180, 90]], degrees=True)
    model = trained(write_drive(tmp_path / "a.mcap", 4.0, gyro=first, **SWEPT), motion="/imu")
    assert_tracks(model, write_drive(tmp_path / "b.mcap", 1.7, seed=2, gyro=second, **SWEPT))


def test_training_refines_each_lidar_s_mount(tmp_path):
    rear = np.r_[0.1, 0, 0.05, Rotation.from_euler("zy", [4, 2], degrees=True).as_quat()]
    model = trained(write_drive(tmp_path / "a.mcap", rear=rear), ["/points", "/rear"])
    assert "/rear is turned by 4.5 deg" in " ".join(model.describe().split())
    assert_tracks(model, write_drive(tmp_path / "b.mcap", 5.0, seed=2, rear=rear), 0.03, 0.15)

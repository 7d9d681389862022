"""Scanners and clouds in bags, and the map that comes out."""

import cv2
import numpy as np
import pytest
import yaml
from building import HALF_CIRCLE
from hypothesis import given
from hypothesis import strategies as st
from scan_bags import (
    ROOM_HEIGHT,
    SENSOR_HEIGHT,
    cloud_message,
    cloud_scanner,
    scanner,
    write_tour,
)
from scipy.spatial.transform import Rotation

from benchmarks.rough import wall_points
from kbr_filter import Config, KbrError, evaluate, train
from kbr_filter.cli.main import main
from kbr_filter.logs.bags.writer import build_header
from kbr_filter.logs.reader import plan_layout
from kbr_filter.messages.specs import Selection
from kbr_filter.sensors.lidar.clouds import FROM_OPTICAL, CloudDecoder, points_of

QUICK = Config(effort=0)


def trained_and_scored(folder, sensors, mounts=None, config=QUICK):
    training = write_tour(folder / "train.mcap", 1, sensors, mounts)
    model = train(
        training, state="/truth", observation=list(sensors), motion="/odom", config=config
    )
    test = write_tour(folder / "test.mcap", 2, sensors, backwards=True, laps=0.5)
    return model, evaluate(model, test, filters="kbr", jobs=1).scores["kbr"]


def test_two_scanners_share_one_map(tmp_path):
    quarter = HALF_CIRCLE[45:135]
    sensors = {
        "/left": scanner("left", quarter, (0.2, 0.2, 1.2)),
        "/right": scanner("right", quarter, (-0.3, -0.1, -2.0), upside_down=True),
    }
    model, scores = trained_and_scored(tmp_path, sensors)
    mounts = [(laser.x, laser.y, np.sign(laser.step)) for laser in model.kernels[1].lasers]
    assert np.array(mounts) == pytest.approx(np.array([(0.2, 0.2, 1), (-0.3, -0.1, -1)]), abs=0.02)
    assert scores["p95"] < 0.04


def test_the_mount_is_read_from_tf(tmp_path):
    hanging = Rotation.from_euler("ZX", [0.5, np.pi]).as_quat()
    sensors, mounts = {"/scan": scanner("laser", HALF_CIRCLE)}, {"laser": [0.3, 0.1, 1, *hanging]}
    bag = write_tour(tmp_path / "run.mcap", 1, sensors, mounts, laps=0.05)
    geometry = plan_layout([bag], Selection("/truth", ["/scan"])).sensors[0].geometry
    assert geometry["mount"] == pytest.approx([0.3, 0.1, 0.5])
    assert geometry["upside_down"]


@pytest.mark.parametrize("scans", [{"/points": True}, {}], ids=["as flat scans", "in 3-D"])
def test_a_cloud_localises_without_its_floor_and_ceiling(tmp_path, scans):
    pitched = Rotation.from_euler("ZY", [1.0, 0.3])
    sensors = {"/points": cloud_scanner("lidar", (0.2, 0, 0), pitched)}
    model, scores = trained_and_scored(tmp_path, sensors, config=Config(effort=0, scans=scans))
    assert [each.is_flat for each in model.maps] == [bool(scans)]
    assert scores["p95"] < 0.05
    x, y = wall_points(model).T
    assert not np.any((x > 6) & (x < 12) & (y > 1) & (y < 3.5))
    if site := getattr(model.maps[0], "site", None):
        assert site.voxels.size * np.ptp(site.path[:, 2]) < 0.08


@pytest.mark.parametrize(
    ("frame", "turn", "is_on_tf"),
    [
        ("lidar", Rotation.identity(), False),
        ("camera_optical_frame", FROM_OPTICAL, False),
        ("lidar", Rotation.from_euler("XY", [np.pi, 0.9]), True),
    ],
)
def test_the_floor_and_the_ceiling_are_found_however_the_sensor_hangs(frame, turn, is_on_tf):
    clouds = [
        cloud_scanner(frame, turn=turn)(0, pose) for pose in [(2, 2, 0), (9, 2, 1), (9, 7, 3)]
    ]
    borders = CloudDecoder.fit(clouds, turn if is_on_tf else None).borders
    expected = -SENSOR_HEIGHT, ROOM_HEIGHT - SENSOR_HEIGHT
    assert (borders[0], borders[-1]) == pytest.approx(expected, abs=0.04)


def test_a_flat_cloud_is_a_scan():
    angles = np.radians(np.arange(0, 360, 2))
    points = np.zeros((1, 180), [("x", "<f4"), ("y", "<f4")])
    points["x"], points["y"] = 3 * np.cos(angles), 3 * np.sin(angles)
    cloud = cloud_message(points, build_header(0, "laser"))
    ranges = CloudDecoder.fit([cloud], None)(cloud)
    assert ranges[::4] == pytest.approx(3)


@given(
    st.permutations(["x", "y", "z", "ring"]),
    st.sampled_from(["<f4", "<f8", ">f4", ">f8"]),
    st.integers(0, 5),
    st.integers(0, 7),
    st.integers(1, 3),
)
def test_any_field_layout_gives_the_same_points(names, kind, gap, padding, rows):
    formats = [kind[0] + "u2" if name == "ring" else kind for name in names]
    offsets = np.cumsum([0] + [int(each[2]) + gap for each in formats]).tolist()
    layout = {"names": names, "formats": formats, "offsets": offsets[:-1], "itemsize": offsets[-1]}
    points, values = (
        np.zeros((rows, 4), layout),
        np.arange(1.0, 12 * rows + 1).reshape(rows, 4, 3) / 2,
    )
    values[0, 0, 1], values[0, 1, 2], values[0, 2] = np.nan, np.inf, 0
    points["x"], points["y"], points["z"] = np.moveaxis(values, -1, 0)
    cloud = cloud_message(points, build_header(0), padding)
    assert sorted(points_of(cloud).tolist()) == values.reshape(-1, 3)[3:].tolist()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda cloud: setattr(cloud, "data", cloud.data[:-9]), "bytes are too few"),
        (lambda cloud: setattr(cloud.fields[1], "name", "u"), "no x and y; its fields are: inten"),
        (lambda cloud: setattr(cloud.fields[1], "offset", 15), "field x has an unknown type, or"),
    ],
)
def test_a_bad_cloud_is_refused_by_its_fault(spoil, message):
    spoil(cloud := cloud_scanner("lidar")(0, (2, 2, 0)))
    with pytest.raises(KbrError, match=message):
        points_of(cloud)


def test_a_cloud_is_refused_by_name_for_another_state(tmp_path):
    bag = write_tour(tmp_path / "run.mcap", 1, {"/points": cloud_scanner("lidar")}, laps=0.05)
    with pytest.raises(KbrError, match="/points is a point cloud, which needs a pose"):
        train(bag, state="/truth:x,y", observation="/points")


def test_the_map_command_and_the_report_show_the_walls(tmp_path, capsys):
    model, _ = trained_and_scored(tmp_path, {"/scan": scanner("laser", HALF_CIRCLE)})
    model.save(tmp_path / "model.npz")
    assert main(["map", str(tmp_path / "model.npz"), "-o", str(tmp_path / "my map.yaml")]) == 0
    described = yaml.safe_load((tmp_path / "my map.yaml").read_text())
    image = cv2.imread(str(tmp_path / described["image"]), cv2.IMREAD_UNCHANGED)

    def occupancy_near(x, y):
        column, row = (
            (np.array([x, y]) - described["origin"][:2]) / described["resolution"]
        ).astype(int)
        return 1 - image[::-1][row - 1 : row + 2, column - 1 : column + 2].min() / 255

    assert occupancy_near(5, 1) > described["occupied_thresh"]
    assert occupancy_near(5, 2) < described["free_thresh"] < occupancy_near(7.7, 0.3) < 0.2
    evaluation = evaluate(model, tmp_path / "test.mcap", report=tmp_path / "report.html", jobs=1)
    assert evaluation.occupancy.cells.shape == image.shape
    assert "learned walls" in (tmp_path / "report.html").read_text()
    train(tmp_path / "train.mcap", state="/truth:x,y", observation="/scan", config=QUICK).save(
        tmp_path / "xy.npz"
    )
    assert main(["map", str(tmp_path / "xy.npz"), "-o", str(tmp_path / "none.yaml")]) == 2
    assert "has learned no walls" in capsys.readouterr().err


@pytest.mark.parametrize("elevations", [[0.0], [-1.0, 1.0], [-4.0, -1.5, 1.0, 3.5]], ids=len)
def test_a_cloud_of_few_layers_is_a_scanner(tmp_path, elevations):
    sensors = {"/cloud": cloud_scanner("base_link", rings=np.radians(elevations))}
    model, scores = trained_and_scored(tmp_path, sensors)
    assert model.occupancy() is not None
    assert scores["p95"] < 0.04
    assert scores["lost"] < 0.1

"""Each awkward log gives its right result, also with the command that `inspect` suggests."""

import json
import shlex

import numpy as np
import pytest

from kbr_filter import Model, read_log
from kbr_filter.cli.main import main

USUAL = "--state /truth --observation /ranges"
PLOTTED = "--state x=/truth/pose/position/x,y=/truth/pose/position/y --observation '/ranges/*'"
# The arguments, the largest RMSE, and what training must say.
LOGS = {
    "frozen_truth": (f"{USUAL} --motion /odom", 0.06, "203 frozen"),
    "late_clock": (f"{USUAL} --motion /odom", 0.06, "offset of -0.50 s"),
    "odometry_reset": (f"{USUAL} --motion /odom", 0.06, ""),
    "mecanum": (f"{USUAL} --motion /twist", 0.11, "vx,vy,wz"),
    "named_bodies": ("--state '/truth:poses[name=robot].pose' --observation /ranges", 0.08, ""),
    "keyed_ranges": (USUAL, 0.08, "anchors[id=100].range"),
    "gnss_truth": (USUAL, 0.08, "east and north of latitude 48.0"),
    "plotjuggler": (PLOTTED, 0.08, ""),
    "rostopic_echo": ("--state 'field.pose.*' --observation 'field.ranges*'", 0.08, "x, y, yaw"),
    "degrees": ("--state x,y,yaw --angles yaw --observation 'r*'", 0.08, "in degrees"),
}


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "quick.yaml").write_text("effort: 0")

    def run(*words):
        status = main([str(word) for word in words])
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return printed

    return run


def suggested(cli, log):
    return shlex.split(json.loads(cli("inspect", log, "--json").out)["train"])[1:]


@pytest.mark.parametrize("name", LOGS)
def test_an_awkward_log(data_folder, cli, name):
    arguments, limit, said = LOGS[name]
    train, test = (
        next((data_folder / "awkward" / name).glob(f"{part}*")) for part in ("train", "test")
    )
    truth = np.loadtxt(data_folder / "awkward" / "truth.csv", delimiter=",", skiprows=1)
    given = ["train", str(train), *shlex.split(arguments), "-o", "model.npz"]
    for words in {tuple(given), tuple(suggested(cli, train))}:
        assert said in "".join(cli(*words, "--config", "quick.yaml"))
        cli("run", "model.npz", test, "-o", "out.tum")
        t, *places = np.loadtxt("out.tum", usecols=(0, 1, 2), unpack=True)
        errors = np.array(
            [places[at] - np.interp(t, truth[:, 0], truth[:, at + 1]) for at in (0, 1)]
        )
        errors -= errors.mean(axis=1, keepdims=True) * (name == "gnss_truth")
        assert len(t) == len(truth)
        assert np.sqrt(np.mean(errors**2) * 2) <= limit


@pytest.mark.slow
def test_mrclam_as_published(data_folder, cli):
    folder = data_folder / "mrclam" / "original"
    printed = cli(
        *("train", folder / "train", "--state", "*_Groundtruth.dat:x,y,yaw=orientation"),
        *("--observation", "*_Measurement.dat:range,bearing", "--key", "Subject #"),
        *("--motion", "*_Odometry.dat:forward velocity,angular velocity", "--angles", "bearing"),
        *("-o", "model.npz"),
    )
    assert "range[5], bearing[5], range[14]" in printed.out.partition("left out")[2]
    scores = json.loads(
        cli("evaluate", "model.npz", folder / "test", "--filter", "kbr", "--json").out
    )
    assert scores["filters"]["kbr"]["median"] <= 0.15


def test_inspect_suggests_a_command_for_mrclam_as_published(data_folder, cli):
    assert suggested(cli, data_folder / "mrclam" / "original" / "train")[2:-2] == [
        *("--state", "Robot3_Groundtruth.dat:x,y,yaw=orientation"),
        *("--observation", "Robot3_Measurement.dat:range,bearing", "--key", "Subject #"),
        *(
            "--angles",
            "bearing",
            "--motion",
            "Robot3_Odometry.dat:forward velocity,angular velocity",
        ),
    ]


def test_the_imu_log_with_a_header_of_two_rows(data_folder, cli):
    (log,) = (data_folder / "imu" / "original").iterdir()
    cli(*suggested(cli, log), "--config", "quick.yaml")
    model = Model.load("model.npz")
    assert (model.layout.space.names, model.layout.motion) == (("qx", "qy", "qz", "qw"), "wx,wy,wz")
    first = next(read_log(log, model))
    converted = np.loadtxt(data_folder / "imu" / "train" / "trial1.csv", delimiter=",", skiprows=1)[
        0
    ]
    np.testing.assert_allclose(
        [*first.observation[:3], *first.motion, *first.observation[3:]], converted[5:]
    )

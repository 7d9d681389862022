import csv
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from kbr_filter import api
from kbr_filter.cli.demo import FULL, TEST_ASIDE, TEST_SEED
from kbr_filter.cli.main import main
from kbr_filter.model.model import Model
from kbr_filter.nodes.replay.processes import child_process
from kbr_filter.simulation.recording import record
from kbr_filter.simulation.robot import drive

DEMO = [sys.executable, "-m", "kbr_filter", "demo"]
TEST_DRIVE = drive(FULL[1], TEST_SEED, aside=TEST_ASIDE)


def node_processes(folder):
    """The ids of the living nodes that run a model in this folder."""
    found = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            command = path.read_bytes()
        except OSError:
            continue
        if b"kbr_filter.nodes.main" in command and os.fsencode(folder) in command:
            found.append(int(path.parent.name))
    return found


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture(scope="module")
def demo(tmp_path_factory, two_cores):
    """The folder that the full demo kept, and what it printed."""
    folder = tmp_path_factory.mktemp("demo")
    command = [*DEMO, "--keep", folder, "--report", folder / "report.html"]
    result = subprocess.run(command, env=two_cores, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    assert "answered" not in result.stderr
    return folder, result.stdout


def kbr_rmse(folder, log):
    return api.evaluate(Model.load(folder / "model.npz"), log, filters="kbr").scores["kbr"]["rmse"]


@pytest.mark.slow
def test_the_demo_ends_with_the_table_and_the_report_and_no_process(demo):
    folder, printed = demo
    rmse = {kind: float(value) for kind, value in re.findall(r"^(\w\w\w) +([\d.]+)", printed, re.M)}
    assert list(rmse) == ["kbr", "ekf", "ukf"]
    assert rmse["kbr"] == pytest.approx(kbr_rmse(folder, folder / "test"), rel=0.01)
    assert 3 * rmse["kbr"] <= TEST_DRIVE.dead_reckoning_rmse()
    assert "<img" in (folder / "report.html").read_text()
    assert node_processes(folder) == []


@pytest.mark.slow
@pytest.mark.parametrize("brightness", [0.7, 1.3])
def test_a_change_of_brightness_hardly_matters(demo, tmp_path, brightness):
    folder, _ = demo
    record(TEST_DRIVE, tmp_path / "bag", brightness, dusk=True)
    assert kbr_rmse(folder, tmp_path / "bag") <= 1.2 * kbr_rmse(folder, folder / "test")


@pytest.mark.slow
def test_a_camera_bag_through_the_live_node_gives_the_estimates_of_run(demo, running, tmp_path):
    from nav_msgs.msg import Odometry
    from sensor_msgs.msg import Image

    from kbr_filter.logs.bags.bag import Bag

    model, log = str(demo[0] / "model.npz"), str(demo[0] / "test")
    assert main(["run", model, log, "-o", str(tmp_path / "run.csv")]) == 0
    with (tmp_path / "run.csv").open() as file:
        expected = [
            [float(row[name]) for name in ("x", "y", "yaw")] for row in csv.DictReader(file)
        ]
    client = running("columns")
    client.set(model=model)
    publishers = {
        topic: client.probe.connect(client.node.namespace + topic, message_type)
        for topic, message_type in {"/camera/image_raw": Image, "/odom": Odometry}.items()
    }
    with Bag(log) as bag:
        # Three messages make a step. A few steps are always under way.
        for count, message in enumerate(bag.records(publishers)):
            publishers[message.topic].publish(bytes(message.data))
            client.probe.wait(lambda count=count: len(client.states) > count // 3 - 10)
    client.probe.wait(lambda: len(client.states) == len(expected))
    np.testing.assert_allclose([state.data for state in client.states], expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("victim", "status"), [("demo", 130), ("node", 2)])
def test_an_interrupted_or_failed_demo_leaves_nothing_behind(tmp_path, two_cores, victim, status):
    scratch, log = tmp_path / "tmp", tmp_path / "log"
    scratch.mkdir()
    command = [*DEMO, "--quick", "--report", tmp_path / "report.html"]
    with child_process(command, log, two_cores | {"TMPDIR": str(scratch)}) as process:
        wait_until(lambda: len(node_processes(scratch)) == 3 or process.poll() is not None)
        if victim == "demo":
            process.send_signal(signal.SIGINT)
        else:
            os.kill(node_processes(scratch)[0], signal.SIGKILL)
        assert process.wait(120) == status, log.read_text()
    assert node_processes(scratch) == []
    assert list(scratch.iterdir()) == []
    assert "Traceback" not in log.read_text()


def test_the_demo_refuses_a_folder_that_holds_files(tmp_path, capsys):
    (tmp_path / "model.npz").write_text("mine")
    assert main(["demo", "--keep", str(tmp_path)]) == 2
    assert "not empty" in capsys.readouterr().err
    assert (tmp_path / "model.npz").read_text() == "mine"

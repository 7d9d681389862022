"""Every command in the README and the docs runs as it is written, or is listed here."""

import os
import shutil
import time
from contextlib import ExitStack, closing
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
import yaml
from launch_files import launched
from manual import PAGES, ROOT, commands
from manual_files import write_files
from outdoors import DATUM
from rclpy.serialization import deserialize_message
from ros_harness import Client, NodeProcess, Probe, pose_of, stamp_of

from kbr_filter.cli.main import main
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.nodes.filter.inbox import message_class
from kbr_filter.nodes.replay.processes import child_process, node_command
from kbr_filter.simulation.recording import START_NS

# By a part of the command.
NOT_RUN = {
    "rosdep install": "installs system packages; test_packaging checks the keys",
    "pip install": "needs a package index; test_packaging builds and installs the wheel",
    "colcon build": "test_packaging runs it",
    "source install/setup.bash": "test_packaging runs it",
    "export AMENT_PREFIX_PATH": "is for the `ros2` command, which PyPI lacks",
    "make demo": "test_live_demo runs what it calls",
    "make test": "is this suite",
    "--scheduler tcp://HOST": "names another machine; test_commands uses a cluster on this one",
    "ros2 bag record": "PyPI has no rosbag2; the bags are simulated",
    "ros2 launch nav2_bringup": "PyPI has no nav2; test_live_nav2 plays its side",
    "rviz2": "PyPI has no RViz",
}
# The models that pages take as given.
GIVEN = (
    "train run1 --state tf:map:base_link --observation /camera/image_raw --motion /odom"
    " -o model.npz",
    "train --map map.yaml --observation /scan --motion /odom -o laser.npz",
)


def is_run(words):
    return not any(part in " ".join(words) for part in NOT_RUN)


class Terminal:
    """A node runs on until the next is started."""

    def __init__(self, context, environment, driven):
        self._context, self._environment, self._driven = context, environment, driven
        self._stack, self._client = ExitStack(), None

    def close(self):
        self._stack.close()

    def run(self, words):
        match words:
            case ["kbr-filter", *rest]:
                assert main(rest) == 0
                for option in {"-o", "--report"} & {*rest}:
                    assert Path(rest[rest.index(option) + 1]).stat().st_size
            case ["ros2", "run", "kbr_filter", name, "--ros-args", *rest]:
                self._start([(name, [*node_command(name, {}), *rest])])
            case ["ros2", "launch", "kbr_filter", name, *rest]:
                self._start(launched(ROOT / "launch" / name, (each.split(":=") for each in rest)))
            case ["ros2", "param", "set", "/kbr_node", name, value]:
                assert self._running().set(**{name: value})[0].successful
                assert self._client.report()[name] == value
            case ["ros2", "topic", "echo", "/diagnostics"]:
                assert self._running().report()["status"]
            case ["ros2", "topic", "pub", *_, topic, kind, fields]:
                self._client.probe.send(topic, message_class(kind)(**yaml.safe_load(fields)))
            case ["ros2", "topic", "echo", "/kbr_node/state"]:
                assert 40 < self._client.probe.wait(lambda: self._client.states)[0].data[0] < 80
            case _:
                pytest.fail(f"run {words}, or list it with its reason")

    def _running(self):
        if self._client is None:
            self._start(launched(ROOT / "launch/filter.launch.xml", {"model": "model.npz"}))
        return self._client

    def _start(self, nodes):
        self.close()
        probe, self._client = self._stack.enter_context(closing(Probe(self._context))), None
        for name, command in nodes:
            log = Path(f"{name}.log")
            process = self._stack.enter_context(child_process(command, log, self._environment))
            probe.watched.append(NodeProcess(process, log, "", name))
        if (last := probe.watched[-1]).name == "/replay_node":
            Path("report.html").unlink(missing_ok=True)
            assert last.process.wait(300) == 0, last.log
            assert "run2" in Path("report.html").read_text()
        elif "fix_topic" in " ".join(command):
            self._client = Client(probe, last).listen(pose=False)
            self._navigate(probe)
        elif "heater.npz" in " ".join(command):
            self._client = Client(probe, last).listen(pose=False)
        else:
            self._client = Client(probe, last).listen()
            self._drive(self._client, probe)

    def _navigate(self, probe):
        fixes = probe.collect("/gps/filtered", message_class("sensor_msgs/msg/NavSatFix"))
        with Bag(Path("field")) as bag:
            for record in islice(bag.records(["/imu", "/fix"]), 300):
                kind = message_class(bag.types[record.topic])
                probe.send(record.topic, deserialize_message(bytes(bag.cdr(record)), kind))
                probe.idle(0.002)
        assert probe.wait(lambda: fixes)[-1].latitude == pytest.approx(DATUM[0], abs=1e-3)

    def _drive(self, client, probe):
        """A robot with a 3-D lidar has no other topic."""
        transforms = probe.collect("/tf", message_class("tf2_msgs/msg/TFMessage"))
        heard = {
            topic
            for topic in ("/points", "/scan", "/camera/image_raw")
            if probe.node.count_subscribers(topic)
        }
        topics = heard | ({"/odom"} if heard != {"/points"} else set())
        with Bag(Path("run2")) as bag:
            for record, _ in bag.messages(topics):
                if record.receive_ns > START_NS + 4e9:
                    break
                kind = message_class(bag.types[record.topic])
                probe.send(record.topic, deserialize_message(bytes(bag.cdr(record)), kind))
                count, end = len(client.states), time.monotonic() + 0.1 * (record.topic in heard)
                probe.wait(
                    lambda n=count, end=end: len(client.states) > n or time.monotonic() > end
                )
        probe.wait(lambda: client.states and transforms)
        assert transforms[-1].transforms[0].header.frame_id == "map"
        pose, driven = client.poses[-1], self._driven
        true = driven.poses[np.searchsorted(driven.t, (stamp_of(pose) - START_NS) / 1e9 - 1e-6)]
        assert pose_of(pose)[:2] == pytest.approx(true[:2], abs=0.5)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    driven = write_files(folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert [main(each.split()) for each in GIVEN] == [0, 0]
    return folder, driven


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name != "README.md"))
        for page in PAGES
        if commands(page)
    ],
)
def test_its_commands_run(page, files, ros_context, nav2_environment, tmp_path, monkeypatch):
    given, driven = files
    monkeypatch.chdir(shutil.copytree(given, tmp_path / "work", symlinks=True))
    environment = {**os.environ, **nav2_environment, "ROS_HOME": str(tmp_path)}
    with closing(Terminal(ros_context, environment, driven)) as terminal:
        for words in filter(is_run, commands(page)):
            print("$", *words)
            terminal.run(words)
    for name in ("site.pcd", "map.yaml", "map.pgm"):
        assert Path(name).read_bytes() == (given / name).read_bytes()


def test_only_commands_of_the_docs_are_listed():
    lines = [" ".join(words) for page in PAGES for words in commands(page)]
    assert [part for part in NOT_RUN if not any(part in line for line in lines)] == []

"""A program written against a release keeps working.

Each folder here is a release: the examples of its pages, unchanged, and its `interface.json`.
"""

import json
import math
import re
import shlex
from pathlib import Path

import pytest
from building import HALF_CIRCLE
from interface import interface
from scan_bags import scanner

from kbr_filter import Model
from kbr_filter.cli.main import _parser, main
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.logs.bags.writer import write_bag
from kbr_filter.model.config import load_config
from kbr_filter.simulation.recording import TRUTH_TOPIC, record
from kbr_filter.simulation.robot import drive

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
PAGES = sorted(HERE.glob("*/*.md"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page, program):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith(f"{program} ")
    ]


def runnable(page):
    """Its commands, if they begin with a robot's recording and need no other log or machine."""
    usable = [each for each in commands(page, "kbr-filter") if not {"/truth", "LOG"} & {*each}]
    return usable if usable and usable[0][1].strip("/") in ("run1", "drive") else []


def pages_with(find):
    chosen = [page for page in PAGES if find(page)]
    return pytest.mark.parametrize("page", chosen, ids=lambda each: str(each.relative_to(HERE)))


def record_with_tf(driven, path):
    """As the tutorial's robot records: the truth is on tf, and there is a laser too."""
    record(driven, plain := path.with_name(f"{path.name}.plain"))
    scan_at = scanner("base_link", HALF_CIRCLE)
    with Bag(plain) as source, write_bag(path) as bag:
        for entry, message in source.messages(source.types):
            if entry.topic != TRUTH_TOPIC:
                bag.write(entry.topic, message, entry.receive_ns)
                continue
            point, turn = message.pose.position, message.pose.orientation
            pose = point.x + 7, point.y + 4, 2 * math.atan2(turn.z, turn.w)
            bag.write("/scan", scan_at(entry.receive_ns, pose), entry.receive_ns)
            shift = {"x": point.x, "y": point.y, "z": point.z}
            link = bag.message(
                "geometry_msgs/msg/TransformStamped",
                header=message.header,
                child_frame_id="base_link",
                transform={"translation": shift, "rotation": message.pose.orientation},
            )
            bag.write(
                "/tf", bag.message("tf2_msgs/msg/TFMessage", transforms=[link]), entry.receive_ns
            )


@pytest.fixture(scope="module")
def drives(tmp_path_factory):
    folder = tmp_path_factory.mktemp("drives")
    record_with_tf(drive(12, 0), folder / "run1")
    record_with_tf(drive(4, 1), folder / "run2")
    return folder


@pages_with(lambda page: blocks(page, "python"))
def test_its_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {}
    for example in blocks(page, "python"):
        exec(compile(example, str(page), "exec"), variables)
    assert variables.keys() - {"__builtins__"}


@pages_with(lambda page: commands(page, "kbr-filter"))
def test_its_commands_are_understood(page):
    for words in commands(page, "kbr-filter"):
        assert _parser(words[0]).parse_args(words).command == words[0]


@pages_with(runnable)
def test_its_commands_run(page, drives, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, recorded in (("run1", "run1"), ("run2", "run2"), ("drive", "run1")):
        Path(name).symlink_to(drives / recorded)
    for words in runnable(page):
        assert main(words) == 0
    assert Model.load("model.npz").layout.space.names == ("x", "y", "yaw")
    assert Path("report.html").exists() == ("--report" in page.read_text())


@pages_with(lambda page: blocks(page, "yaml"))
def test_its_configs_load(page, tmp_path):
    for text in blocks(page, "yaml"):
        (tmp_path / "config.yaml").write_text(text)
        config = load_config(tmp_path / "config.yaml")
        assert config.dynamics or config.features or config.scans


@pages_with(lambda page: commands(page, "ros2 launch kbr_filter"))
def test_its_launch_commands_name_files_and_arguments_that_exist(page):
    today = interface(ROOT)
    for _, _, file, *arguments in commands(page, "ros2 launch kbr_filter"):
        assert {f"*{each.partition(':=')[0]}" for each in arguments} <= set(today[file])


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("*/interface.json")), ids=lambda path: path.parent.name
)
def test_every_name_is_still_there_and_positions_keep_their_meaning(path):
    today = interface(ROOT)
    for name, released in json.loads(path.read_text()).items():
        assert name in today
        assert {each.lstrip("*") for each in released} <= {each.lstrip("*") for each in today[name]}
        ordered, now = (
            [each for each in own if each[0] not in "*-"] for own in (released, today[name])
        )
        assert now[: len(ordered)] == ordered, name

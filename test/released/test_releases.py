"""A program written against the last release keeps working.

The folder here has the last release's examples, unchanged, and the names that its pages show.
"""

import json
from pathlib import Path

import pytest
from interface import interface
from manual import PAGES as TODAYS_PAGES
from manual import ROOT, blocks, commands, run_python_examples

from kbr_filter import Config
from kbr_filter.cli.main import _parser
from kbr_filter.model.config import load_config

HERE = Path(__file__).resolve().parent
PAGES = sorted(HERE.glob("*/*.md"))


def pages_with(find):
    chosen = [page for page in PAGES if find(page)]
    return pytest.mark.parametrize("page", chosen, ids=lambda each: str(each.relative_to(HERE)))


@pages_with(lambda page: blocks(page, "python"))
def test_its_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_python_examples(page)


@pages_with(lambda page: commands(page, "kbr-filter"))
def test_its_commands_are_understood(page):
    for _, *words in commands(page, "kbr-filter"):
        assert _parser(words[0]).parse_args(words).command == words[0]


def test_its_commands_are_still_among_those_that_the_manual_runs():
    def shapes(pages):
        words = (each for page in pages for each in commands(page, "kbr-filter"))
        return {(each[1], word) for each in words for word in each if word.startswith("-")}

    assert shapes(PAGES) <= shapes(TODAYS_PAGES)


@pages_with(lambda page: blocks(page, "yaml"))
def test_its_configs_load(page, tmp_path):
    for text in blocks(page, "yaml"):
        (tmp_path / "config.yaml").write_text(text)
        assert "ros__parameters" in text or load_config(tmp_path / "config.yaml") != Config()


@pages_with(lambda page: commands(page, "ros2 launch kbr_filter"))
def test_its_launch_commands_name_files_and_arguments_that_exist(page):
    today = interface(ROOT)
    for _, _, _, file, *arguments in commands(page, "ros2 launch kbr_filter"):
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

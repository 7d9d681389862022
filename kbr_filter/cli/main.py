"""Estimate a robot's state from any sensor with the Kernel Bayes' Rule."""

import argparse
import atexit
import gc
import importlib
import io
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import kbr_filter
from kbr_filter.base.errors import KbrError, KbrWarning

COMMANDS = {
    "demo": "train on a simulated robot, and compare the three live nodes",
    "inspect": "show what a log or a model holds",
    "train": "learn a model from a map, or from logs with ground truth or a teacher",
    "update": "learn from later drives, which need no ground truth",
    "run": "filter a log, and write the estimates",
    "evaluate": "score the filters on logs with ground truth",
    "compile": "compile what a model needs, so that its node starts at once",
    "map": "write a lidar model's walls as a nav2 map or a point cloud",
}
BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 2, 130, 141


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    """Only the chosen command's module is imported, so that --help answers at once."""
    parser = argparse.ArgumentParser(prog="kbr-filter", description=__doc__)
    parser.add_argument("--version", action="version", version=f"%(prog)s {kbr_filter.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f"kbr_filter.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def _with_signed_values(words: Sequence[str]) -> list[str]:
    """argparse takes the -1,2 of `--initial -1,2` for an option."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] in (["--initial"], ["--state-offset"], ["--datum"]) and re.match(
            r"-[\d.]", word
        ):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each KbrWarning once, without a line of source code."""
    usual, seen = warnings.showwarning, set()

    def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, KbrWarning):
            usual(message, category, *place, **more)
        elif str(message) not in seen:
            seen.add(str(message))
            print(f"kbr-filter: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", KbrWarning)
        warnings.showwarning = show
        yield


def _is_interrupt(error: BaseException | None) -> bool:
    """numba wraps a Ctrl-C that comes during a compiled loop in other errors."""
    while error and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__
    return error is not None


def main(argv: Sequence[str] | None = None) -> int:
    # Python would otherwise spend half a second on freeing numba's objects one by one.
    atexit.register(gc.freeze)
    words = _with_signed_values(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        arguments = _parser(words[0] if words else None).parse_args(words)
        arguments.has_own_process = argv is None
        with _plain_warnings():
            status: int = arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # Python would flush the closed pipe again on exit, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except (KbrError, OSError) as error:
        print(f"kbr-filter: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except (KeyboardInterrupt, SystemError) as error:
        if not _is_interrupt(error):
            raise
        print("kbr-filter: interrupted", file=sys.stderr)
        return INTERRUPTED
    return status

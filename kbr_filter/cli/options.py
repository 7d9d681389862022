"""Options and checks that several commands share."""

import argparse
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from kbr_filter.base.errors import KbrError
from kbr_filter.logs.formats import is_bag
from kbr_filter.logs.tables.folders import TABLE_SUFFIXES
from kbr_filter.model.config import Config, load_config

DASK_TIMEOUT_SECONDS = 10


def add_config(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument("--config", metavar="FILE.yaml", help=purpose)
    parser.add_argument(
        "--tolerance",
        type=float,
        metavar="ERROR",
        help="say lost if the expected position error is larger (default: from held-out errors)",
    )


def config_of(arguments: argparse.Namespace) -> Config:
    config = load_config(arguments.config) if arguments.config else Config()
    return config if arguments.tolerance is None else replace(config, tolerance=arguments.tolerance)


def add_state_offset(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--state-offset",
        type=float,
        metavar="SECONDS",
        help="added to the truth's stamps (default: estimated)",
    )


def add_parallel(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--jobs", type=int, default=-1, metavar="N", help="processes to use (default: one per core)"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="send the jobs to a Dask cluster")


@contextmanager
def cluster(address: str | None) -> Iterator[None]:
    """Make the Dask cluster at `address`, if there is one, joblib's back end."""
    if address is None:
        yield
        return
    import joblib

    try:
        from distributed import Client
    except ImportError:
        raise KbrError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        client = Client(address, timeout=DASK_TIMEOUT_SECONDS)
    except (OSError, ValueError) as error:
        raise KbrError(f"no Dask scheduler answers at {address}: {error}") from error
    with client, joblib.parallel_backend("dask"):
        yield


def state_values(text: str) -> list[float]:
    try:
        return [float(value) for value in text.split(",")]
    except ValueError:
        raise KbrError(f"--initial takes numbers with commas between them, not {text!r}") from None


def _sources(given: Path) -> list[Path]:
    """The bags and tables that an input may stand for."""
    if not given.is_dir() or is_bag(given):
        return [given]
    tables = (each for depth in ("*", "*/*", "*/*/*") for each in given.glob(depth))
    bags = [each for each in given.iterdir() if each.is_dir() and is_bag(each)]
    return bags or [each for each in tables if each.suffix.lower() in TABLE_SUFFIXES]


def require_output(name: str, inputs: Iterable[str | None], may_be_folder: bool = False) -> None:
    """Refuse, before any long work, an output that cannot be written or would harm an input."""
    output = Path(name)
    target = output.resolve()
    for given in map(Path, filter(None, inputs)):
        for source in _sources(given):
            is_same = source.exists() and output.exists() and output.samefile(source)
            if is_same or (source.is_dir() and source.resolve() in target.parents):
                raise KbrError(f"{name}: would change the input {source}; name another output")
    if output.is_dir() and not may_be_folder:
        raise KbrError(f"{name}: is a folder; name a file to write")
    if output.is_file() and not may_be_folder and is_bag(output):
        raise KbrError(f"{name}: is a bag, which would be lost; name another output")
    if output.exists() and not (output.is_file() or output.is_dir()):
        return
    if not target.parent.is_dir():
        raise KbrError(f"{name}: the folder {output.parent} does not exist; create it first")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise KbrError(f"{name}: the folder {output.parent} is read-only; name another output")

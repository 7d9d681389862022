"""Compiling on a second core: another process rehearses what this one will need later."""

import importlib
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import kbr_filter
from kbr_filter.compiled.loop import Loop
from kbr_filter.compiled.progress import Compiling, watch_compiler

if TYPE_CHECKING:
    from kbr_filter.parallel.helpers import Helpers

REHEARSAL = "kbr_filter.cli.rehearsal"
# Set for a helper, and in a process that has one.
HAS_HELPER = "KBR_FILTER_HAS_HELPER"


def start_helper(module: str, *words: str) -> subprocess.Popen[bytes]:
    """A silent process that fills the cache. If it fails, this one compiles what is missing."""
    # Not `-m`, with which a file in the user's folder could take a library's place.
    paths = [str(Path(kbr_filter.__file__).parents[1]), *filter(None, sys.path)]
    run = f"import runpy; runpy.run_module({module!r}, run_name='__main__')"
    return subprocess.Popen(
        [sys.executable, "-c", f"import sys; sys.path[:] = {paths!r}; {run}", *words],
        env=os.environ | {HAS_HELPER: "1"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )


def _rehearse(parts: Sequence[str]) -> None:
    os.environ[HAS_HELPER] = "1"
    importlib.import_module(REHEARSAL).rehearse(parts)


@contextmanager
def compiling_ahead(*parts: str, helpers: "Helpers | None" = None) -> Iterator[None]:
    """Once anything has to be compiled, a helper runs those `parts` of `cli/rehearsal.py`.

    That is one of the `helpers` if there is any, since each process first compiles numba's own
    library.
    """

    def start(compiling: Compiling) -> None:
        has_helper = HAS_HELPER in os.environ or Loop.stand_ins
        if compiling.functions > 1 or not parts or has_helper:
            return
        from joblib import cpu_count

        if cpu_count() < 2:
            return
        os.environ[HAS_HELPER] = "1"
        stack.callback(os.environ.pop, HAS_HELPER, None)
        if helpers and helpers.has_helper:
            stack.enter_context(helpers.started(_rehearse, parts))
            return
        with suppress(OSError):
            helper = stack.enter_context(start_helper(REHEARSAL, *parts))
            stack.callback(helper.kill)

    with ExitStack() as stack, watch_compiler(start):
        yield

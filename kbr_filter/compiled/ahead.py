"""Compiling on a second core: another process rehearses what this one will need later."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from joblib import cpu_count

import kbr_filter
from kbr_filter.compiled.progress import Compiling, watch_compiler

# Set for a helper, and in a process that has one.
HAS_HELPER = "KBR_FILTER_HAS_HELPER"


@contextmanager
def compiling_ahead(*parts: str) -> Iterator[None]:
    """Once anything has to be compiled, a helper runs those `parts` of `cli/rehearsal.py`."""

    def start(compiling: Compiling) -> None:
        if not (compiling.functions == 1 and parts and cpu_count() > 1) or HAS_HELPER in os.environ:
            return
        os.environ[HAS_HELPER] = "1"
        stack.callback(os.environ.pop, HAS_HELPER, None)
        paths = [str(Path(kbr_filter.__file__).parents[1]), *filter(None, sys.path)]
        with suppress(OSError):
            helper = subprocess.Popen(
                [sys.executable, "-m", "kbr_filter.cli.rehearsal", *parts],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            stack.enter_context(helper)
            stack.callback(helper.kill)

    with ExitStack() as stack, watch_compiler(start):
        yield

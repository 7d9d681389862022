"""Loops that run as plain Python, while a helper compiles them.

That is some hundred times slower, which a laser's step can afford for half a minute.
"""

import atexit
import importlib
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from types import FunctionType
from typing import Any

import numpy as np

from kbr_filter.compiled.ahead import start_helper
from kbr_filter.compiled.caching import is_cached
from kbr_filter.compiled.loop import Loop, signature_of


@cache
def _plain(loop: Loop) -> Callable[..., Any]:
    """The loop's source, which calls the source of the others."""
    source = loop.source
    names = dict(source.__globals__)
    for name in source.__code__.co_names:
        if isinstance(callee := names.get(name), Loop):
            names[name] = _plain(callee)
    return FunctionType(source.__code__, names, None, source.__defaults__)


def _run_plainly(loop: Loop, *arguments: Any) -> Any:
    # Python raises these where compiled code gives an infinity or NaN.
    with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
        return _plain(loop)(*arguments)
    return loop.compile(signature_of(arguments))(*arguments)


class StandIns:
    """Notes the loops that are called and not cached, until it is told to `compile` them."""

    def __init__(self) -> None:
        self._wanted: dict[tuple[Loop, Any], None] = {}
        self._helper: subprocess.Popen[bytes] | None = None

    @property
    def are_in_use(self) -> bool:
        return self._helper is not None and self._helper.poll() is None

    def __call__(self, loop: Loop, arguments: tuple[Any, ...]) -> Callable[..., Any] | None:
        if self._helper is not None:
            if not (self.are_in_use and any(loop is each for each, _ in self._wanted)):
                return None
        elif loop.is_bulky or is_cached(loop.dispatcher):
            return None
        else:
            self._wanted[loop, signature_of(arguments)] = None
        return partial(_run_plainly, loop)

    def compile(self) -> None:
        calls = [(loop.source.__module__, loop.source.__name__, own) for loop, own in self._wanted]
        with suppress(OSError):
            if calls:
                self._helper = start_helper(__name__, pickle.dumps(calls).hex())
                atexit.register(self._helper.wait)
                atexit.register(self._helper.kill)
        if self._helper is None:
            Loop.stand_ins = None


@contextmanager
def standing_in() -> Iterator[StandIns]:
    """What is first called within is not waited for, then or later."""
    Loop.stand_ins = stand_ins = StandIns()
    try:
        yield stand_ins
    finally:
        stand_ins.compile()


if __name__ == "__main__":
    for module, name, signature in pickle.loads(bytes.fromhex(sys.argv[1])):
        getattr(importlib.import_module(module), name).compile(signature)

"""The decorators that compile a function when it is first called, and cache it on disk."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

import kbr_filter
from kbr_filter.compiled.loop import Loop

Function = TypeVar("Function", bound=Callable[..., Any])

_IMPORT = re.compile(r"^from (kbr_filter\.[\w.]+) import (\w*)", re.MULTILINE)


def _path(module: str) -> Path:
    return Path(kbr_filter.__file__).parent.joinpath(*module.split(".")[1:])


@cache
def _digest(module: str) -> str:
    """A hash of a module's source, and of the package's modules that it imports from."""
    source = _path(module).with_suffix(".py").read_text(encoding="utf-8")
    found = _IMPORT.findall(source)
    parts = [
        source,
        *(_digest(f"{own}.{name}" if _path(own).is_dir() else own) for own, name in found),
    ]
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:8]


def _jit(function: Function, **options: Any) -> Function:
    if vars(numba.config)["DISABLE_JIT"]:
        return function
    # numba's cache misses a change to a callee in another file; a name per version catches it.
    return cast(Function, Loop(function, _digest(function.__module__), **options))


def compiled(function: Function) -> Function:
    return _jit(function)


def bulky(function: Function) -> Function:
    """For one that a step calls, and that is quicker compiled than run once as plain Python."""
    return _jit(function, is_bulky=True, nogil=True)


def lengthy(function: Function) -> Function:
    """For one that runs so long that other threads should go on meanwhile."""
    return _jit(function, nogil=True)


def inlined(function: Function) -> Function:
    """For a few lines inside a hot loop. They count no references, so they can make no array."""
    return _jit(function, forceinline=True, _nrt=False)

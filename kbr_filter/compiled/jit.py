"""The decorator that compiles a function, and caches the result on disk where it can."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

import kbr_filter

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: it rounds differently in a process that compiled a function and in one that loaded
# it from the cache, and results must not depend on which process ran a job.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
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
    # numba's cache misses a change to a callee in another file; a name per version catches it.
    function.__qualname__ += f"_{_digest(function.__module__)}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:  # no folder is writable
        return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def compiled(function: Function) -> Function:
    return _jit(function)


def inlined(function: Function) -> Function:
    """For a few lines inside a hot loop, where a call would cost more than they do."""
    return _jit(function, inline="always")

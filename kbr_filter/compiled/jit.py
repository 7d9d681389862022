"""The decorators that compile a function when it is first called, and cache it on disk."""

import gc
import hashlib
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, update_wrapper
from pathlib import Path
from types import FunctionType
from typing import Any, ClassVar, TypeVar, cast

from numba.core import config
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.types import unliteral

import kbr_filter
from kbr_filter.compiled.caching import alone_with, cache_for

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: it rounds differently in a process that compiled a function and in one that loaded
# it from the cache, and results must not depend on which process ran a job.
_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # A function would otherwise inherit these two from whichever caller came first.
    "forceinline": False,
    "_nrt": True,
}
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


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Compiling makes millions of objects, and the collector would take a fifth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Loop(CPUDispatcher):
    _cache: Any

    def __init__(self, function: Any, suffix: str, **options: Any) -> None:
        own = FunctionType(function.__code__, function.__globals__, None, function.__defaults__)
        update_wrapper(own, function).__qualname__ += suffix
        super().__init__(own, locals={}, targetoptions=_OPTIONS | options)

    def _opened_cache(self) -> Any:
        if self._cache.cache_path is None:
            self._cache = cache_for(self.py_func)
        return self._cache

    def compile(self, sig: Any) -> Any:
        folder = self._opened_cache().cache_path
        with alone_with(folder, self.py_func.__qualname__), _without_collecting():
            return super().compile(sig)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """numba would compile it again for each constant that a caller gives."""
        return super().get_call_template(tuple(map(unliteral, args)), kws)


class Entry(_Loop):
    """What Python calls. Other loops call a twin, which need not unpack Python's objects."""

    # Asked before a loop is compiled, for a function to call in its place.
    stand_ins: ClassVar[Any] = None

    def __init__(self, function: Any, suffix: str, is_bulky: bool = False, **options: Any) -> None:
        self.is_bulky = is_bulky
        self._inner = _Loop(function, f"{suffix}_inner", no_cpython_wrapper=True, **options)
        super().__init__(function, suffix)

    @property
    def _numba_type_(self) -> Any:
        return self._inner._numba_type_

    def signature_of(self, arguments: tuple[Any, ...]) -> Any:
        return tuple(map(self.typeof_pyval, arguments))

    def load(self, signature: Any) -> bool:
        """From the cache, if it is there."""
        with global_compiler_lock:
            if found := self._opened_cache().load_overload(signature, self.targetctx):
                self.add_overload(found)
        return found is not None

    def _compile_for_args(self, *args: Any, **kws: Any) -> Any:
        stand_in = Entry.stand_ins and Entry.stand_ins(self, args)
        return stand_in or cast(Any, super())._compile_for_args(*args, **kws)


def _jit(function: Function, **options: Any) -> Function:
    if vars(config)["DISABLE_JIT"]:
        return function
    # numba's cache misses a change to a callee in another file; a name per version catches it.
    return cast(Function, Entry(function, f"_{_digest(function.__module__)}", **options))


def compiled(function: Function) -> Function:
    return _jit(function)


def bulky(function: Function) -> Function:
    """For one that a step calls, and that is quicker compiled than run once as plain Python."""
    return _jit(function, is_bulky=True)


def inlined(function: Function) -> Function:
    """For a few lines inside a hot loop. They count no references, so they can make no array."""
    return _jit(function, forceinline=True, _nrt=False)

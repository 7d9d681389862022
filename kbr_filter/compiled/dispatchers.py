"""numba's dispatchers, made to compile less: one that Python calls, and a twin for other loops."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import update_wrapper
from types import FunctionType
from typing import Any, ClassVar, cast

from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.types import unliteral

from kbr_filter.compiled.caching import alone_with, cache_for

# No fastmath: it rounds differently in a process that compiled a function and in one that loaded
# it from the cache, and results must not depend on which process ran a job.
_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
    # A function would otherwise inherit these two from whichever caller came first.
    "forceinline": False,
    "_nrt": True,
}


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


def _renamed(function: Any, suffix: str) -> Any:
    own = FunctionType(function.__code__, function.__globals__, None, function.__defaults__)
    update_wrapper(own, function).__qualname__ += suffix
    return own


class _ForPython(Compiler):
    """Asks for the wrapper only now, as numba compiles its own library for each set of options."""

    def define_pipelines(self) -> Any:
        self.state.flags.no_cpython_wrapper = False
        return cast(Any, super()).define_pipelines()


class _ForLoops(Compiler):
    """Stops at LLVM's IR. Each caller optimises its own copy, and makes machine code of that."""

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = own = state.targetctx.codegen().create_library(state.func_id.func_qualname)
        own._optimize_final_module = lambda: None
        own._finalize_final_module = lambda: setattr(own, "_finalized", True)
        state.flags.no_compile = True
        return cast(Any, super()).define_pipelines()


class _Twin(CPUDispatcher):
    def add_overload(self, cres: Any) -> None:
        # It has no entry point, which is the key that its callers would find it by.
        cres = cres._replace(entry_point=(self, cres.signature))
        self.targetctx.insert_user_function(cres.entry_point, cres.fndesc, [cres.library])
        self.overloads[tuple(cres.signature.args)] = cres

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """numba would compile it again for each constant that a caller gives."""
        return super().get_call_template(tuple(map(unliteral, args)), kws)


class Entry(CPUDispatcher):
    """What Python calls, and what is cached. The other `options` are for its twin."""

    # Asked before a loop is compiled, for a function to call in its place.
    stand_ins: ClassVar[Any] = None
    _cache: Any

    def __init__(
        self,
        function: Any,
        suffix: str,
        is_bulky: bool = False,
        nogil: bool = False,
        **options: Any,
    ) -> None:
        self.is_bulky = is_bulky
        inner, own = _renamed(function, f"{suffix}_inner"), _renamed(function, suffix)
        self._twin = _Twin(inner, {}, _OPTIONS | options, pipeline_class=_ForLoops)
        super().__init__(own, {}, _OPTIONS | {"nogil": nogil}, pipeline_class=_ForPython)

    @property
    def _numba_type_(self) -> Any:
        return self._twin._numba_type_

    def signature_of(self, arguments: tuple[Any, ...]) -> Any:
        return tuple(map(self.typeof_pyval, arguments))

    def load(self, signature: Any) -> bool:
        """From the cache, if it is there."""
        with global_compiler_lock:
            if found := self._opened_cache().load_overload(signature, self.targetctx):
                self.add_overload(found)
        return found is not None

    def compile(self, sig: Any) -> Any:
        folder = self._opened_cache().cache_path
        with alone_with(folder, self.py_func.__qualname__), _without_collecting():
            return super().compile(sig)

    def _opened_cache(self) -> Any:
        if self._cache.cache_path is None:
            self._cache = cache_for(self.py_func)
        return self._cache

    def _compile_for_args(self, *args: Any, **kws: Any) -> Any:
        stand_in = Entry.stand_ins and Entry.stand_ins(self, args)
        return stand_in or cast(Any, super())._compile_for_args(*args, **kws)

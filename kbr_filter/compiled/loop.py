"""A function that numba compiles when Python first calls it, and that other such ones can call."""

import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, update_wrapper
from types import FunctionType
from typing import Any, ClassVar

import numba
from numba.extending import typeof_impl

from kbr_filter.compiled.caching import alone_with, cached_dispatcher, is_cached

# No fastmath: it rounds differently in a process that compiled a function and in one that loaded
# it from the cache, and results must not depend on which process ran a job.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
# A callee would otherwise inherit these from whichever caller came first.
_AS_CALLEE = {"no_cpython_wrapper": True, "forceinline": False, "_nrt": True}
_compiler = threading.RLock()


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


def signature_of(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(numba.typeof, arguments))


class Loop:
    """Its files in the cache carry the `version`. The `options` are for calls from other loops."""

    # As a slot, a call goes straight to numba's dispatcher once that has been compiled.
    __slots__ = ("__call__", "__dict__", "__weakref__")
    __call__: Callable[..., Any]
    __name__: str
    # Asked before a loop is compiled, for a function to call in its place.
    stand_ins: ClassVar[Any] = None

    def __init__(
        self, source: Any, version: str, is_bulky: bool = False, nogil: bool = False, **options: Any
    ) -> None:
        update_wrapper(self, source)
        self.source, self.is_bulky, self._version, self._nogil = source, is_bulky, version, nogil
        self.__call__ = self._first_call
        self._options: dict[str, Any] = _OPTIONS | _AS_CALLEE | options

    @cached_property
    def callee(self) -> Any:
        """What other loops call. It is cached as a part of each of them."""
        return numba.njit(**self._options)(_renamed(self.source, f"_{self._version}_callee"))

    @cached_property
    def dispatcher(self) -> Any:
        function = _renamed(self.source, f"_{self._version}")
        return cached_dispatcher(function, nogil=self._nogil, **_OPTIONS)

    def compile(self, signature: tuple[Any, ...]) -> Any:
        with _compiler, alone_with(self.dispatcher), _without_collecting():
            is_cached(self.dispatcher)  # puts its files in order
            self.dispatcher.compile(signature)
        self.__call__ = self.dispatcher
        return self.dispatcher

    def _first_call(self, *arguments: Any) -> Any:
        stand_in = Loop.stand_ins and Loop.stand_ins(self, arguments)
        return (stand_in or self.compile(signature_of(arguments)))(*arguments)


@typeof_impl.register(Loop)
def _type_of(loop: Loop, _: Any) -> Any:
    return numba.typeof(loop.callee)

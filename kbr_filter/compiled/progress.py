"""Telling the user that the time goes to the compiler."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event


class Compiling(event.Listener):
    """Counts the functions that numba compiles, and not those that it loads from its cache."""

    def __init__(self, on_function: Callable[["Compiling"], None]) -> None:
        self.functions, self.seconds = 0, 0.0
        self._on_function = on_function
        self._started: list[float] = []

    def on_start(self, _event: Any) -> None:
        self.functions += 1
        self._started.append(time.monotonic())
        self._on_function(self)

    def on_end(self, _event: Any) -> None:
        if not self._started:
            return  # another listener refused the start
        started = self._started.pop()
        # A function's callees are compiled within its own time.
        self.seconds += 0.0 if self._started else time.monotonic() - started


@contextmanager
def watch_compiler(on_function: Callable[[Compiling], None]) -> Iterator[Compiling]:
    with event.install_listener("numba:compile", listener := Compiling(on_function)):
        yield listener

"""Processes that work beside this one: on long tasks, and on short ones when they are free."""

import atexit
import gc
import importlib
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from joblib import effective_n_jobs
from joblib.externals import loky
from joblib.externals.loky.process_executor import ShutdownExecutorError

from kbr_filter.parallel.jobs import call_in, has_cluster

# More would seldom have a fold to take, as most races are over by then.
MOST_HELPERS = 3
IDLE_SECONDS = 60
# Idle BLAS threads spin for a while when they start.
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1"}
Promise = Callable[[], Any]
# None if no helper took it.
Task = Future[Any] | None

_pools: dict[int, Any] = {}


def _start() -> None:
    # Ctrl-C is for the parent, which then ends its helpers. Their exit should not keep it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    atexit.register(gc.freeze)


def _start_copy() -> None:
    _start()
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(0)


class _Copies(ProcessPoolExecutor):
    """Forked once. loky's would fork again, from a process that has threads by then."""

    def __init__(self, count: int) -> None:
        others = {*multiprocessing.active_children()}
        super().__init__(count, multiprocessing.get_context("fork"), _start_copy)
        self.submit(int)
        self._copies = {*multiprocessing.active_children()} - others

    def end(self) -> None:
        for each in self._copies:
            each.kill()
        self.shutdown()


class _Fresh(loky.ProcessPoolExecutor):
    def __init__(self, count: int) -> None:
        super().__init__(count, timeout=IDLE_SECONDS, initializer=_start, env=ONE_THREAD)

    def end(self) -> None:
        self.shutdown(kill_workers=True)


def _new_pool(count: int, forks: bool) -> _Copies | _Fresh:
    is_safe = sys.platform == "linux" and threading.active_count() == 1
    return _Copies(count) if forks and is_safe else _Fresh(count)


def _import(modules: Iterable[str]) -> None:
    for module in modules:
        importlib.import_module(module)
    # loky collects every second, and should not walk through all of numba each time.
    gc.freeze()


def _unpickled_call(content: bytes) -> Any:
    return call_in(*pickle.loads(content))


class Helpers:
    """As many helpers as the `jobs` leave. Each starts by importing the `modules`.

    They serve the next context too, unless one is still at a wanted task when this one ends.
    With `forks` they begin as copies of this process, which saves them its imports. That is safe
    only if it has done nothing else yet.
    """

    def __init__(self, jobs: int, *modules: str, forks: bool = False) -> None:
        self._count = 0 if has_cluster() else min(effective_n_jobs(jobs) - 1, MOST_HELPERS)
        self._wanted = [self._submit(_import, modules, forks=forks) for _ in range(self._count)]
        self._guesses: list[Task] = []

    def __enter__(self) -> "Helpers":
        return self

    def __exit__(self, *_: object) -> None:
        self._abandon(self._wanted)

    @property
    def has_helper(self) -> bool:
        return self._count > 0

    @property
    def spare(self) -> int:
        """How many guesses to give now. Each helper may still be at one that was not needed."""
        self._wanted, self._guesses = _unfinished(self._wanted), _unfinished(self._guesses)
        free = self._count - len(self._wanted)
        return max(min(free, 2 * free - len(self._guesses)), 0)

    def given(
        self, function: Callable[..., Any], *arguments: Any, is_likely: bool = False
    ) -> Promise:
        """A short task, whose result may never be asked for. None queues behind a likely one."""
        future = self._submit(function, *arguments)
        (self._wanted if is_likely else self._guesses).append(future)
        return partial(_result, future, function, arguments)

    @contextmanager
    def started(self, function: Callable[..., Any], *arguments: Any) -> Iterator[Promise]:
        """A long task. If it outlasts the context, the helpers are ended."""
        earlier = self._wanted.copy()
        self._wanted.append(future := self._submit(function, *arguments))

        def result() -> Any:
            has_begun = len(_unfinished(earlier)) < self._count
            return _result(future if has_begun else None, function, arguments)

        try:
            yield result
        finally:
            self._abandon([future])

    def _abandon(self, tasks: list[Task]) -> None:
        # loky fails if it is ended before it has taken up the work.
        while not all(each.running() for each in _unfinished(tasks) if each):
            time.sleep(0.01)
        if _unfinished(tasks):
            self._end()

    def _submit(self, function: Callable[..., Any], *arguments: Any, forks: bool = False) -> Task:
        if not self._count:
            return None
        # Pickled now, before this process changes anything.
        content = pickle.dumps((Path.cwd(), function, arguments), pickle.HIGHEST_PROTOCOL)
        try:
            if self._count not in _pools:
                _pools[self._count] = _new_pool(self._count, forks)
            future: Future[Any] = _pools[self._count].submit(_unpickled_call, content)
        except (BrokenExecutor, OSError):
            self._end()
            return None
        # The pool's threads hand it on, which a busy interpreter would keep them from.
        time.sleep(0.002)
        return future

    def _end(self) -> None:
        if pool := _pools.pop(self._count, None):
            pool.end()


def _unfinished(tasks: list[Task]) -> list[Task]:
    return [each for each in tasks if each and not each.done()]


def _result(future: Task, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """If there is no helper, or it has died or been ended, this process does the work."""
    with suppress(BrokenExecutor, ShutdownExecutorError):
        if future:
            return future.result()
    return function(*arguments)

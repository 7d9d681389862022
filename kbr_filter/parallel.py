"""Jobs in other processes, with results that do not depend on their number."""

import os
import pickle
import signal
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from joblib.externals.loky import ProcessPoolExecutor
from joblib.parallel import LokyBackend, get_active_backend

from kbr_filter.errors import KbrError

Result = TypeVar("Result")
# About what it takes a process to import this package, and how long an idle one is kept.
START_SECONDS, IDLE_SECONDS = 3.0, 60
# A log of so many bytes takes longer than that to read.
LARGE_LOG = 300_000_000


def one_blas_thread() -> AbstractContextManager[Any]:
    """BLAS rounds differently with more threads, and results must not depend on the jobs."""
    try:
        from threadpoolctl import threadpool_limits
    except ImportError:
        return nullcontext()
    return threadpool_limits(1)


def _call(function: Callable[..., Result], arguments: tuple[Any, ...], folder: Path) -> Result:
    # A reused worker is still where it started, and relative paths must mean the caller's.
    with suppress(OSError):
        os.chdir(folder)
    with one_blas_thread():
        return function(*arguments)


def in_parallel(
    function: Callable[..., Result], calls: Iterable[tuple[Any, ...]], jobs: int
) -> list[Result]:
    # Memory-mapped arguments would be read-only, for which numba compiles everything again.
    pool = Parallel(n_jobs=jobs, max_nbytes=None)
    return pool(delayed(_call)(function, arguments, Path.cwd()) for arguments in calls)


def _with_warnings(function: Callable[..., Result], *arguments: Any) -> tuple[Result, list[Any]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*arguments), [each.message for each in caught]


def has_cluster() -> bool:
    """Whether the user has given joblib a back end, which then gets every job."""
    return not isinstance(get_active_backend()[0], LokyBackend)


def _size(log: Path) -> int:
    return sum(each.stat().st_size for each in (log, *log.glob("*")) if each.is_file())


def for_each_log(
    function: Callable[..., Result], calls: Sequence[tuple[Any, ...]], jobs: int
) -> list[Result]:
    """In other processes if the logs are large, or the first one shows that those pay.

    Their warnings would otherwise stay in a worker.
    """
    wrapped, results = [(function, *each) for each in calls], []
    paths = [each for call in calls for each in call if isinstance(each, Path)]
    if has_cluster() or sum(_size(each) > LARGE_LOG for each in paths) > 1:
        jobs = min(effective_n_jobs(jobs), len(calls)) or jobs
    else:
        began = time.perf_counter()
        results = in_parallel(_with_warnings, wrapped[:1], 1)
        wrapped, seconds = wrapped[1:], time.perf_counter() - began
        jobs = max(min(effective_n_jobs(jobs), len(wrapped)), 1)
        jobs = jobs if seconds * len(wrapped) * (1 - 1 / jobs) > START_SECONDS else 1
    results += in_parallel(_with_warnings, wrapped, jobs)
    for _, caught in results:
        for warning in caught:
            warnings.warn(warning, stacklevel=2)
    return [result for result, _ in results]


@cache
def _side_process() -> Any:
    # Ctrl-C is for this process, which then ends the other.
    deaf = {"initializer": signal.signal, "initargs": (signal.SIGINT, signal.SIG_IGN)}
    return ProcessPoolExecutor(1, timeout=IDLE_SECONDS, **deaf)


def _unpickled_call(content: bytes) -> Any:
    return _call(*pickle.loads(content))


def _end_side_process() -> None:
    _side_process().shutdown(kill_workers=True)
    _side_process.cache_clear()


class Sideline:
    """Runs `function` in a second process while this one goes on, if the `jobs` allow that."""

    def __init__(self, function: Callable[..., Any], jobs: int) -> None:
        self._function = function
        self._is_apart = not has_cluster() and effective_n_jobs(jobs) > 1
        if self._is_apart:
            # It imports the function's module meanwhile.
            self._submit(callable, function)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        # Pickled now, before this process changes anything.
        content = pickle.dumps((function, arguments, Path.cwd()), pickle.HIGHEST_PROTOCOL)
        try:
            return _side_process().submit(_unpickled_call, content)
        except (BrokenExecutor, OSError):
            _end_side_process()
            return None

    @contextmanager
    def started(self, *arguments: Any) -> Iterator[Callable[[], Any]]:
        """Gives a function that returns the result. Work that nobody asked for is ended."""
        future = self._submit(self._function, *arguments) if self._is_apart else None

        def result() -> Any:
            with suppress(BrokenExecutor):
                if future:
                    return future.result()
            return self._function(*arguments)

        try:
            yield result
        finally:
            # loky fails if it is ended before it has taken up the work.
            while future and not (future.running() or future.done()):
                time.sleep(0.01)
            if future and not future.done():
                _end_side_process()


def require_jobs(jobs: int) -> None:
    if jobs == 0:
        raise KbrError("jobs must be 1 or more, or -1 for one per core")

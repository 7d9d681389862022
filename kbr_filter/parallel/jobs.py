"""Jobs in other processes or threads, with results that do not depend on their number."""

import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import LokyBackend, get_active_backend

from kbr_filter.base.errors import KbrError

Result = TypeVar("Result")
# About what it takes a process to import this package, and a log that takes longer to read.
START_SECONDS, LARGE_LOG = 3.0, 300_000_000
# Each thread holds a fold's map.
MOST_THREADS = 4

_threads = ContextVar("threads", default=1)


def one_blas_thread() -> AbstractContextManager[Any]:
    """BLAS rounds differently with more threads, and results must not depend on the jobs."""
    try:
        from threadpoolctl import threadpool_limits
    except ImportError:
        return nullcontext()
    return threadpool_limits(1)


@contextmanager
def threads_for(jobs: int) -> Iterator[None]:
    """Within, `in_threads` uses that many."""
    token = _threads.set(min(effective_n_jobs(jobs), MOST_THREADS))
    try:
        yield
    finally:
        _threads.reset(token)


def in_threads(function: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
    """For work that is mostly in numpy, or in `lengthy` loops."""
    if _threads.get() == 1:
        return list(map(function, items))
    with ThreadPoolExecutor(_threads.get()) as pool:
        return list(pool.map(function, items))


def call_in(folder: Path, function: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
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
    return pool(delayed(call_in)(Path.cwd(), function, arguments) for arguments in calls)


def _with_warnings(function: Callable[..., Result], *arguments: Any) -> tuple[Result, list[Any]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*arguments), [each.message for each in caught]


def has_cluster() -> bool:
    """Whether the user has given joblib a back end, which then gets every job."""
    return not isinstance(get_active_backend()[0], LokyBackend)


def _are_large(calls: Sequence[tuple[Any, ...]]) -> bool:
    """Whether several logs are, so that even the first should not be read alone."""
    logs = [each for call in calls for each in call if isinstance(each, Path)]
    files = ([each for each in (log, *log.glob("*")) if each.is_file()] for log in logs)
    return sum(sum(each.stat().st_size for each in own) > LARGE_LOG for own in files) > 1


def for_each_log(
    function: Callable[..., Result], calls: Sequence[tuple[Any, ...]], jobs: int
) -> list[Result]:
    """In other processes if the logs are large, or the first one shows that those pay.

    Their warnings would otherwise stay in a worker.
    """
    wrapped, results = [(function, *each) for each in calls], []
    if jobs == 1 or has_cluster() or _are_large(calls):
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


def require_jobs(jobs: int) -> None:
    if jobs == 0:
        raise KbrError("jobs must be 1 or more, or -1 for one per core")

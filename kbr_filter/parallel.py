"""Jobs in other processes, with results that do not depend on their number."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs

from kbr_filter.errors import KbrError

Result = TypeVar("Result")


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


def for_each_log(
    function: Callable[..., Result], calls: Sequence[tuple[Any, ...]], jobs: int
) -> list[Result]:
    """With no more processes than calls, whose warnings would otherwise stay in a worker."""
    jobs = min(effective_n_jobs(jobs), len(calls)) or jobs
    results = in_parallel(_with_warnings, [(function, *each) for each in calls], jobs)
    for _, caught in results:
        for warning in caught:
            warnings.warn(warning, stacklevel=2)
    return [result for result, _ in results]


def require_jobs(jobs: int) -> None:
    if jobs == 0:
        raise KbrError("jobs must be 1 or more, or -1 for one per core")

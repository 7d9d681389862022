"""Jobs in other processes, with results that do not depend on their number."""

import os
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any, TypeVar

from joblib import Parallel, delayed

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

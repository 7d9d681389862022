"""numba's cache on disk: for a read-only install, after a power cut, and shared by processes."""

import atexit
import fcntl
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import numba

from kbr_filter.base.errors import KbrError

_FOLDER = "NUMBA_CACHE_DIR"
_IS_FOLDER_NAMED = bool(os.environ.get(_FOLDER))


@cache
def _use_a_temporary_folder() -> None:
    """Through the environment, so that the processes that this one starts share it."""
    os.environ[_FOLDER] = folder = tempfile.mkdtemp(prefix="kbr_filter_")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    vars(numba.config)["CACHE_DIR"] = folder


def require_lasting_cache() -> None:
    if _use_a_temporary_folder.cache_info().misses:
        raise KbrError(
            "neither the install nor a cache folder can be written to, so nothing that is "
            f"compiled would be kept; run this as the install's owner, or set {_FOLDER}"
        )


def cached_dispatcher(function: Any, **options: Any) -> Any:
    # numba raises this error if it finds no folder that it can write to.
    with suppress(RuntimeError):
        return numba.njit(cache=True, **options)(function)
    with suppress(RuntimeError, OSError):
        _use_a_temporary_folder()
        return numba.njit(cache=True, **options)(function)
    return numba.njit(**options)(function)


def _is_whole(path: Path) -> bool:
    """Each of numba's files is a pickle, which ends in a full stop."""
    with path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
        return file.read() == b"."


def is_cached(dispatcher: Any) -> bool:
    """Damaged files are removed first, and those that the install's owner compiled are fetched."""
    function, folder = dispatcher.py_func, dispatcher.stats.cache_path
    source = Path(function.__code__.co_filename)
    installed, pattern = source.with_name("__pycache__"), f"{source.stem}.{function.__qualname__}-*"
    if folder is None:
        return False
    with suppress(OSError):
        for place in (Path(folder), *[installed] * (not _IS_FOLDER_NAMED)):
            files = list(place.glob(f"{pattern}.nb[ic]"))
            if files and all(map(_is_whole, files)):
                for file in files if place != Path(folder) else ():
                    shutil.copyfile(file, Path(folder, file.name))
                return True
            for file in files:
                file.unlink()
    return False


@cache
def _lock_file(folder: str) -> BinaryIO:
    """It stays open, since closing it would release every lock that this process has on it."""
    atexit.register((file := Path(folder, "compiling.lock").open("ab")).close)  # noqa: SIM115
    return file


@contextmanager
def alone_with(dispatcher: Any) -> Iterator[None]:
    """Another process that needs this function waits, and then finds it in the cache."""
    with ExitStack() as stack:
        with suppress(OSError):
            if folder := dispatcher.stats.cache_path:
                file, byte = _lock_file(folder), zlib.crc32(dispatcher.__qualname__.encode())
                fcntl.lockf(file, fcntl.LOCK_EX, 1, byte)
                stack.callback(fcntl.lockf, file, fcntl.LOCK_UN, 1, byte)
        yield

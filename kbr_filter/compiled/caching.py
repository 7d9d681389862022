"""numba's cache on disk, for a read-only install and for processes that compile side by side."""

import atexit
import copy
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

from numba.core import config
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache

_FOLDER = "NUMBA_CACHE_DIR"
_IS_FOLDER_NAMED = bool(os.environ.get(_FOLDER))


class _Cache(FunctionCache):
    """Also reads what the owner of an install compiled; numba looks only where it can write."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        found = super().load_overload(sig, target_context)
        installed = str(Path(self._py_func.__code__.co_filename).with_name("__pycache__"))
        if found is not None or _IS_FOLDER_NAMED or installed == self.cache_path:
            return found
        owners, stamp = copy.copy(self), self._impl.locator.get_source_stamp()
        owners._cache_file = IndexDataCacheFile(installed, self._impl.filename_base, stamp)
        with suppress(OSError):
            return FunctionCache.load_overload(owners, sig, target_context)


@cache
def _use_a_temporary_folder() -> None:
    """Through the environment, so that the processes that this one starts share it."""
    os.environ[_FOLDER] = folder = tempfile.mkdtemp(prefix="kbr_filter_")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    config.reload_config()


def cache_for(function: Any) -> Any:
    # numba raises this error if it finds no folder that it can write to.
    with suppress(RuntimeError):
        return _Cache(function)
    with suppress(RuntimeError, OSError):
        _use_a_temporary_folder()
        return _Cache(function)
    return NullCache()


@cache
def _lock_file(folder: str) -> BinaryIO:
    """It stays open, since closing it would release every lock that this process has on it."""
    atexit.register((file := Path(folder, "compiling.lock").open("ab")).close)  # noqa: SIM115
    return file


@contextmanager
def alone_with(folder: str | None, name: str) -> Iterator[None]:
    """Another process that needs this function waits, and then finds it in the cache."""
    with ExitStack() as stack:
        with suppress(OSError, ImportError):
            import fcntl

            if folder:
                file, byte = _lock_file(folder), zlib.crc32(name.encode())
                fcntl.lockf(file, fcntl.LOCK_EX, 1, byte)
                stack.callback(fcntl.lockf, file, fcntl.LOCK_UN, 1, byte)
        yield

"""Writing a file so that a failure leaves the old one whole."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from kbr_filter.errors import KbrError

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` if the block succeeds."""
    given = Path(path)
    try:
        if given.is_dir():
            raise KbrError(f"{given}: is a folder; name a file to write")
        if given.exists() and not given.is_file():
            # A device or a pipe, such as /dev/stdout, must not be replaced.
            yield given
            return
        target = given.resolve()
        if not target.parent.is_dir():
            raise KbrError(f"{given}: the folder {given.parent} does not exist; create it first")
        temporary = target.with_name(f".{secrets.token_hex(4)}.{target.name[-100:]}")
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(target)
        finally:
            with suppress(OSError):
                temporary.unlink()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise KbrError(f"{given}: cannot be written: {error.strerror or error}") from error

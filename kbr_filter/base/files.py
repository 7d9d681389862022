"""Reading a YAML file however it was saved, and writing a file so that a failure loses nothing."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml

from kbr_filter.base.errors import KbrError

PathLike = str | os.PathLike[str]
MAX_YAML_BYTES = 2**22
# A comment at the head of each map that this package writes.
SIGNATURE = "written by kbr_filter"


class _Loader(yaml.SafeLoader):
    """Refuses a repeated name, of which YAML would silently keep the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        names = [name.value for name, _ in node.value]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise KbrError(f"{repeated[0]!r} is given twice; keep one")
        return super().construct_mapping(node, deep)


def _without_tabs(content: bytes) -> str:
    """The text. Another code page can only spoil a comment, or a name that is then refused."""
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    return content.decode(encoding, errors="replace").replace("\xa0", " ").expandtabs()


def read_yaml(path: PathLike, repeats: bool = False) -> Any:
    """A name may come twice only if `repeats`."""
    try:
        with Path(path).open("rb") as file:
            if len(content := file.read(MAX_YAML_BYTES + 1)) > MAX_YAML_BYTES:
                raise KbrError("is too large for a YAML file")
        return yaml.load(_without_tabs(content), yaml.SafeLoader if repeats else _Loader)
    except OSError as error:
        raise KbrError(f"{path}: cannot be read: {error.strerror}") from error
    except (yaml.YAMLError, RecursionError) as error:
        raise KbrError(f"{path}: is not valid YAML: {' '.join(str(error).split())}") from error
    except ValueError as error:
        raise KbrError(f"{path}: {error}") from error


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

"""Telling bags from tables, and finding the logs that a path stands for."""

import re
from collections.abc import Iterable
from pathlib import Path

from kbr_filter.base.errors import KbrError
from kbr_filter.base.files import PathLike
from kbr_filter.logs.tables.folders import files_in

SQLITE, MCAP, ROS1, ZSTD = b"SQLite format 3", b"\x89MCAP", b"#ROSBAG V", b"\x28\xb5\x2f\xfd"
BAG_SUFFIXES = (".db3", ".mcap", ".bag", ".db3.zstd", ".mcap.zstd", ".bag.active")
METADATA = "metadata.yaml"
ARRAY_LOADERS = {".mat": "scipy.io.loadmat", ".npz": "numpy.load", ".npy": "numpy.load"}


def storage_format(path: Path) -> bytes:
    """The magic bytes that a storage file starts with; empty for any other file."""
    with path.open("rb") as stream:
        start = stream.read(16)
    return next((magic for magic in (SQLITE, MCAP, ROS1, ZSTD) if start.startswith(magic)), b"")


def _listed(folder: Path) -> list[Path]:
    """A folder's entries, with file_10 after file_9."""

    def order(path: Path) -> list[str]:
        return [
            part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)
        ]

    return sorted((each for each in folder.iterdir() if not each.name.startswith(".")), key=order)


def storage_files(folder: Path) -> list[Path]:
    """Playing a compressed bag leaves a plain copy beside each file, which is not counted twice."""
    files = [
        each for each in _listed(folder) if each.name.endswith(BAG_SUFFIXES) and each.is_file()
    ]
    return [each for each in files if each.with_name(f"{each.name}.zstd") not in files]


def refuse_arrays(path: Path) -> None:
    """MATLAB's and NumPy's files do not say what their arrays mean."""
    if (loader := ARRAY_LOADERS.get(path.suffix.lower())) is not None:
        raise KbrError(
            f"{path}: holds arrays, which are not read as a log; save them as a CSV file with a "
            f"header, or load them with {loader} and give kbr_filter.train a "
            "Run(states, observations, t=t)"
        )


def is_bag(path: Path) -> bool:
    try:
        if path.is_dir():
            return (path / METADATA).exists() or bool(storage_files(path))
        if not path.exists():
            raise KbrError(f"{path}: there is no such file or folder")
        if not path.is_file():
            raise KbrError(f"{path}: is not a regular file; save the log to a file first")
        return bool(storage_format(path)) or path.name.endswith((*BAG_SUFFIXES, METADATA))
    except OSError as error:
        raise KbrError(f"{path}: cannot be read: {error.strerror or error}") from error


def _logs_in(folder: Path, file: str) -> list[Path]:
    entries = _listed(folder)
    if file:
        inside = [each for each in entries if each.is_dir() and files_in(each, file)]
        return inside if inside and not files_in(folder, file) else [folder]
    found = [each for each in entries if each.is_dir() and is_bag(each)]
    found = found or [each for each in entries if each.suffix.lower() in (".csv", ".tsv")]
    for entry in () if found else entries:
        refuse_arrays(entry)
    if not found:
        raise KbrError(
            f"{folder}: this folder holds no bag (.db3, .mcap, .bag) and no CSV file; if its "
            "files make up one log, name each SPEC as FILE:COLUMNS"
        )
    return found


def find_logs(paths: Iterable[PathLike], file: str = "") -> list[Path]:
    """The given logs; a folder that is not a bag stands for the bags or CSV files in it.

    With the glob of a `file` that each log has, logs are folders of tables.
    """
    logs = []
    for path in map(Path, paths):
        logs += [path] if is_bag(path) or not path.is_dir() else _logs_in(path, file)
    return logs


def one_log(path: PathLike, file: str = "") -> Path:
    log, *more = find_logs([path], file)
    if more:
        raise KbrError(f"{path}: holds {len(more) + 1} logs; name one, such as {log}")
    return log

"""Any bag as one stream of messages. Topics come from the data; metadata only reveals losses."""

import difflib
import warnings
from collections.abc import Collection, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path, PurePosixPath
from typing import Any

import yaml

from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.base.files import PathLike
from kbr_filter.logs.bags.channels import Record, zstd
from kbr_filter.logs.bags.message_types import deserialise, stores_for, to_cdr
from kbr_filter.logs.bags.storage import StorageFile
from kbr_filter.logs.formats import METADATA, ZSTD, is_bag, storage_files
from kbr_filter.messages.specs import absolute, listing


def _declared_files(folder: Path) -> list[str]:
    try:
        metadata = yaml.safe_load((folder / METADATA).read_bytes())
        paths = metadata["rosbag2_bagfile_information"]["relative_file_paths"]
        return [PurePosixPath(path).name for path in paths]
    except (OSError, yaml.YAMLError, KeyError, TypeError, ValueError):
        return []


def _files(path: Path) -> list[Path]:
    if not is_bag(path):
        raise KbrError(f"{path}: is not a bag (a folder, or a .db3, .mcap or .bag file)")
    if not path.is_dir():
        return [path]
    if not (files := storage_files(path)):
        raise KbrError(f"{path}: the bag has no .db3 or .mcap file; copy the whole folder")
    present = {file.name.removesuffix(".zstd") for file in files}
    missing = [name for name in _declared_files(path) if name.removesuffix(".zstd") not in present]
    # If none is there, the files were renamed.
    if missing and len(missing) < len(_declared_files(path)):
        text = f"{path}: {listing(missing)} is missing, and its messages are lost"
        warnings.warn(text, KbrWarning, stacklevel=2)
    return files


class Bag(ExitStack):
    """A context manager, which removes the temporary copies that reading needed."""

    decode = staticmethod(deserialise)
    cdr = staticmethod(to_cdr)

    def __init__(self, path: PathLike) -> None:
        super().__init__()
        self.path = Path(path).parent if Path(path).name == METADATA else Path(path)
        self._files = [StorageFile(file, self) for file in _files(self.path)]
        self._channels = [channel for file in self._files for channel in file.channels]
        self.types = {channel.topic: channel.type for channel in self._channels}
        if not self.types and any(file.is_damaged for file in self._files):
            self.close()
            raise KbrError(f"{self.path}: is not a bag, or is too damaged to give any message")

    def find(self, topic: str) -> str:
        """The bag's spelling of a topic whose messages can be read."""
        names = {absolute(name): name for name in self.types}
        if topic not in names:
            close = difflib.get_close_matches(topic, names, 1)
            raise KbrError(
                f"{self.path}: has no topic {topic}{f' (is it {close[0]}?)' if close else ''}; "
                f"its topics are: {listing(sorted(self.types), 200)}"
            )
        try:
            stores_for(next(each for each in self._channels if each.topic == names[topic]))
        except KbrError as error:
            raise KbrError(f"{self.path}: {error}") from error
        return names[topic]

    def records(self, topics: Collection[str] | None = None) -> Iterator[Record]:
        """The messages of these topics, or of all, in the order of their recording."""
        for file in self._files:
            for record in file.records(self.types if topics is None else topics):
                # A CDR message starts with a zero byte, so this is a bag compressed by message.
                if record.channel.serialization == "cdr" and record.data[:4] == ZSTD:
                    with suppress(zstd.ZstdError):
                        record = record._replace(data=zstd.decompress(record.data))
                yield record

    def messages(self, topics: Collection[str]) -> Iterator[tuple[Record, Any]]:
        """Records with their decoded messages; damaged ones are skipped, with a warning."""
        skipped = Skipped(self.path)
        for record in self.records(topics):
            try:
                yield record, deserialise(record)
            except KbrError as error:
                skipped.add(record, error)
        skipped.report()


class Skipped:
    """Bad messages, counted by topic."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._counts: dict[str, int] = {}
        self.reasons: dict[str, str] = {}

    def add(self, record: Record, error: KbrError) -> None:
        topic = absolute(record.topic)
        self._counts[topic] = self._counts.get(topic, 0) + 1
        self.reasons.setdefault(topic, f"{error} (bag time {record.receive_ns / 1e9:.3f} s)")

    def report(self) -> None:
        for topic, count in self._counts.items():
            text = f"{self._path}: skipped {count} bad message(s), first {self.reasons[topic]}"
            warnings.warn(text, KbrWarning, stacklevel=2)

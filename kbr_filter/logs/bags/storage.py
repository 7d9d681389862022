"""One storage file of a bag: sqlite3, MCAP or ROS 1, perhaps compressed as a whole."""

import shutil
import sqlite3
import tempfile
import warnings
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from rosbags import rosbag1, rosbag2

from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.logs.bags import salvage
from kbr_filter.logs.bags.channels import Channel, Entries, Record, zstd
from kbr_filter.logs.formats import MCAP, ROS1, SQLITE, ZSTD, storage_format

SCANNERS = {SQLITE: salvage.scan_sqlite, MCAP: salvage.scan_mcap, ROS1: salvage.scan_ros1}


def _channel(connection: Any) -> Channel:
    serialization = getattr(connection.ext, "serialization_format", "ros1")
    return Channel(connection.topic, connection.msgtype, serialization, connection.msgdef.data)


class StorageFile:
    """Reads through rosbags, and salvages what that refuses. The file itself is never changed."""

    def __init__(self, path: Path, cleanup: ExitStack) -> None:
        self.path = path
        self._cleanup = cleanup
        self.is_damaged = False

    @cached_property
    def channels(self) -> list[Channel]:
        if self._plain is None:
            return []
        # A damaged file can make the library raise anything at all.
        with suppress(Exception), self._reader() as reader:
            return [_channel(connection) for connection in reader.connections]
        return list(dict.fromkeys(each for each in self._salvage() if isinstance(each, Channel)))

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        if not any(channel.topic in topics for channel in self.channels):
            return
        count, last_ns = 0, -1
        with suppress(Exception), self._reader() as reader:
            wanted = [each for each in reader.connections if each.topic in topics]
            channels = {connection.id: _channel(connection) for connection in wanted}
            for connection, last_ns, data in reader.messages(wanted):
                count += 1
                yield Record(channels[connection.id], last_ns, data)
            if 0 < count >= sum(connection.msgcount for connection in wanted):
                return
        for entry in self._salvage():
            if isinstance(entry, Record) and entry.topic in topics and entry.receive_ns > last_ns:
                yield entry

    def _reader(self) -> Any:
        assert self._plain is not None
        is_ros1 = storage_format(self._plain) == ROS1
        return (rosbag1.Reader if is_ros1 else rosbag2.Reader)(self._plain)

    def _salvage(self) -> Entries:
        assert self._plain is not None
        count = 0
        try:
            for entry in SCANNERS[storage_format(self._plain)](self._plain):
                count += isinstance(entry, Record)
                yield entry
        except Exception as error:  # noqa: BLE001
            self._report(f"({error}); {count} messages were read, and any after them are lost")

    def _report(self, detail: str) -> None:
        if not self.is_damaged:
            self.is_damaged = True
            warnings.warn(
                f"{self.path}: is cut short or damaged {detail}", KbrWarning, stacklevel=2
            )

    @cached_property
    def _plain(self) -> Path | None:
        """The file, or a temporary copy that is decompressed or has its journal applied."""
        try:
            path = self._decompressed() if storage_format(self.path) == ZSTD else self.path
            journal = path.with_name(f"{path.name}-wal")
            if journal.is_file() and journal.stat().st_size:
                path = self._with_journal(path, journal)
            if storage_format(path) in SCANNERS:
                return path
        except OSError as error:
            raise KbrError(f"{self.path}: cannot be read: {error.strerror or error}") from error
        self._report("(it does not start as a bag does), and none of its messages can be read")
        return None

    def _scratch(self, name: str) -> Path:
        folder = self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="kbr_filter_"))
        return Path(folder, name)

    def _decompressed(self) -> Path:
        copy = self._scratch(self.path.stem)
        with zstd.open(self.path, "rb") as source, copy.open("wb") as target:
            try:
                while block := source.read1(2**20):
                    target.write(block)
            except (EOFError, zstd.ZstdError) as error:
                self._report(f"({error}); the messages after the damage are lost")
        return copy

    def _with_journal(self, path: Path, journal: Path) -> Path:
        """A recorder that lost power leaves its last messages in a write-ahead log."""
        copy = self._scratch(path.name)
        shutil.copyfile(path, copy)
        shutil.copyfile(journal, copy.with_name(journal.name))
        with suppress(sqlite3.Error), closing(sqlite3.connect(copy)) as database:
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        return copy

"""Front-to-back readers for the files that rosbags refuses: those cut short, or without an index.

Each yields channels and records for as long as it can, and then raises if the file is damaged.
"""

import bz2
import io
import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import BinaryIO

import lz4.frame
from rosbags.typesys.msg import normalize_msgtype

from kbr_filter.logs.bags.channels import Channel, Entries, Record, zstd

MCAP_FOOTER, MCAP_SCHEMA, MCAP_CHANNEL, MCAP_MESSAGE, MCAP_CHUNK = 2, 3, 4, 5, 6
ROS1_MESSAGE, ROS1_CHUNK, ROS1_CONNECTION = b"\x02", b"\x05", b"\x07"
# Far above any real chunk, and a bound on what a damaged length can allocate.
LARGEST_RECORD = 2**30
CUT = "it ends in the middle of a record"


def _read(stream: BinaryIO, size: int) -> bytes:
    if size > LARGEST_RECORD or len(data := stream.read(size)) < size:
        raise EOFError(CUT)
    return data


def _sized(stream: BinaryIO) -> bytes:
    return _read(stream, int.from_bytes(_read(stream, 4), "little"))


def _text(stream: BinaryIO) -> str:
    return _sized(stream).decode(errors="replace")


def _inflated(data: bytes, compression: str) -> BinaryIO:
    """As much of a chunk as its bytes give."""
    if compression in ("", "none"):
        return io.BytesIO(data)
    kinds = {
        "zstd": zstd.ZstdDecompressor,
        "lz4": lz4.frame.LZ4FrameDecompressor,
        "bz2": bz2.BZ2Decompressor,
    }
    if compression not in kinds:
        raise ValueError(f"its compression {compression!r} is unknown")
    return io.BytesIO(kinds[compression]().decompress(data))


def _mcap_records(stream: BinaryIO, nested: bool = False) -> Iterator[tuple[int, BinaryIO]]:
    while (head := stream.read(9)) or not nested:
        if len(head) < 9 or head[0] == 0:
            raise EOFError(CUT if head else "it has no end mark")
        size = int.from_bytes(head[1:], "little")
        if head[0] == MCAP_FOOTER:
            return
        if head[0] != MCAP_CHUNK or nested:
            yield head[0], io.BytesIO(_read(stream, size))
            continue
        chunk = io.BytesIO(stream.read(min(size, LARGEST_RECORD)))
        chunk.seek(28)
        compression = _text(chunk)
        packed = int.from_bytes(_read(chunk, 8), "little")
        yield from _mcap_records(_inflated(chunk.read(packed), compression), nested=True)


def scan_mcap(path: Path) -> Entries:
    schemas: dict[bytes, tuple[str, str]] = {}
    channels: dict[bytes, Channel] = {}
    with path.open("rb") as stream:
        stream.seek(8)
        for kind, body in _mcap_records(stream):
            key = body.read(2)
            if kind == MCAP_SCHEMA:
                name, _, definition = _text(body), _text(body), _text(body)
                schemas[key] = name, definition
            elif kind == MCAP_CHANNEL:
                name, definition = schemas.get(body.read(2), ("", ""))
                channels[key] = Channel(_text(body), name, _text(body), definition)
                yield channels[key]
            elif kind == MCAP_MESSAGE and key in channels:
                _, receive_ns, _ = struct.unpack("<IQQ", _read(body, 20))
                yield Record(channels[key], receive_ns, body.read())


def _ros1_fields(header: bytes) -> dict[str, bytes]:
    stream, fields = io.BytesIO(header), {}
    while stream.tell() < len(header):
        name, _, value = _sized(stream).partition(b"=")
        fields[name.decode()] = value
    return fields


def _ros1_records(stream: BinaryIO) -> Iterator[tuple[dict[str, bytes], bytes]]:
    while length := stream.read(4):
        fields = _ros1_fields(_read(stream, int.from_bytes(length, "little")))
        if fields["op"] != ROS1_CHUNK:
            yield fields, _sized(stream)
            continue
        # The recorder writes a chunk's size last, so an unfinished one runs to the file's end.
        size = int.from_bytes(_read(stream, 4), "little")
        chunk = stream.read(min(size or LARGEST_RECORD, LARGEST_RECORD))
        yield from _ros1_records(_inflated(chunk, fields["compression"].decode()))


def scan_ros1(path: Path) -> Entries:
    channels: dict[bytes, Channel] = {}
    with path.open("rb") as stream:
        stream.readline(64)
        for fields, data in _ros1_records(stream):
            if fields["op"] == ROS1_CONNECTION:
                details = {name: value.decode() for name, value in _ros1_fields(data).items()}
                kind, definition = normalize_msgtype(details["type"]), details["message_definition"]
                channels[fields["conn"]] = Channel(
                    fields["topic"].decode(), kind, "ros1", definition
                )
                yield channels[fields["conn"]]
            elif fields["op"] == ROS1_MESSAGE and fields["conn"] in channels:
                seconds, nanoseconds = struct.unpack("<II", fields["time"])
                yield Record(channels[fields["conn"]], seconds * 10**9 + nanoseconds, data)
    # rosbags reads every bag that has its index.
    raise EOFError("it has no index")


def scan_sqlite(path: Path) -> Entries:
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)) as database:
        # Without this, SQLite refuses a file that is shorter than its header says.
        database.execute("PRAGMA writable_schema = ON")
        definitions = {}
        with suppress(sqlite3.Error):
            query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
            definitions = dict(database.execute(query))
        query = "SELECT id, name, type, serialization_format FROM topics"
        channels = {
            key: Channel(topic, kind, serialization, definitions.get(kind, ""))
            for key, topic, kind, serialization in database.execute(query)
        }
        yield from channels.values()
        query = "SELECT topic_id, timestamp, data FROM messages ORDER BY id"
        for key, receive_ns, data in database.execute(query):
            if key not in channels or not isinstance(data, bytes):
                raise EOFError(CUT)
            yield Record(channels[key], receive_ns, data)
        (pages,), (size,) = (
            database.execute(f"PRAGMA {name}").fetchone() for name in ("page_count", "page_size")
        )
    with path.open("rb") as stream:
        declared = int.from_bytes(stream.read(32)[28:], "big")
    if path.stat().st_size < max(pages, declared) * size:
        raise EOFError("it is shorter than its header says")

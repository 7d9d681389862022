"""What a bag's storage files hold, whatever their format."""

import sys
from collections.abc import Iterator
from typing import NamedTuple

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

__all__ = ["Channel", "Entries", "Record", "zstd"]


class Channel(NamedTuple):
    """A topic as one file declares it. `definition` is .msg or IDL text, and may be empty."""

    topic: str
    type: str
    serialization: str
    definition: str = ""


class Record(NamedTuple):
    """One serialised message."""

    channel: Channel
    receive_ns: int
    data: bytes

    @property
    def topic(self) -> str:
        return self.channel.topic

    @property
    def type(self) -> str:
        return self.channel.type


Entries = Iterator[Channel | Record]

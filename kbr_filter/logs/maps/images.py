"""A map's image as shades of grey."""

import re
import struct
from pathlib import Path

import numpy as np

from kbr_filter.base import opencv as cv2
from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.base.limits import MAX_MAP_CELLS

PNG = b"\x89PNG"
_GAP = rb"(?:\s|#[^\n\r]*[\n\r])+"
# The kind, the width, the height and the value of white.
NETPBM = re.compile(rb"P([2356])" + (_GAP + rb"(\d{1,12})") * 3)


def _require_size(path: Path, width: int, height: int) -> None:
    if width * height > MAX_MAP_CELLS:
        raise KbrError(
            f"{path}: has {width:,} x {height:,} cells, and the limit is {MAX_MAP_CELLS:,}; "
            "crop the map, or save it at a coarser resolution"
        )


def _require_end(path: Path, header: re.Match[bytes], content: bytes) -> None:
    """OpenCV would leave the rest unread, and shear the map if it is the width that is short."""
    values = int(header[2]) * int(header[3]) * (3 if header[1] in b"36" else 1)
    start = header.end() + 1 + content.startswith(b"\r", header.end())
    if header[1] in b"56":
        has_more = bool(content[start + values * (1 + (int(header[4]) > 255)) :].strip(b"\r\n"))
    else:
        has_more = len(re.sub(rb"#.*", b"", content[start:]).split(None, values)) > values
    if has_more:
        raise KbrError(
            f"{path}: holds more than the {int(header[2])} x {int(header[3])} cells that its "
            "header says; save it again"
        )


def _decoded(content: bytes) -> Array | None:
    try:
        return cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED)
    except cv2.error:
        return None


def read_shades(path: Path) -> tuple[Array, Array | None]:
    """Bytes (rows, columns) from black to white, and a mask of the transparent pixels, if any."""
    try:
        if path.exists() and not path.is_file():
            raise KbrError(f"{path}: is not a file; the map's image is a PGM or PNG file")
        content = path.read_bytes()
    except OSError as error:
        raise KbrError(f"{path}: the map's image cannot be read: {error.strerror}") from error
    # A small file can claim a size that would fill the memory.
    if header := NETPBM.match(content[:65536]):
        _require_size(path, int(header[2]), int(header[3]))
        _require_end(path, header, content)
        body = np.frombuffer(content, np.uint8)[header.end() + 1 :]
        size = int(header[3]), int(header[2])
        # The map saver's own kind needs no decoding, in which OpenCV would make two copies.
        if (header[1], header[4]) == (b"5", b"255") and len(body) == size[0] * size[1] > 0:
            return body.reshape(size), None
    elif content.startswith(PNG) and len(content) >= 24:
        _require_size(path, *struct.unpack(">II", content[16:24]))
    if (pixels := _decoded(content)) is None or pixels.dtype.kind != "u":
        raise KbrError(f"{path}: is cut short, or is no image; save it again as PGM or PNG")
    _require_size(path, *pixels.shape[1::-1])
    white, transparent = np.iinfo(pixels.dtype).max, None
    # OpenCV stretches only the text kinds with one byte for a value.
    if header and (header[1] in b"56" or white > 255):
        white = int(header[4])
    if pixels.ndim == 3:
        transparent = pixels[..., 3] < white if pixels.shape[2] == 4 else None
        # By luma, as nav2's map server turns colours to grey.
        pixels = cv2.cvtColor(pixels, cv2.COLOR_BGR2GRAY)
    return pixels if white == 255 and pixels.itemsize == 1 else cv2.convertScaleAbs(
        pixels, alpha=255 / white
    ), transparent

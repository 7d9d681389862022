"""Image and CompressedImage messages and image files to arrays, without cv_bridge."""

import re
import struct
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base import opencv as cv2
from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.base.limits import MAX_IMAGE_PIXELS

PNG = b"\x89PNG\r\n\x1a\n"
NAMED = re.compile(r"(mono|rgba?|bgra?|bayer_(?:rggb|bggr|gbrg|grbg))(8|16)")
GENERIC = re.compile(r"(8u|8s|16u|16s|32s|32f|64f)c([134]?)")
CHANNELS = {"rgb": 3, "bgr": 3, "rgba": 4, "bgra": 4}
# OpenCV names a Bayer pattern by its second row, ROS by its first.
CONVERSIONS = {
    "bayer_rggb": "BayerBG2RGB",
    "bayer_bggr": "BayerRG2RGB",
    "bayer_gbrg": "BayerGR2RGB",
    "bayer_grbg": "BayerGB2RGB",
    "yuv422": "YUV2RGB_UYVY",
    "uyvy": "YUV2RGB_UYVY",
    "yuv422_yuy2": "YUV2RGB_YUY2",
    "yuyv": "YUV2RGB_YUY2",
    "nv12": "YUV2RGB_NV12",
    "nv21": "YUV2RGB_NV21",
}
VIDEO_CODEC = re.compile(r"h\.?26[456]|hevc|avc1?\b|vp[89]|av1|theora|mpeg-?[24]")
# H.264 and H.265 packets start like this.
VIDEO_START = (b"\0\0\0\1", b"\0\0\1")
PACKED_YUV = ("yuv422", "uyvy", "yuv422_yuy2", "yuyv")


class Picture(NamedTuple):
    """Pixels as they came, and their order: mono, depth, rgb or bgr (a fourth channel is alpha)."""

    pixels: Array
    order: str

    @property
    def kind(self) -> str:
        return "colour" if self.order in ("rgb", "bgr") else self.order

    def standard(self) -> Array:
        """RGB or mono pixels, or depths in metres with NaN where there is none."""
        if self.order == "depth":
            millimetres = self.pixels.dtype.kind != "f"
            depth = self.pixels.astype(np.float32) * np.float32(1e-3 if millimetres else 1)
            depth[~((depth > 0) & (depth < np.inf))] = np.nan
            return depth
        if self.order == "mono":
            return self.pixels
        return self.pixels[..., 2::-1] if self.order == "bgr" else self.pixels[..., :3]

    def grey(self) -> Array:
        """As bytes if it came so, and else as finite floats."""
        pixels = self.pixels
        if pixels.dtype != np.uint8:
            pixels = np.nan_to_num(pixels.astype(np.float32), posinf=0, neginf=0)
        if self.order == "mono":
            return pixels
        return cv2.cvtColor(
            pixels, cv2.COLOR_RGB2GRAY if self.order == "rgb" else cv2.COLOR_BGR2GRAY
        )

    def converted(self, width: int, height: int, kind: str) -> "Picture":
        """At another size, and as grey for colour or as colour for grey."""
        # Blending would mix valid depths with the zeros that mark invalid ones.
        method = cv2.INTER_NEAREST if self.order == "depth" else cv2.INTER_AREA
        resized = self._replace(
            pixels=cv2.resize(self.pixels, (width, height), interpolation=method)
        )
        if kind == self.kind:
            return resized
        if kind == "colour":
            return Picture(np.dstack([resized.pixels] * 3), "rgb")
        return Picture(resized.standard().mean(axis=2).astype(self.pixels.dtype), "mono")


def halved(plane: Array, size: tuple[int, int]) -> Array:
    """As often as it stays of that size or more. Halving is OpenCV's quick path."""
    while plane.shape[1] >= 2 * size[0] and len(plane) >= 2 * size[1]:
        plane = cv2.resize(plane, (plane.shape[1] // 2, len(plane) // 2))
    return plane


def _bytes(data: Any) -> Array:
    return np.frombuffer(data if not isinstance(data, list) else bytes(data), np.uint8)


def _require_size(width: int, height: int) -> None:
    if not 0 < width * height <= MAX_IMAGE_PIXELS:
        raise KbrError(f"an image has 1 to {MAX_IMAGE_PIXELS} pixels, not {width} x {height}")


def _converted(pixels: Array, conversion: str) -> Picture:
    try:
        return Picture(cv2.cvtColor(pixels, getattr(cv2, f"COLOR_{conversion}")), "rgb")
    except cv2.error:
        raise KbrError("the image's size does not suit its encoding") from None


def _grid(image: Any, dtype: str, channels: int, rows: int | None = None) -> Array:
    """A view of the message's data without the rows' padding, in this machine's byte order."""
    element = np.dtype((">" if image.is_bigendian else "<") + dtype)
    rows = rows or image.height
    used = image.width * channels * element.itemsize
    step, data = image.step or used, _bytes(image.data)
    if step < used or len(data) < step * (rows - 1) + used:
        raise KbrError(
            f"{len(data)} bytes with a step of {image.step} are too few "
            f"for {image.width} x {image.height} {image.encoding} pixels"
        )
    strides = (step, channels * element.itemsize, element.itemsize)
    grid: Array = np.ndarray((rows, image.width, channels), element, data, strides=strides)
    grid = grid[..., 0] if channels == 1 else grid
    if step % element.itemsize or not element.isnative:
        return grid.astype(element.newbyteorder("="))
    return grid


def _nv24(image: Any) -> Picture:
    luma = _grid(image, "u1", 1)
    step = image.step or image.width
    chroma = _bytes(image.data)[step * image.height : 3 * step * image.height]
    if len(chroma) < 2 * step * image.height:
        raise KbrError("the nv24 image lacks its colour plane")
    planes = np.dstack([luma, chroma.reshape(image.height, step, 2)[:, : image.width]])
    return _converted(planes, "YUV2RGB")


def from_image(image: Any) -> Picture:
    _require_size(image.width, image.height)
    encoding = image.encoding.strip().lower()
    if match := NAMED.fullmatch(encoding):
        name = match[1]
        pixels = _grid(image, f"u{int(match[2]) // 8}", CHANNELS.get(name, 1))
        if name in CONVERSIONS:
            return _converted(pixels, CONVERSIONS[name])
        return Picture(pixels, name.removesuffix("a"))
    if match := GENERIC.fullmatch(encoding):
        bits, letter, channels = int(match[1][:-1]), match[1][-1], int(match[2] or 1)
        pixels = _grid(image, f"{letter.replace('s', 'i')}{bits // 8}", channels)
        pixels = pixels.astype(np.float32) if letter == "s" else pixels
        is_depth = bits > 8 and letter != "s"
        return Picture(pixels, "bgr" if channels > 1 else "depth" if is_depth else "mono")
    if encoding in PACKED_YUV:
        return _converted(_grid(image, "u1", 2), CONVERSIONS[encoding])
    if encoding in ("nv12", "nv21"):
        return _converted(_grid(image, "u1", 1, image.height * 3 // 2), CONVERSIONS[encoding])
    if encoding == "nv24":
        return _nv24(image)
    raise KbrError(
        f"the image encoding {image.encoding!r} is unknown; "
        "use a mono, rgb, bgr, bayer, yuv or depth (16UC1, 32FC1) encoding"
    )


def from_file_bytes(content: Any) -> Picture:
    """A PNG, a JPEG or anything else that OpenCV reads, with all its bits."""
    data = _bytes(content)
    if bytes(data[:8]) == PNG and len(data) >= 24:
        _require_size(*struct.unpack(">II", bytes(data[16:24])))
    try:
        pixels = cv2.imdecode(data, cv2.IMREAD_UNCHANGED)
    except cv2.error:
        pixels = None
    if pixels is None:
        raise KbrError("the image is damaged, or is not in a format such as JPEG or PNG")
    _require_size(pixels.shape[1], pixels.shape[0])
    return Picture(pixels, "mono" if pixels.ndim == 2 else "bgr")


def _compressed_depth(data: Array, encoding: str) -> Picture:
    start = bytes(data[:64]).find(PNG)
    if start < 0:
        raise KbrError("the compressedDepth image holds no PNG; record it as png, not rvl")
    pixels = from_file_bytes(data[start:]).pixels
    if encoding != "32fc1":
        return Picture(pixels, "depth")
    if start < 12:
        raise KbrError("the compressedDepth image lacks the header that scales its depths")
    # Floats are stored as inverse depth, whose two constants follow the format's number.
    scale, offset = struct.unpack("<ff", bytes(data[4:12]))
    with np.errstate(divide="ignore", invalid="ignore"):
        return Picture(np.where(pixels > 0, scale / (pixels - offset), np.nan), "depth")


def from_compressed(image: Any) -> Picture:
    """`format` is a codec, or the raw encoding and then the codec: "rgb8; jpeg compressed bgr8"."""
    description = image.format.lower()
    encoding = description.partition(";")[0].strip()
    if "compresseddepth" in description:
        return _compressed_depth(_bytes(image.data), encoding)
    codec = VIDEO_CODEC.search(description)
    if codec or bytes(_bytes(image.data)[:4]).startswith(VIDEO_START):
        raise KbrError(
            f"the topic is a video stream ({codec[0] if codec else 'H.264 or H.265'}), whose "
            "packets are not images; record the raw or the JPEG topic, or decode this one to "
            "such a topic with image_transport's republish"
        )
    picture = from_file_bytes(image.data)
    if picture.order != "mono":
        return picture._replace(order="rgb") if "compressed rgb" in description else picture
    if (pattern := encoding.rstrip("0123456789")).startswith("bayer") and pattern in CONVERSIONS:
        return _converted(picture.pixels, CONVERSIONS[pattern])
    return picture._replace(order="depth") if encoding in ("16uc1", "32fc1") else picture


def from_message(image: Any) -> Picture:
    return from_image(image) if hasattr(image, "encoding") else from_compressed(image)

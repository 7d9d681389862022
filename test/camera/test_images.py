import struct

import cv2
import numpy as np
import pytest

from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.logs.bags.writer import build_message
from kbr_filter.messages.pictures import from_message
from kbr_filter.sensors.camera.decoder import Camera
from kbr_filter.sensors.camera.thumbnails import thumbnail

HEIGHT, WIDTH = 240, 320
RGB = cv2.resize(
    np.random.default_rng(0).integers(40, 190, (4, 5, 3), dtype=np.uint8), (WIDTH, HEIGHT)
)
MILLIMETRES = np.linspace(500, 6000, HEIGHT * WIDTH).reshape(HEIGHT, WIDTH).astype(np.uint16)


def image(pixels, encoding, padding=0, big_endian=False, height=HEIGHT):
    rows = pixels.astype(pixels.dtype.newbyteorder(">" if big_endian else "<"), order="C")
    rows = np.pad(rows.reshape(len(rows), -1).view(np.uint8), ((0, 0), (0, padding)), "maximum")
    size = {"height": height, "width": WIDTH, "step": rows.shape[1]}
    return build_message(
        "sensor_msgs/msg/Image", **size, encoding=encoding, is_bigendian=big_endian, data=rows
    )


def compressed(pixels, description, extension=".png", prefix=b""):
    data = np.frombuffer(prefix + cv2.imencode(extension, pixels)[1].tobytes(), np.uint8)
    return build_message("sensor_msgs/msg/CompressedImage", format=description, data=data)


def mosaic(pattern):
    raw = np.empty((HEIGHT, WIDTH), np.uint8)
    for index, letter in enumerate(pattern):
        cells = slice(index // 2, None, 2), slice(index % 2, None, 2)
        raw[cells] = RGB[(*cells, "rgb".index(letter))]
    return raw


def yuv(encoding):
    planes = cv2.cvtColor(RGB, cv2.COLOR_RGB2YUV_I420)
    y, (u, v) = planes[:HEIGHT], planes[HEIGHT:].reshape(2, HEIGHT // 2, WIDTH // 2)
    chroma = np.dstack([v, u] if encoding == "nv21" else [u, v]).reshape(HEIGHT // 2, WIDTH)
    if encoding.startswith("nv"):
        return image(np.vstack([y, chroma]), encoding)
    pair = [chroma.repeat(2, axis=0), y]
    return image(np.dstack(pair if encoding in ("yuv422", "uyvy") else pair[::-1]), encoding)


def nv24():
    planes = cv2.cvtColor(RGB, cv2.COLOR_RGB2YUV)
    return image(np.vstack([planes[..., 0], planes[..., 1:].reshape(-1, WIDTH)]), "nv24")


COLOUR = {
    "bgr8": image(RGB[..., ::-1], "bgr8"),
    "8UC3": image(RGB[..., ::-1], "8UC3"),
    "rgba8": image(np.dstack([RGB, RGB[..., 0]]), "rgba8"),
    "bgra8": image(np.dstack([RGB[..., ::-1], RGB[..., 0]]), "bgra8"),
    "rgb16": image(RGB.astype(np.uint16) * 257, "rgb16", big_endian=True),
    "padded": image(RGB, "rgb8", padding=7),
    **{name: image(mosaic(name), f"bayer_{name}8") for name in ("rggb", "bggr", "gbrg", "grbg")},
    "bayer16": image(mosaic("rggb").astype(np.uint16) * 16, "bayer_rggb16"),
    **{name: yuv(name) for name in ("yuv422", "uyvy", "yuv422_yuy2", "yuyv", "nv12", "nv21")},
    "nv24": nv24(),
    "jpeg": compressed(RGB[..., ::-1], "rgb8; jpeg compressed bgr8", ".jpg"),
    "png": compressed(RGB[..., ::-1], "png"),
    "compressed bayer": compressed(mosaic("grbg"), "bayer_grbg8; png compressed "),
}


@pytest.mark.parametrize("name", COLOUR)
def test_every_colour_encoding_gives_the_same_features(name):
    expected = thumbnail(from_message(image(RGB, "rgb8")))
    assert np.abs(thumbnail(from_message(COLOUR[name])) - expected).mean() < 0.03


@pytest.mark.parametrize("padding", [0, 3, 8])
@pytest.mark.parametrize("big_endian", [False, True])
def test_padded_and_big_endian_pixels_are_exact(padding, big_endian):
    picture = from_message(image(MILLIMETRES, "mono16", padding, big_endian))
    np.testing.assert_array_equal(picture.standard(), MILLIMETRES)
    assert np.isfinite(thumbnail(picture)).all()


def test_compressed_mono16_keeps_16_bits():
    picture = from_message(compressed(MILLIMETRES, "mono16; png compressed mono16"))
    np.testing.assert_array_equal(picture.standard(), MILLIMETRES)


@pytest.mark.parametrize(
    "message",
    [
        image(MILLIMETRES, "16UC1"),
        image(MILLIMETRES.astype(np.float32) / 1000, "32FC1", big_endian=True),
        compressed(MILLIMETRES, "16UC1; compressedDepth png", prefix=bytes(12)),
        compressed(
            np.rint(10100 / (MILLIMETRES / 1000) - 1009).astype(np.uint16),
            "32FC1; compressedDepth",
            prefix=struct.pack("<iff", 0, 10100, -1009),
        ),
    ],
    ids=["16UC1", "32FC1", "compressed 16UC1", "compressed 32FC1"],
)
def test_depth_is_in_metres(message):
    np.testing.assert_allclose(from_message(message).standard(), MILLIMETRES / 1000, rtol=5e-4)


def test_invalid_depths_do_not_pull_their_cell_down():
    depth = np.full((HEIGHT, WIDTH), 2000, np.uint16)
    depth[::3], depth[:, :20] = 0, 0
    cells = thumbnail(from_message(image(depth, "16UC1"))).reshape(12, 16)
    assert np.isnan(cells[:, 0]).all()
    np.testing.assert_allclose(cells[:, 1:], 2.0, rtol=1e-5)


@pytest.mark.parametrize("gain", [0.7, 1.3])
def test_features_survive_a_change_of_exposure(gain):
    before = thumbnail(from_message(image(RGB, "rgb8")))
    after = thumbnail(from_message(image(np.rint(RGB * gain).astype(np.uint8), "rgb8")))
    assert np.abs(after - before).mean() < 0.01


def test_a_black_image_has_finite_features():
    assert not thumbnail(from_message(image(0 * RGB, "rgb8"))).any()


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (image(RGB, "h264"), "encoding 'h264'"),
        (image(RGB[:-1], "rgb8"), "too few"),
        (image(RGB[:100], "rgb8", height=100), "320 x 100 colour.*320 x 240"),
        (image(MILLIMETRES, "16UC1"), "depth.*colour"),
        (
            build_message("sensor_msgs/msg/CompressedImage", format="h264"),
            "(?i)h\\.?264.*republish",
        ),
        (image(RGB, "rgb8", height=0), "pixels"),
        (image(RGB, "rgb8", height=10**6), "pixels"),
        (build_message("sensor_msgs/msg/CompressedImage", format="jpeg"), "damaged"),
        (build_message("sensor_msgs/msg/CompressedImage", format="compressedDepth rvl"), "PNG"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_images_are_refused_by_name(message, cause):
    reduce = Camera.fit(from_message(image(RGB, "rgb8")), None).reducer(None, "/camera")
    with pytest.raises(KbrError, match=cause):
        reduce(from_message(message))


def test_smaller_or_grey_frames_are_used_with_one_warning():
    trained = from_message(image(RGB, "rgb8"))
    reduce = Camera.fit(trained, None).reducer(None, "/camera")
    others = (
        compressed(RGB[::2, ::2, ::-1], "png"),
        image(cv2.cvtColor(RGB, cv2.COLOR_RGB2GRAY), "mono8"),
    )
    with pytest.warns(KbrWarning, match="160 x 120.*320 x 240") as caught:
        features = [reduce(from_message(each)).shades for each in others]
    assert len(caught) == 1
    assert np.abs(features - reduce(trained).shades).mean() < 0.02


def test_a_feature_function_gets_rgb_and_must_be_given_again():
    def mean_colour(pixels):
        return pixels.mean(axis=(0, 1))

    picture = from_message(COLOUR["bgr8"])
    camera = Camera.fit(picture, mean_colour)
    reduce = camera.reducer({"/camera": mean_colour}, "/camera")
    np.testing.assert_allclose(reduce(picture), mean_colour(RGB))
    with pytest.raises(KbrError, match=r"mean_colour.*config"):
        camera.reducer(None, "/camera")
    with pytest.raises(KbrError, match="ZeroDivisionError"):
        camera.reducer({"/camera": lambda _: 1 / 0}, "/camera")(picture)

"""Saved maps are read as nav2's map server reads them."""

import struct

import numpy as np
import pytest
from building import saved_map
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from kbr_filter import KbrError, KbrWarning, train
from kbr_filter.data.maps import GridMap
from kbr_filter.logs.maps.nav2 import read_map, write_map

SHADES = np.array([[0, 60, 100, 150], [205, 230, 254, 255]], np.uint8)
TRINARY = [[-1, 0, 0, 0], [100, 100, -1, -1]]


@pytest.mark.parametrize(
    ("settings", "cells"),
    [
        ({}, TRINARY),
        ({"free_thresh": 0.25}, [[0, 0, 0, 0], TRINARY[1]]),
        ({"negate": 1}, [[100, 100, 100, 100], [0, -1, -1, -1]]),
        ({"negate": True, "mode": "Trinary"}, [[100, 100, 100, 100], [0, -1, -1, -1]]),
        ({"mode": "scale"}, [[0, 0, 0, 0], [100, 100, 91, 48]]),
        ({"mode": "raw"}, [[-1, -1, -1, -1], [0, 60, 100, -1]]),
    ],
)
@pytest.mark.parametrize("suffix", [".pgm", ".png"])
def test_each_mode_gives_nav2s_cells(tmp_path, settings, cells, suffix):
    path = saved_map(tmp_path, SHADES, suffix=suffix, **settings)
    assert read_map(path).grid.cells.tolist() == cells


def test_the_unknown_grey_is_served_as_free_but_is_not_trusted(tmp_path):
    saved = read_map(saved_map(tmp_path, SHADES, free_thresh=0.25))
    assert saved.are_free(slice(1))[0].tolist() == [False, True, True, True]


def test_colour_deep_and_transparent_images_read_as_the_grey_one(tmp_path):
    alpha = np.full_like(SHADES, 255)
    for image in (
        np.dstack([SHADES] * 3),
        np.dstack([SHADES] * 3 + [alpha]),
        SHADES * np.uint16(257),
    ):
        assert read_map(saved_map(tmp_path, image, suffix=".png")).grid.cells.tolist() == TRINARY
    alpha[0, 0] = 100
    path = saved_map(tmp_path, np.dstack([SHADES] * 3 + [alpha]), suffix=".png")
    assert read_map(path).grid.cells[1].tolist() == [-1, 100, -1, -1]


def test_colours_turn_grey_by_their_luma_and_are_not_averaged(tmp_path):
    green_and_yellow = np.array([[[0, 255, 0], [0, 255, 255], [255, 0, 0]]], np.uint8)
    path = saved_map(tmp_path, green_and_yellow, suffix=".png")
    assert read_map(path).grid.cells.tolist() == [[-1, 0, 100]]


def test_the_origins_yaw_is_ignored_as_nav2_ignores_it(tmp_path):
    with pytest.warns(KbrWarning, match="yaw of 0.7 is ignored"):
        assert read_map(saved_map(tmp_path, SHADES, origin=[1, 2, 0.7])).grid.origin == (1, 2, 0)


def test_an_older_models_turned_map_is_served_upright_with_its_walls_in_place():
    cells = np.zeros((40, 60), np.int8)
    cells[20, 5:55] = 100
    turned = GridMap(cells, (4.0, -8.0, 0.7), 0.05)
    upright = turned.upright()
    assert upright.origin[2] == 0
    assert (upright.cells[upright.indices(turned.points(*np.nonzero(cells)))] == 100).all()
    assert np.sum(upright.cells == 100) < 100


@pytest.mark.parametrize(
    "content",
    [
        b"P5\n# CREATOR: GIMP\n3 1\n15\n\x00\x08\x0f",
        b"P2\r\n3 1\r\n# a comment\r\n15\r\n0 8 15\r\n",
        b"P2 3 1 1000 0 500 1000\n",
        b"P5 3 1 1000\n" + struct.pack(">3H", 0, 500, 1000),
    ],
)
def test_a_pgm_may_have_any_white(tmp_path, content):
    path = saved_map(tmp_path, SHADES)
    (tmp_path / "map.pgm").write_bytes(content)
    assert read_map(path).grid.cells.tolist() == [[100, -1, 0]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_description_reads_however_it_was_saved(tmp_path, encoding):
    path = saved_map(tmp_path, SHADES)
    text = "# Büro\r\nimage:\tmap.pgm\r\nresolution: 5e-2\r\norigin: [1, 2, 0]\r\n"
    path.write_bytes(text.encode(encoding))
    grid = read_map(path).grid
    assert (grid.cells.tolist(), grid.origin, grid.resolution) == (TRINARY, (1, 2, 0), 0.05)


@given(
    arrays(np.int8, (3, 4), elements=st.sampled_from([-1, 0, 100]) | st.integers(-1, 100)),
    st.tuples(*[st.floats(-1e6, 1e6)] * 2, st.just(0.0)),
    st.floats(0.01, 1),
)
def test_a_written_map_reads_back_the_same(tmp_path_factory, cells, origin, resolution):
    path = tmp_path_factory.getbasetemp() / "written.yaml"
    write_map(path, GridMap(cells, origin, resolution))
    grid = read_map(path).grid
    assert (grid.cells.tolist(), grid.origin, grid.resolution) == (
        cells.tolist(),
        origin,
        resolution,
    )
    rows, columns = np.indices(cells.shape).reshape(2, -1)
    np.testing.assert_array_equal(grid.indices(grid.points(rows, columns)), [rows, columns])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"resolution": "0,05"}, "resolution must be a number, with a point"),
        ({"resolution": 0}, "resolution must be from 0.001"),
        ({"resolution": None}, "has no resolution"),
        ({"origin": [1, 2]}, r"origin must be \[x, y, yaw\]"),
        ({"origin": [1, float("nan"), 0]}, "origin must be a number"),
        ({"mode": "binary"}, "mode is one of trinary, scale, raw"),
        ({"image": "map\0.pgm"}, "holds a NUL"),
        ({"occupied_thresh": 65}, "must rise from 0 to 1"),
    ],
)
def test_a_bad_description_is_refused(tmp_path, settings, message):
    with pytest.raises(KbrError, match=f"map.yaml: .*{message}"):
        read_map(saved_map(tmp_path, SHADES, **settings))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "image cannot be read"),
        (b"", "is cut short"),
        (b"P5 100 100 255\n\x00\x00", "is cut short"),
        (b"P5 2 2 255\n" + bytes(6), "more than the 2 x 2 cells"),
        (b"P2 2 1 255 0 254 254", "more than the 2 x 1 cells"),
        (b"P5 90000 90000 255\n", "90,000 x 90,000 cells, and the limit"),
        (b"\x89PNG\r\n\x1a\n" + bytes(8) + struct.pack(">II", 10**5, 10**5), "and the limit"),
    ],
)
def test_a_bad_image_is_refused(tmp_path, content, message):
    path = saved_map(tmp_path, SHADES)
    (tmp_path / "map.pgm").unlink()
    if content is not None:
        (tmp_path / "map.pgm").write_bytes(content)
    with pytest.raises(KbrError, match=f"map.pgm: .*{message}"):
        read_map(path)


def test_a_map_that_no_robot_can_use_is_refused(tmp_path):
    wide = np.pad(np.full((900, 900), 254, np.uint8), 1)
    for image, settings, message in [
        (SHADES * 0, {}, "has no free space; check negate"),
        (SHADES * 0 + 254, {}, "has no wall"),
        (wide, {"resolution": 1.0}, "the limit is 409,600 m²; check that the resolution is"),
    ]:
        with pytest.raises(KbrError, match=message):
            train(map=saved_map(tmp_path, image, **settings), observation="/scan")
    with pytest.raises(KbrError, match=r"map.pgm: is an image; a map is a .yaml file"):
        train(map=tmp_path / "map.pgm", observation="/scan")

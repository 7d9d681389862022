"""PCD and PLY files, as PCL, Open3D and CloudCompare write them."""

import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kbr_filter import KbrError, KbrWarning
from kbr_filter.logs.maps.clouds import read_cloud, write_cloud
from kbr_filter.logs.maps.lzf import decompressed

POINTS = np.arange(60.0).reshape(20, 3) / 4 - 3
KINDS = ["ascii", "binary", "binary_compressed"]
KINDS += ["ply ascii", "ply binary_little_endian", "ply binary_big_endian"]


def lzf(data):
    """Takes the longest earlier match, slowly."""
    packed, at = bytearray(), 0
    while at < len(data):
        length, start = 0, 0
        while length < min(264, len(data) - at):
            found = data.rfind(data[at : at + length + 1], max(at - 8192, 0), at + length)
            if found < 0:
                break
            length, start = length + 1, found
        if length < 3:
            packed += bytes([0, data[at]])
        else:
            high, low = divmod(at - start - 1, 256)
            packed += bytes([min(length - 2, 7) << 5 | high, *[length - 9] * (length > 8), low])
        at += length if length > 2 else 1
    return bytes(packed)


def saved(kind, names=("x", "y", "z", "ring"), size=4, newline="\n"):
    order = ">" if "big" in kind else "<"
    sizes = [2 if name == "ring" else size for name in names]
    types = [
        (name, f"{order}{'u' if own == 2 else 'f'}{own}")
        for name, own in zip(names, sizes, strict=True)
    ]
    rows = np.zeros(len(POINTS) + 1, types)
    rows["x"], rows["y"], rows["z"] = np.vstack([[np.nan] * 3, POINTS]).T
    lines = ["# .PCD v0.7", f"FIELDS {' '.join(names)}", f"SIZE {' '.join(map(str, sizes))}"]
    lines += [f"TYPE {' '.join('U' if own == 2 else 'F' for own in sizes)}", "WIDTH 7", "HEIGHT 3"]
    lines += ["POINTS 21", f"DATA {kind}"]
    if kind.startswith("ply"):
        words = {2: "ushort", 4: "float", 8: "double"}
        lines = ["ply", f"format {kind[4:]} 1.0", "comment für Halle 3", "element vertex 21"]
        lines += [f"property {words[own]} {name}" for name, own in zip(names, sizes, strict=True)]
        lines += ["element face 0", "property list uchar int vertex_indices", "end_header"]
    body = rows.tobytes()
    if kind.endswith("ascii"):
        body = newline.join(" ".join(map(str, row)) for row in rows.tolist()).encode()
    elif kind == "binary_compressed":
        body = lzf(b"".join(rows[name].tobytes() for name in names))
        body = struct.pack("<II", len(body), rows.nbytes) + body
    return newline.join([*lines, ""]).encode() + body


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("clouds") / "site.pcd"

    def points(data):
        path.write_bytes(data)
        return read_cloud(path).points

    return points


@pytest.mark.parametrize("kind", KINDS)
@given(
    st.permutations(["x", "y", "z", "ring"]),
    st.sampled_from([4, 8]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_every_encoding_gives_the_same_points(read, kind, names, size, newline):
    assert np.array_equal(read(saved(kind, names, size, newline)), POINTS)


@pytest.mark.parametrize("kind", KINDS)
@given(st.integers(0, 400), st.binary(max_size=3))
def test_a_damaged_file_gives_finite_points_or_a_clear_error(read, kind, at, noise):
    data = saved(kind)
    with suppress(KbrError):
        assert np.isfinite(read(data[:at] + noise + data[at + 2 :])).all()


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (saved("binary")[:-1], "cut short"),
        (saved("ascii").rpartition(b"\n")[0], "20 points of 21"),
        (saved("binary_compressed")[:-3] + b"\xff" * 3, "compressed data is damaged"),
        (saved("binary").replace(b"x y z", b"a b c"), "no x, y and z; its fields are: a, b"),
        (saved("binary").replace(b"POINTS 21", b"POINTS 999999999999"), "thin it"),
        (b"", "no DATA line"),
        (saved("binary").replace(b"F F F U", b"F F F C"), "ring has TYPE C and SIZE 2"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_fault_is_named(read, data, cause):
    with pytest.raises(KbrError, match=rf"site\.pcd: .*{cause}"):
        read(data)


@pytest.mark.parametrize("kind", KINDS)
def test_a_header_that_understates_the_data_is_refused(read, kind):
    with pytest.raises(KbrError, match=r"more data than its header says|its points need"):
        read(saved(kind).replace(b"POINTS 21", b"POINTS 14").replace(b"vertex 21", b"vertex 14"))


@pytest.mark.parametrize("order", ["", "<", ">"])
def test_a_plys_vertices_may_have_lists(read, order):
    kind = {"": "ascii", "<": "binary_little_endian", ">": "binary_big_endian"}[order]
    data = (
        f"ply\nformat {kind} 1.0\nelement vertex 20\nproperty float x\n"
        "property list ushort int views\nproperty float y\nproperty float z\nend_header\n"
    ).encode()
    for row, (x, y, z) in enumerate(POINTS):
        values = x, row % 3, *range(row % 3), y, z
        text = " ".join(map(str, values)).encode() + b"\n"
        data += struct.pack(f"{order}fH{row % 3}iff", *values) if order else text
    assert np.array_equal(read(data), POINTS)


@given(st.lists(st.sampled_from([b"a", b"bc", b"\0" * 90, b"\xff"]), min_size=1).map(b"".join))
def test_lzf_is_undone(data):
    assert decompressed(lzf(data), len(data)).tobytes() == data


@pytest.mark.parametrize(("name", "floats"), [("a.pcd", b"SIZE 4 4 4"), ("a.PLY", b"float x")])
def test_a_written_cloud_has_floats_where_they_hold_its_coordinates(tmp_path, name, floats):
    for offset, tolerance in ((0.001, 1e-4), (100_000.001, 4e-3)):
        write_cloud(path := tmp_path / name, POINTS + offset)
        assert floats in path.read_bytes()
        assert read_cloud(path).points == pytest.approx(POINTS + offset, abs=tolerance)
    with pytest.warns(KbrWarning, match="written as doubles"):
        write_cloud(path, far := POINTS + 5_400_000.001)
    assert read_cloud(path).points == pytest.approx(far, abs=1e-4)

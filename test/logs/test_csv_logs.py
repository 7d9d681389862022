import tracemalloc
import warnings

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.logs.reader import plan_layout, read_ticks
from kbr_filter.logs.tables.cells import number
from kbr_filter.logs.tables.times import TimeColumn
from kbr_filter.messages.specs import Selection
from kbr_filter.sensors.alignment.ticks import seconds_text

CLEAN = "t,x,y,s_1,s_2\n0.0,1.5,2.0,-70.25,\n0.5,1.625,2.125,inf,3.0\n1.0,,,-71.0,4.0\n"
EXPECTED = [
    [0, 1.5, 2, -70.25, np.nan],
    [0.5, 1.625, 2.125, np.inf, 3],
    [1, np.nan, np.nan, -71, 4],
]
HEADER, _, BODY = CLEAN.partition("\n")
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def timed(name, *times):
    rows = (f"{t},{row.partition(',')[2]}\n" for t, row in zip(times, BODY.split(), strict=True))
    return f"{name}{HEADER[1:]}\n{''.join(rows)}"


SAVED = {
    "clean": CLEAN,
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": f"Messung für Jörg\n{CLEAN}".encode("cp1252"),
    "semicolons": EUROPEAN,
    "separator hint": f"sep=;\n{EUROPEAN}",
    "tabs and commas": EUROPEAN.replace(";", "\t"),
    "quoted commas": "".join(f'"{row}"\n'.replace(";", '","') for row in EUROPEAN.split()),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "title": f"Run 3, lab, on Monday, by day, take two\nrate,10\n\n{CLEAN}",
    "padded title": f"Robot log,,,,\n,,,,\n{CLEAN},,,,\n",
    "comments": f"# t, x and y, then, the, rest\n{HEADER}\n# 1,2\n{BODY}# end",
    "commented header": f"# {CLEAN}",
    "units": f"{HEADER}\ns,m,m,dBm,dBm\n{BODY}",
    "blank rows": CLEAN.replace("\n", "\n \n"),
    "spaces": CLEAN.replace(",", " , "),
    "columns of spaces": CLEAN.replace(",,,", ",nan,nan,")
    .replace(",\n", ",nan\n")
    .replace(",", "  "),
    "capitals": CLEAN.upper(),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "short row": CLEAN.replace(",\n", "\n"),
    "no last newline": CLEAN.strip(),
    "words for missing": CLEAN.replace(",,,", ",NA,#N/A,"),
    "typeset minus": CLEAN.replace("-", "−"),
    "repeated header": CLEAN.replace("\n1.0", f"\n\ufeff{HEADER}\n1.0"),
    "note on two lines": CLEAN.replace("s_2", "s_2,note").replace("3.0\n", '3.0,"one,\ntwo"\n'),
    "nanoseconds": timed("stamp", *(1700000000123456789 + n * 500_000_000 for n in range(3))),
    "nanoseconds from zero": timed("t", 0, 500_000_000, 1_000_000_000),
    "milliseconds": timed("timestamp", 1700000000000, 1700000000500, 1700000001000),
    "named unit": timed("Time [ms]", 0, 500, 1000),
    "ISO": timed(
        "time", "2024-02-29T23:59:59.5Z", "2024-03-01 01:00:00+01:00", "2024-03-01T00:00:00.500"
    ),
}


def saved(folder, content):
    path = folder / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("name", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(name, tmp_path, load):
    layout, run = load(saved(tmp_path, SAVED[name]), "x,y", "s_*")
    assert layout.space.names == ("x", "y")
    np.testing.assert_array_equal(np.column_stack([run.t, run.states, run.observations]), EXPECTED)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (HEADER, "no rows"),
        (BODY, "no header"),
        (b"PK\x03\x04abc", "spreadsheet"),
        (bytes(range(256)), "neither a text table nor a bag"),
        (CLEAN.replace("x", "u"), "no column 'x'.*t, u, y, s_1, s_2"),
        (CLEAN.replace("s_2", "x"), "both called 'x'"),
        (CLEAN.replace("3.0", "abc"), "line 3, column s_2: 'abc' is not a number"),
        (CLEAN.replace("3.0", "3_0"), "not a number"),
        (CLEAN.replace("3.0", "3,0"), "line 3 has 6 cells"),
        (CLEAN.replace("3.0", '"3,000"'), "line 3.*ambiguous"),
        (EUROPEAN.replace("3,0", "3.000"), "line 3.*ambiguous"),
        (timed("t", *["01/02/2024 10:00"] * 3), "line 2.*ambiguous.*ISO"),
        (timed("t", *["2024-02-31T10:00"] * 3), "not a date"),
        (timed("t", 0, "inf", 1), "line 3.*not a time"),
        (timed("t", 0, "#REF!", 1), "line 3.*not a time"),
        (timed("t", 45323.5, 45323.50001, 45323.50002), "count of days"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_bad_files_are_refused_with_file_place_and_cause(content, cause, tmp_path, load):
    with pytest.raises(KbrError, match=rf"log\.csv.*{cause}"):
        load(saved(tmp_path, content), "x,y", "s_*")


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN + "1.5,1.7", "line 5 is cut short"),
        (CLEAN + ",1,2,3,4\n", "1 row.*without a time, first line 5"),
        (CLEAN.replace("t,", "frame,", 1), "no time column"),
    ],
)
def test_partial_files_warn(content, warning, tmp_path, load):
    with pytest.warns(KbrWarning, match=warning):
        _, run = load(saved(tmp_path, content), "x,y", "s_*")
    assert len(run) == 3


def test_specs_become_sensors_angles_and_motion(tmp_path, load):
    path = saved(tmp_path, "when,x,y,yaw,v,w,r1,b1,m\n5,1,2,3,4,5,6,7,8\n4,1,2,3,4,5,6,7,8\n")
    layout, run = load(path, "x,y,yaw", "r*,b*", "m", motion="v,w", angles="yaw,b*", time="when")
    assert [(each.width, each.angles) for each in layout.sensors] == [(2, (1,)), (1, ())]
    assert (layout.motion, layout.space.angles, list(run.t)) == ("twist", ("yaw",), [0, -1])
    assert load(path, "x,y", "*", motion="v,w,yaw", time="when")[0].observation_width == 3
    with pytest.raises(KbrError, match="needs 2"):
        load(path, "x,y", "m", motion="v", time="when")
    with pytest.raises(KbrError, match="--angles: 'theta'"):
        load(path, "x,y", "m", angles="theta", time="when")


def test_another_log_may_order_its_columns_otherwise_and_have_no_state(tmp_path, load):
    layout, _ = load(saved(tmp_path, CLEAN), "x,y", "s_*")
    (tick,) = read_ticks(saved(tmp_path, "S_2,time,S_1\n2,7.25,1\n"), layout)
    assert (list(tick.step.observation), tick.stamp_ns) == ([1, 2], 7_250_000_000)


def test_a_column_of_image_names(tmp_path, load):
    (tmp_path / "frames").mkdir()
    pixels = np.random.default_rng(0).integers(0, 255, (24, 32, 3), dtype=np.uint8)
    cv2.imwrite(str(tmp_path / "frames" / "0.png"), pixels)
    path = saved(tmp_path, "t,x,view,s\n0,1,frames/0.png,5\n1,2,,6\n2,3,frames\\0.png,7\n")
    layout, run = load(path, "x", "view,s")
    assert [(each.width, each.uniform) for each in layout.sensors] == [
        (1, False),
        (0, True),
    ]
    first, second, third = run.observations.values(1, np.arange(3))
    assert second is None
    assert first.cells.any()
    np.testing.assert_array_equal(third.cells, first.cells)
    _, run = load(path, "x", "view", features={"view": lambda image: image[0, 0]})
    np.testing.assert_array_equal(run.observations[0], pixels[0, 0, ::-1])
    with pytest.raises(KbrError, match="'veiw', which is not an image"):
        load(path, "x", "view", features={"veiw": "numpy:mean"})
    with pytest.raises(KbrError, match=r"line 5, column view: there is no image .*1\.png"):
        load(saved(tmp_path, path.read_text() + "3,4,1.png,8\n"), "x", "view")


def test_streaming_holds_no_rows(tmp_path):
    def peak(rows):
        path = saved(tmp_path, HEADER + "".join(f"\n{n},1,2,3,4" for n in range(rows)))
        layout = plan_layout([path], Selection("x,y", ["s_*"]))
        tracemalloc.start()
        try:
            assert sum(1 for _ in read_ticks(path, layout)) == rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(10_000) < 1.2 * peak(5_000)


@given(st.floats(allow_nan=False))
def test_numbers_survive_either_decimal_mark(value):
    assert number(repr(value), ".") == number(repr(value).replace(".", ","), ",") == value


@given(st.integers(-(10**18), 2 * 10**18))
def test_stamps_survive_being_written_as_seconds(stamp_ns):
    text = seconds_text(stamp_ns)
    assert TimeColumn("t", [text], ".").stamp_ns(text) == stamp_ns


@given(st.text('txs019.,;"\t\n -#e:', max_size=60))
def test_any_text_is_read_or_refused(tmp_path_factory, text):
    path = saved(tmp_path_factory.getbasetemp(), f"t,x,s\n0,1,2\n{text}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KbrWarning)
        try:
            ticks = list(read_ticks(path, plan_layout([path], Selection("x", ["s"]))))
        except KbrError:
            return
    assert ticks[0].step.observation[0] == 2

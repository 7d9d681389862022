"""Tables whose parts have rates of their own, and headers that are not one word for each column."""

import numpy as np
import pytest
from figure_of_eight import drive, pose_at, seven, write_table
from hypothesis import given
from hypothesis import strategies as st

from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.geometry.states import PLANAR
from kbr_filter.inference.spaces import wrap
from kbr_filter.logs.formats import find_logs
from kbr_filter.logs.inspection import inspect_folder
from kbr_filter.logs.reader import plan_layout, read_ticks
from kbr_filter.logs.tables.table import Table
from kbr_filter.messages.specs import Selection

pytestmark = pytest.mark.filterwarnings("error::kbr_filter.base.errors.KbrWarning")
RUN = drive(200)
FAST = np.arange(-0.013, 20.1, 0.02)
POSES = np.array([seven(pose) for pose in pose_at(FAST)])
EUROC = "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], "
TRUTH_FILES = {
    "TUM": ("", [FAST, POSES], " "),
    "TUM with comments": ("# ground truth\n# timestamp tx ty tz qx qy qz qw", [FAST, POSES], " "),
    "EuRoC": (
        EUROC.replace("stamp", "stamp [ns]")
        + "q_RS_z [], v_RS_R_x [m s^-1], b_w_RS_S_x [rad s^-1]",
        [FAST * 1e9, POSES[:, [0, 1, 2, 6, 3, 4, 5]], FAST, FAST],
        ",",
    ),
    "plain": ("time (ms);x [m];y [m];yaw [rad]", [FAST * 1e3, pose_at(FAST)], ";"),
}


def assert_is_the_drive(run):
    np.testing.assert_allclose(run.observations, RUN.ranges, atol=1e-6)
    assert np.abs(wrap(run.states - RUN.poses[:, : run.states.shape[1]])).max() < 2e-3


@pytest.mark.parametrize("kind", TRUTH_FILES)
def test_a_folder_of_truth_sensors_and_odometry(kind, tmp_path, load):
    names, columns, delimiter = TRUTH_FILES[kind]
    write_table(tmp_path / "mocap" / "truth.txt", names, *columns, delimiter=delimiter)
    write_table(tmp_path / "uwb.csv", "t,r1,r2,r3,r4", RUN.t, RUN.ranges)
    write_table(tmp_path / "odom.csv", "stamp,speed,yaw rate", FAST, 0 * FAST + 0.5, 0 * FAST)
    suggested = inspect_folder(tmp_path)["train"]
    assert suggested[-2:] == ["--motion", "odom.csv:speed,yaw rate"]
    for state in ("mocap/truth.txt", "*/truth.*:x,y,yaw", suggested[1]):
        layout, run = load(tmp_path, state, "uwb.csv:r*", motion="odom.csv:speed,yaw rate")
        assert (layout.space.names, layout.space.angles) == (PLANAR, ("yaw",))
        assert_is_the_drive(run)
        assert np.unique(run.motion, axis=0).tolist() == [[0.5, 0]]


def test_a_glob_of_files_is_a_sensor_each_and_a_folder_of_folders_is_logs(tmp_path, load):
    for log in ("a", "b"):
        write_table(tmp_path / log / "truth.tum", "", FAST, POSES, delimiter=" ")
        for at in range(4):
            write_table(tmp_path / log / f"anchor{at}.csv", "t,range", RUN.t, RUN.ranges[:, at])
    assert find_logs([tmp_path], "truth.tum") == [tmp_path / "a", tmp_path / "b"]
    assert_is_the_drive(load(tmp_path / "a", "truth.tum", "anchor*.csv:range")[1])
    for state, cause in [
        ("anchor*.csv:range", "anchor0.csv, anchor1.csv.*name one"),
        ("gt.csv:x", "has no file gt.csv; its files are: anchor0.csv"),
    ]:
        with pytest.raises(KbrError, match=cause):
            load(tmp_path / "a", state, "anchor0.csv:range")
    with pytest.raises(KbrError, match="must be FILE:COLUMNS"):
        load(tmp_path / "a", "truth.tum", "range")


def test_truth_sensors_and_odometry_on_rows_of_their_own(tmp_path, load):
    rows = np.full((2 * len(FAST) + 200, 11), np.nan)
    rows[:, 0] = np.concatenate([FAST, FAST + 0.004, RUN.t])
    rows[: len(FAST), 1:4], rows[-200:, 7:] = pose_at(FAST), RUN.ranges
    rows[len(FAST) : -200, 4:7] = pose_at(FAST + 0.004)
    names = "__time,/gt/x,/gt/y,/gt/yaw,/odom/x,/odom/y,/odom/yaw,r1,r2,r3,r4"
    path = write_table(tmp_path / "log.csv", names, rows[np.argsort(rows[:, 0])])
    run = load(path, "x=/gt/x,y=/gt/y,yaw=/gt/yaw", "r*", motion="/odom/*")[1]
    assert_is_the_drive(run)
    np.testing.assert_allclose(run.motion[:, :2], RUN.poses[:, :2], atol=1e-3)


@pytest.mark.parametrize("by_id", [False, True])
def test_a_long_table_has_channels_for_each_id(tmp_path, load, by_id):
    rows = [
        f"{t:.1f},{x},{y},{name},{ranges[at]}"
        for t, (x, y, _), ranges in zip(RUN.t, RUN.poses, RUN.ranges, strict=True)
        for at, name in sorted(enumerate("abcd"), reverse=bool(t % 2 < 1))
    ]
    rows = sorted(rows, key=lambda row: row.split(",")[3]) if by_id else rows
    (path := tmp_path / "log.csv").write_text("\n".join(["t,x,y,mac,range", *rows]))
    layout, run = load(path, "x,y", "*", key="mac")
    assert_is_the_drive(run)
    with pytest.raises(KbrError, match="give --key 'mac'"):
        load(path, "x,y", "*")
    path.write_text("t,mac,range\n0,C,3\n0,z,9\n0,a,1\n0.1,b,2\n")
    with pytest.warns(KbrWarning, match="never saw the id.* z; ignored"):
        ticks = list(read_ticks(path, layout))
    expected = [[1, np.nan, 3, np.nan], [np.nan, 2, np.nan, np.nan]]
    np.testing.assert_array_equal([tick.step.observation for tick in ticks], expected)


def test_odometry_is_followed_while_the_sensor_sees_nothing(tmp_path, load):
    seen = (RUN.t < 5) | (RUN.t > 9)
    write_table(tmp_path / "r.csv", "t,r", RUN.t[seen], RUN.ranges[seen, 0])
    write_table(tmp_path / "robot.csv", "t,x,y,yaw,v,w", RUN.t, RUN.poses, RUN.twists[:, ::2])
    run = load(tmp_path, "robot.csv:x,y,yaw", "r.csv", motion="robot.csv:v,w")[1]
    np.testing.assert_array_equal(np.isfinite(run.observations[:, 0]), seen)
    np.testing.assert_allclose(run.motion, RUN.twists[:, ::2], atol=1e-6)


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("# Time [s]    x [m]    y [m] \n1 \t 2 \t 3 \n", "Time [s]|x [m]|y [m]"),
        ("# Format:\n# Time [s] Subject # range [m]\n1 2 3\n", "Time [s]|Subject #|range [m]"),
        ("t  forward speed  turn rate\n1 2 3\n", "t|forward speed|turn rate"),
        ("# t, x, y\n1 2 3\n", "t|x|y"),
        ("# t x y\n1,2,3\n", "t|x|y"),
        ("t,x (m, map),y\n1,2,3\n", "t|x (m, map)|y"),
        ("Time (s);Acc;;Gyro;;\n;X;Y;X;Y;\n1;2;3;4;5\n", "Time (s)|Acc X|Acc Y|Gyro X|Gyro Y"),
        (",pos,,acc,\nt,x,y,x,y\ns,m,m,g,g\n1,2,3,4,5\n", "t|pos x|pos y|acc x|acc y"),
        ("t,pos,pos,acc,acc\n,x,y,x,y\n1,2,3,4,5\n", "t|pos x|pos y|acc x|acc y"),
    ],
)
def test_a_header_is_resolved_to_the_width_of_the_rows(tmp_path, content, names):
    (path := tmp_path / "log.dat").write_text(content)
    table = Table(path)
    assert "|".join(table.names) == names
    assert [int(cell) for cell in table.sample[0]] == [*range(1, len(table.names) + 1)]


@pytest.mark.parametrize(
    "content",
    ["t forward speed turn rate\n1 2 3\n", "t,x,y,z\n1,2,3\n2,3,4\n", "t x y\n1 2 3\n2 4\n3 4 5\n"],
)
def test_a_header_that_cannot_be_resolved_is_refused(tmp_path, content):
    (path := tmp_path / "log.dat").write_text(content)
    with pytest.raises(KbrError, match=r"the header has \d"):
        Table(path)


@given(
    st.lists(
        st.sampled_from(["x", "left speed", "Subject #", "range", "a b c"]), min_size=1, unique=True
    ),
    st.sampled_from(["", " [m]", "[m/s]", " (rad)"]),
    st.sampled_from([" ", "  ", "\t", ", "]),
    st.sampled_from([" ", "\t", " \t ", ","]),
)
def test_a_name_never_stands_over_another_column(tmp_path_factory, names, unit, between, delimiter):
    names = ["time", *(name + unit for name in names)]
    path = tmp_path_factory.getbasetemp() / "spaced.dat"
    path.write_text(
        f"# {between.join(names)}\n" + f"{delimiter.join(map(str, range(len(names))))}\n" * 3
    )
    try:
        table = Table(path)
    except KbrError:
        assert between == " "
        return
    assert table.names == names


@pytest.mark.parametrize(
    ("name", "scale"),
    [
        ("__time", 1),
        ("%time", 1e9),
        ("M1 Time Stamp (ms)", 1e3),
        ("simTime", 1),
        ("elapsed_us", 1e6),
    ],
)
def test_the_time_is_found_under_other_names(tmp_path, load, name, scale):
    columns = np.full(200, 0.1), RUN.t * scale, RUN.poses[:, 0], RUN.ranges[:, 0]
    run = load(write_table(tmp_path / "log.csv", f"scan_time,{name},x,r", *columns), "x", "r")[1]
    np.testing.assert_allclose(run.t, RUN.t, atol=1e-6)


def test_a_row_of_units_gives_the_times_unit(tmp_path, load):
    path = write_table(tmp_path / "log.csv", "t,x,r\nms,m,m", [0, 500], [1, 2], [3, 4])
    assert load(path, "x", "r")[1].t.tolist() == [0, 0.5]


def test_files_of_arrays_are_refused_with_a_remedy(tmp_path, load):
    np.savez(tmp_path / "log.npz", x=np.arange(3))
    (tmp_path / "log.mat").write_bytes(b"MATLAB 5.0 MAT-file\0")
    for name, loader in (("log.npz", "numpy.load"), ("log.mat", "scipy.io.loadmat")):
        with pytest.raises(KbrError, match=f"save them as a CSV.*{loader}"):
            load(tmp_path / name, "x", "r")


def test_too_many_columns_are_refused_before_the_rows_are_read(tmp_path):
    names = ",".join(f"c{at}" for at in range(70_000))
    rows = "".join(f"{t},1{',2' * 70_000}\n" for t in range(10))
    (path := tmp_path / "wide.csv").write_text(f"t,x,{names}\n{rows}not,a,row\n")
    with pytest.raises(KbrError, match="70,000 columns, but the limit is 65,536"):
        plan_layout([path], Selection("x", ["c*"]))

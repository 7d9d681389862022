import numpy as np
import pytest
from figure_of_eight import (
    Lab,
    drive,
    header,
    pose_at,
    range_messages,
    seven,
    stamped_pose,
    truth_messages,
    write_table,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.geometry.geodesy import east_north_up
from kbr_filter.geometry.states import PLANAR, pose_space
from kbr_filter.inference.spaces import wrap
from kbr_filter.logs.bags.writer import build_message, pose_fields
from kbr_filter.logs.inspection import inspect_bag
from kbr_filter.logs.reader import plan_layout, read_runs
from kbr_filter.logs.training_logs import read_training_logs
from kbr_filter.logs.truth.faults import find_faults
from kbr_filter.messages.specs import Selection

pytestmark = pytest.mark.filterwarnings("error::kbr_filter.base.errors.KbrWarning")
RUN = drive()
POSE = "geometry_msgs/msg/Pose"
LAB = Lab(
    Named="string name;geometry_msgs/Pose pose;bool occluded",
    Bodies="std_msgs/Header header;lab/Named[] poses",
    States="std_msgs/Header header;string[] name;geometry_msgs/Pose[] pose",
)


@pytest.fixture
def table(tmp_path, load):
    def read(poses, run=RUN, motion="v,w", yaw="yaw"):
        columns = run.t, poses, run.twists[:, ::2], run.ranges
        path = write_table(tmp_path / "log.csv", f"t,x,y,{yaw},v,w,r1,r2,r3,r4", *columns)
        return load(path, "x,y,yaw", "r*", angles="yaw", motion=motion)[1]

    return read


def assert_true(states, expected=RUN.poses, tolerance=1e-5, share=1.0):
    known = np.isfinite(states).all(axis=1)
    assert known.mean() >= share
    errors = states[known] - expected[known, : states.shape[1]]
    assert np.abs(wrap(errors)).max() < tolerance


def spoiled(rows, value):
    poses = RUN.poses.copy()
    poses[rows] = value
    return poses


@pytest.mark.parametrize("motion", [None, "v,w"])
@pytest.mark.parametrize(
    ("rows", "value", "said"),
    [
        (np.r_[100:130], RUN.poses[99], "30 frozen"),
        (np.r_[:5, 200:220, 400], 0.0, "26 at the origin"),
        (np.r_[300], RUN.poses[300] + [1, 0, 0], "1 in a jump"),
        (np.r_[300:320], RUN.poses[300:320] + np.array([0, 2, 0]), "20 in a jump"),
        (np.r_[300:303], RUN.poses[300:303] + np.array([0, 0, np.pi]), "3 in a jump"),
    ],
)
def test_truth_that_cannot_be_true_is_a_gap(table, rows, value, said, motion):
    with pytest.warns(KbrWarning, match=f"{len(rows)} of the 600 samples.*{said}"):
        run = table(spoiled(rows, value), motion=motion)
    np.testing.assert_array_equal(np.flatnonzero(~run.has_truth), rows)


def test_odometry_shows_that_the_last_pose_is_frozen(table):
    with pytest.warns(KbrWarning, match="40 frozen"):
        assert table(spoiled(np.r_[560:600], RUN.poses[559])).has_truth.sum() == 560


def test_a_robot_may_start_at_the_origin_and_stand_still(table):
    t = np.concatenate([np.zeros(50), RUN.t[:200], np.full(100, RUN.t[200]), RUN.t[200:450]])
    assert table(pose_at(t) - pose_at(0.0), motion=None).has_truth.all()


def test_a_slow_truth_that_is_held_between_updates_is_interpolated(table):
    with pytest.warns(KbrWarning, match="frozen between its updates"):
        run = table(RUN.poses[np.arange(600) // 3 * 3], motion=None)
    assert_true(run.states[:, :2], tolerance=0.03, share=0.99)


@given(st.integers(0, 1000), st.floats(0.0, 0.02))
def test_a_clean_drive_at_uneven_times_has_no_faults(seed, noise):
    generator = np.random.default_rng(seed)
    t = np.cumsum(generator.uniform(0.02, 0.3, 300))
    poses = pose_at(t) + generator.normal(0, noise, (300, 3))
    assert not np.any(find_faults(pose_space(PLANAR), np.diff(t), poses, np.full(299, np.nan)))


@pytest.mark.parametrize("offset", [-0.7, 0.3, 1.5])
def test_odometry_shows_the_clock_offset(table, offset):
    with pytest.warns(KbrWarning, match=rf"offset of [-+]{abs(offset):.1f}\d s is added"):
        run = table(pose_at(RUN.t + offset))
    assert_true(run.states[:, :2], tolerance=0.02, share=0.95)


def test_readings_show_a_clock_offset_only_where_arrival_times_agree(table, tmp_path):
    run = drive(1200, both_ways=True)
    shifted = pose_at(run.t - 0.5, True)
    assert_true(table(shifted, run, motion=None).states, shifted)
    behind = [(t, "/truth", stamped_pose(t - 0.5, pose_at(t, True))) for t in run.t]
    bag = LAB.write(tmp_path / "behind", behind + range_messages(run))
    with pytest.warns(KbrWarning, match="behind the sensors'"):
        (found,) = read_runs(bag, plan_layout([bag], Selection("/truth", ["/ranges"])))
    assert_true(found.run.states[:, :2], run.poses, tolerance=0.08, share=0.95)


@pytest.mark.parametrize(("rate", "shows"), [(0.3, False), (1.0, True)])
def test_an_arms_quick_moves_are_no_jumps(tmp_path, load, rate, shows):
    """They go on for a few steps, or show in the readings."""
    generator = np.random.default_rng(0)
    commands = np.repeat(generator.uniform(-1, 1, (30, 2)) * (np.arange(30) % 2)[:, None], 40, 0)
    tip = generator.normal(lfilter([0, rate], [1, rate - 1], commands, axis=0), 0.001)
    readings = commands if shows else generator.normal(size=commands.shape)
    path = write_table(tmp_path / "arm.csv", "t,x,y,u1,u2", 0.1 * np.arange(1200), tip, readings)
    assert load(path, "x,y", "u*")[1].has_truth.all()


def test_leap_seconds_between_two_files_are_found_or_given(tmp_path):
    t = np.arange(1500) * 0.1
    way = np.cumsum(np.repeat(np.random.default_rng(0).uniform(0, 0.1, 75), 20))
    write_table(tmp_path / "truth.csv", "t,x,y,yaw", t + 18, way, 0 * t + 1, 0 * t)
    write_table(tmp_path / "robot.csv", "t,r,x,y,yaw", t, np.sin(way), way, 0 * t, 0 * t)
    layout = plan_layout([tmp_path], Selection("truth.csv", ["robot.csv:r"], "robot.csv:x,y,yaw"))
    with pytest.warns(KbrWarning, match="offset of -18.00 s"):
        (found,) = read_runs(tmp_path, layout)
    assert np.nanmax(np.abs(found.run.states[:, 0] - way)) < 0.01
    np.testing.assert_allclose(read_runs(tmp_path, layout, offset=-18)[0].run.states[:, 0], way)
    trusting, _ = read_training_logs([tmp_path], layout, None, 0.0)
    assert read_runs(tmp_path, trusting)[0].corrections.offset == 0


def test_stamps_after_their_own_arrival_show_the_offset_of_that_bag_alone(tmp_path):
    early = [(t, "/truth", stamped_pose(t + 0.5, pose_at(t))) for t in RUN.t]
    late = LAB.write(tmp_path / "late", early + range_messages(RUN))
    with pytest.warns(KbrWarning, match="offset of -0.50 s"):
        layout, ((run,),) = read_training_logs(
            [late], plan_layout([late], Selection("/truth", ["/ranges"])), None, None
        )
    assert_true(run.states)
    clean = LAB.write(tmp_path / "clean", truth_messages(RUN) + range_messages(RUN))
    assert_true(read_runs(clean, layout)[0].run.states)


@pytest.mark.parametrize("turn", [lambda yaw: yaw, lambda yaw: yaw % (2 * np.pi), np.unwrap])
def test_a_heading_in_degrees_is_converted(table, turn):
    with pytest.warns(KbrWarning, match="yaw is in degrees"):
        run = table(np.column_stack([RUN.poses[:, :2], np.degrees(turn(RUN.poses[:, 2]))]))
    assert_true(run.states)


def test_radians_that_count_whole_turns_stay_radians(table):
    circle = np.column_stack([np.sin(RUN.t), -np.cos(RUN.t), RUN.t])
    assert_true(table(circle, motion=None).states, circle)


def transforms(t, pose):
    def one(child, own):
        parts = dict(
            zip(("translation", "rotation"), pose_fields(seven(own)).values(), strict=True)
        )
        return {"header": header(t, "world"), "child_frame_id": child, "transform": parts}

    both = [one("table", [1, 1, 0]), one("rover", pose)]
    return build_message("tf2_msgs/msg/TFMessage", transforms=both)


def path_until(row, length):
    rows = range(max(row + 1 - length, 0), row + 1)
    poses = [stamped_pose(RUN.t[at], RUN.poses[at]) for at in rows]
    return build_message("nav_msgs/msg/Path", header=header(RUN.t[row]), poses=poses)


def bodies(row):
    named = {"robot": RUN.poses[row], **({"visitor": -RUN.poses[row]} if row % 50 < 20 else {})}
    order = sorted(named, reverse=row % 3 == 0)
    return order, [build_message(POSE, **pose_fields(seven(named[name]))) for name in order]


def named_list(row):
    entries = [LAB("Named", *each, False) for each in zip(*bodies(row), strict=True)]
    return LAB("Bodies", header(RUN.t[row]), entries)


TRUTHS = {
    "one last path": lambda row: path_until(row, 600) if row == 599 else None,
    "a path of the latest poses": lambda row: path_until(row, 3),
    "tf on another topic": lambda row: transforms(RUN.t[row], RUN.poses[row]),
    "a list of named bodies": named_list,
    "names beside poses": lambda row: LAB("States", header(RUN.t[row]), *bodies(row)),
}


def bag_with(folder, truth):
    messages = [(RUN.t[row], "/truth", each) for row in range(600) if (each := truth(row))]
    return LAB.write(folder / "bag", messages + range_messages(RUN))


@pytest.mark.parametrize("kind", TRUTHS)
def test_other_kinds_of_truth_and_the_command_that_inspect_suggests(kind, tmp_path, load):
    bag = bag_with(tmp_path, TRUTHS[kind])
    for state in ("/truth", inspect_bag(bag)["train"][1]):
        layout, run = load(bag, state, "/ranges")
        assert layout.space.names == PLANAR
        assert_true(run.states)


def test_a_body_is_named_by_a_path_or_by_frames(tmp_path, load):
    (tmp_path / "tf").mkdir()
    tf = bag_with(tmp_path / "tf", TRUTHS["tf on another topic"])
    assert_true(load(tf, "tf:world:rover", "/ranges")[1].states)
    bag = bag_with(tmp_path, named_list)
    assert_true(load(bag, "/truth:poses[name=robot].pose:x,y", "/ranges")[1].states)
    fields = ",".join(f"{axis}=poses[name=robot].pose.position.{axis}" for axis in "xy")
    assert_true(load(bag, f"/truth:{fields}", "/ranges")[1].states)
    with pytest.raises(KbrError, match=r"never holds poses\[name=rover\].*name=robot.*visitor"):
        load(bag, "/truth:poses[name=rover].pose", "/ranges")


def fix(t, east, north, status=0):
    place = {"latitude": 48 + north / 111_190.3, "longitude": 11 + east / 74_625.4}
    kind = "sensor_msgs/msg/NavSatFix"
    return build_message(kind, header=header(t), status={"status": status}, **place)


def test_fixes_become_metres_from_an_origin_that_the_model_keeps(tmp_path, load):
    def bag(name, shift):
        fixes = [
            (t, "/gps", fix(t, *(pose[:2] + shift), status=-int(20 <= t < 25)))
            for t, pose in zip(RUN.t, RUN.poses, strict=True)
        ]
        return LAB.write(tmp_path / name, fixes + range_messages(RUN))

    layout, run = load(first := bag("first", 0), "/gps", "/ranges")
    assert (layout.space.names, run.has_truth.sum()) == (("x", "y"), 550)
    assert_true(run.states + RUN.poses[0, :2], tolerance=1e-3, share=0.9)
    moved = read_runs(bag("second", 10), layout)[0].run.states
    assert np.nanmax(np.abs(moved - run.states - 10)) < 1e-3
    observations = load(first, "/gps", "/gps")[1].observations
    np.testing.assert_array_equal(np.isfinite(observations).all(axis=1), run.has_truth)


def test_a_tables_fixes_become_metres_too(tmp_path, load):
    fixes = [fix(0, *pose[:2]) for pose in RUN.poses]
    rows = (f"{t},{f.latitude},{f.longitude},{t % 2}" for t, f in zip(RUN.t, fixes, strict=True))
    (tmp_path / "log.csv").write_text("\n".join(["t,lat,lon,r", *rows]))
    run = load(tmp_path / "log.csv", "y=lat,x=lon", "r")[1]
    assert_true(run.states + RUN.poses[0, :2], tolerance=1e-3)


@given(st.floats(-80, 80), st.floats(-180, 180))
def test_north_is_north_and_east_is_east_anywhere(latitude, longitude):
    origin = [latitude, longitude + 1e-3, 100.0]
    north, east, up = east_north_up(origin + np.diag([1e-4, 1e-4, 5]), origin)
    np.testing.assert_allclose(north, [0, 11.11, 0], atol=0.07)
    np.testing.assert_allclose(east, [11.15 * np.cos(np.radians(latitude)), 0, 0], atol=0.03)
    np.testing.assert_allclose(up, [0, 0, 5], atol=1e-6)

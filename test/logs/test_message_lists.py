"""Lists that are matched by id, and the channels that training leaves out."""

import numpy as np
import pytest
from figure_of_eight import Lab, drive, header, truth_messages, write_table

from kbr_filter import Config, KbrError, KbrWarning, Run, train
from kbr_filter.logs.array_layout import array_layout
from kbr_filter.logs.bags.writer import build_message
from kbr_filter.logs.reader import read_ticks
from kbr_filter.messages.specs import Selection
from kbr_filter.sensors.source import channel_names
from kbr_filter.training.pairs.screening import screen

RUN = drive()
MACS = ["0a:01", "0a:02", "0a:03", "0a:04"]
LAB = Lab(
    Anchor="uint16 id;float64 range;bool valid",
    Anchors="std_msgs/Header header;lab/Anchor[] anchors",
    Point="string ssid;string bssid;float64 rssi",
    Wifi="std_msgs/Header header;lab/Point[] points",
    Arrays="std_msgs/Header header;uint8[] ids;float64[] ranges",
    Single="std_msgs/Header header;uint8 anchor_id;float64 range",
    Busy="std_msgs/Header header;builtin_interfaces/Time sent;uint8 n;int8 k;float64[4] r",
)


def heard(row):
    """The beacons of a step, in changing order and number."""
    return np.random.default_rng(row).permutation(4)[: 2 + row % 3]


def anchors(row):
    entries = [LAB("Anchor", 100 + at, RUN.ranges[row, at], True) for at in heard(row)]
    entries += [LAB("Anchor", 100 + at, 0.0, False) for at in {0, 1, 2, 3} - {*heard(row)}][:1]
    return LAB("Anchors", header(RUN.t[row]), entries)


def wifi(row):
    points = [LAB("Point", "lab", MACS[at], RUN.ranges[row, at]) for at in heard(row)]
    return LAB("Wifi", header(RUN.t[row]), points)


def arrays(row):
    ids = heard(row).astype(np.uint8)
    return LAB("Arrays", header(RUN.t[row]), ids, RUN.ranges[row, ids])


def bag_of(path, make):
    readings = [(t, "/r", make(row)) for row, t in enumerate(RUN.t)]
    return LAB.write(path, truth_messages(RUN) + readings)


@pytest.mark.parametrize(
    ("make", "spec", "first"),
    [
        (anchors, "/r:anchors[*].range", "anchors[id=100].range"),
        (wifi, "/r", "points[bssid=0a:01].rssi"),
        (arrays, "/r", "ranges[ids=0]"),
        (arrays, "/r:ranges", "ranges[ids=0]"),
    ],
)
def test_entries_are_matched_by_their_id(tmp_path, load, make, spec, first):
    layout, run = load(bag_of(tmp_path / "bag", make), "/truth", spec)
    expected = np.full((600, 4), np.nan)
    for row in range(600):
        expected[row, heard(row)] = RUN.ranges[row, heard(row)]
    np.testing.assert_array_equal(run.observations, expected)
    assert channel_names(layout)[0][0] == first


def test_a_rare_id_is_learned_and_an_unknown_one_is_ignored(tmp_path, load):
    def with_extra(name, at_row):
        def make(row):
            message = anchors(row)
            message.anchors += [LAB("Anchor", name, 7.0, True)] * (row == at_row)
            return message

        return make

    layout, run = load(
        bag_of(tmp_path / "a", with_extra(999, 431)), "/truth", "/r:anchors[*].range"
    )
    assert np.flatnonzero(run.observations[:, 4] == 7).tolist() == [431]
    other = [
        each.step.observation
        for each in read_ticks(bag_of(tmp_path / "b", with_extra(5, 9)), layout)
    ]
    np.testing.assert_array_equal(np.array(other)[:, :4], run.observations[:, :4])
    assert np.isnan(np.array(other)[:, 4]).all()


@pytest.mark.parametrize("key", [None, "anchor_id"])
def test_messages_of_one_id_each_may_share_a_stamp(tmp_path, load, key):
    readings = [
        (t, "/r", LAB("Single", header(t), at, RUN.ranges[row, at]))
        for row, t in enumerate(RUN.t)
        for at in range(4)
    ]
    bag = LAB.write(tmp_path / "bag", truth_messages(RUN) + readings)
    observations = load(bag, "/truth", "/r", key=key)[1].observations
    np.testing.assert_array_equal(np.nansum(observations.reshape(600, 4, 4), axis=1), RUN.ranges)
    with pytest.raises(KbrError, match="--key: no observed message has a field 'tag'"):
        load(bag, "/truth", "/truth", key="tag")


def test_training_lists_what_it_uses_and_ignores_the_rest(tmp_path):
    def busy(row):
        sent = build_message("builtin_interfaces/msg/Time", sec=row // 10, nanosec=row % 10 * 10**8)
        code = int(np.random.default_rng(row).integers(3))
        return LAB("Busy", header(RUN.t[row]), sent, row % 256, code, RUN.ranges[row])

    model = train(
        bag_of(tmp_path / "bag", busy), state="/truth", observation="/r", config=Config(effort=0)
    )
    text = model.describe()
    assert "uses         r[0], r[1], r[2], r[3]\n" in text
    assert "left out     sent.sec, sent.nanosec, n: a clock or a counter\n" in text
    assert "left out     k: a status code\n" in text
    means = [model.filter().update([*rest, *RUN.ranges[9]]).mean for rest in ([0] * 4, [9e5] * 4)]
    np.testing.assert_array_equal(*means)


def screened(*columns, names="a", angles=None):
    run = Run(RUN.poses, np.column_stack([RUN.ranges[:, 0], *columns]), t=RUN.t)
    layout = array_layout(run, Selection("x,y,yaw", [f"r,{names}"], angles=angles or "yaw"))
    return screen([run], layout, ())


NOISE = np.random.default_rng(1).normal(size=600)


@pytest.mark.parametrize(
    ("column", "reason"),
    [
        (1e9 + RUN.t + 1e-3 * NOISE, "a clock or a counter"),
        (np.cumsum(np.abs(NOISE)), "a clock or a counter"),
        (100 - RUN.t // 3, "a clock or a counter"),
        (np.arange(600) % 16, "a clock or a counter"),
        (4 * (NOISE > 1.5), "a status code"),
        (np.full(600, 3.5), "constant"),
        (np.round(-10 * RUN.ranges[:, 1]), None),
        (RUN.poses[:, 0] > 1, None),
        (np.where(RUN.t < 8, 10 - RUN.t, np.nan), None),
    ],
)
def test_channels_are_judged_by_their_values(column, reason):
    assert screened(column).left_out == ({1: reason} if reason else {})


def test_an_id_among_the_observations_draws_a_warning(tmp_path):
    ids = np.random.default_rng(0).integers(0, 4, 600)
    columns = RUN.t, RUN.poses[:, :2], ids, RUN.ranges[np.arange(600), ids]
    path = write_table(tmp_path / "log.csv", "t,x,y,n,range", *columns)
    with pytest.warns(KbrWarning, match="n looks like an id.*--key 'n'"):
        train(path, state="x,y", observation="n,range", config=Config(effort=0))


def test_a_landmark_that_moves_is_left_out():
    other = np.linalg.norm(
        RUN.poses[:, :2] - 3 * np.c_[np.sin(RUN.t / 5), np.cos(RUN.t / 7)], axis=1
    )
    found = screened(RUN.ranges, other, other / 9, names="d1,d2,d3,d4,d5,b5", angles="yaw,b5")
    assert found.left_out == dict.fromkeys([5, 6], "of something that moves")


def test_a_bearing_in_degrees_is_converted_by_the_model():
    bearings = np.degrees(
        np.angle((3 - RUN.poses[:, :2] @ [1, 1j]) * np.exp(-1j * RUN.poses[:, 2]))
    )

    def estimate(values):
        run = Run(RUN.poses, np.column_stack([RUN.ranges, values]), t=RUN.t)
        names = {"state": "x,y,yaw", "observation": "a,b,c,d,e", "angles": "yaw,e"}
        return (
            train(run, **names, config=Config(effort=0)).filter().update(run.observations[9]).mean
        )

    with pytest.warns(KbrWarning, match="e is in degrees"):
        np.testing.assert_allclose(estimate(bearings), estimate(np.radians(bearings)), atol=1e-4)

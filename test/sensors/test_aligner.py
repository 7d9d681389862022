from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import Layout, Sensor
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.logs.bags.writer import build_header, build_message
from kbr_filter.messages.fields import SCALAR, FieldDecoder
from kbr_filter.sensors.alignment.aligner import Aligner
from kbr_filter.sensors.source import BAG, Feed

MS = 1_000_000
EPOCH = 1_700_000_000_000 * MS
POINT = "geometry_msgs/msg/PointStamped"
PERIODS = {"/main": 100, "/slow": 500, "/fast": 10, "/odom": 30}


def make_aligner(*others, motion="none", clock="wall", warnings=None):
    def feed(topic, axes="x"):
        decoder = FieldDecoder(tuple((f"point.{axis}", SCALAR) for axis in axes))
        period = PERIODS[topic] * MS
        return Feed(topic, topic, POINT, decoder, period, period * 9 // 10, clock, "base").to_json()

    topics = ["/main", *others]
    odometry = {"none": None, "twist": feed("/odom", "xy"), "planar": feed("/odom", "xyz")}[motion]
    source = {"kind": BAG, "observations": [*map(feed, topics)], "pace": 0, "motion": odometry}
    layout = Layout(StateSpace(("x",)), tuple(Sensor(name, 1) for name in topics), motion, source)
    return Aligner(layout, warn=None if warnings is None else warnings.append)


@cache
def point(stamp_ns, x, z=0.0, frame="base"):
    return build_message(POINT, header=build_header(stamp_ns, frame), point={"x": x, "z": z})


def traffic(topic, start=0, end=3000, delay=0, origin=EPOCH, received_from=EPOCH):
    """Messages whose value is their time in milliseconds."""
    return [
        (topic, point(origin + ms * MS, float(ms)), received_from + (ms + delay) * MS)
        for ms in range(start, end, PERIODS[topic])
    ]


def unstamped(messages):
    return [(topic, point(0, each.point.x), receive) for topic, each, receive in messages]


def play(aligner, messages, flush=True):
    ordered = sorted(messages, key=lambda message: message[2])
    ticks = [tick for message in ordered for tick in aligner.push(*message)]
    return ticks + aligner.flush() if flush else ticks


def table(ticks):
    rows = (
        [tick.step.t, *tick.step.observation, *np.ravel(tick.step.motion)[:1]] for tick in ticks
    )
    return np.array(list(rows), dtype=float)


def test_a_lone_sensor_is_not_delayed_and_keeps_exact_step_lengths():
    aligner = make_aligner()
    aligner.push("/main", point(EPOCH, 0.0), EPOCH)
    (tick,) = aligner.push("/main", point(EPOCH + 100 * MS + 1, 5.0), EPOCH + 150 * MS)
    assert (tick.stamp_ns, tick.step.t) == (EPOCH + 100 * MS + 1, 0.100000001)


def test_rates_combine_and_odometry_is_interpolated():
    messages = traffic("/main") + traffic("/slow", 20) + traffic("/fast", 3) + traffic("/odom")
    rows = table(play(make_aligner("/slow", "/fast", motion="planar"), messages))
    main, slow, fast, odometry = rows.T[1:]
    np.testing.assert_array_equal(main, np.arange(0, 3000, 100))
    np.testing.assert_array_equal(slow, np.where(main % 500 == 0, main + 20, np.nan))
    np.testing.assert_array_equal(fast, main + 3)
    np.testing.assert_allclose(odometry, main)


@given(st.tuples(*[st.integers(0, 400)] * 4), st.sampled_from(["twist", "planar"]), st.booleans())
def test_steps_do_not_depend_on_the_order_of_arrival(delays, motion, has_dropout):
    def steps(main, slow, fast, odometry):
        messages = traffic("/main", 0, 1000 if has_dropout else 3000, main)
        messages += traffic("/main", 3000, 3500, main) + traffic("/slow", 20, 3500, slow)
        messages += traffic("/fast", 3, 3500, fast) + traffic("/odom", 0, 3500, odometry)
        return table(play(make_aligner("/slow", "/fast", motion=motion), messages))

    np.testing.assert_array_equal(steps(*delays), steps(0, 0, 0, 0))


def test_a_twist_is_the_mean_since_the_last_step():
    rows = table(play(make_aligner(motion="twist"), traffic("/main") + traffic("/odom")))
    assert list(rows[:3, -1]) == [0, 60, 150]


def test_odometry_is_not_interpolated_across_a_reset():
    odometry = [
        ("/odom", point(EPOCH + ms * MS, ms / 1000 + 50 * (ms < 1000)), EPOCH + ms * MS)
        for ms in range(0, 3000, 30)
    ]
    positions = table(play(make_aligner(motion="planar"), traffic("/main") + odometry))[:, -1]
    assert not ((positions > 3) & (positions < 50)).any()


def test_an_odometry_heading_is_interpolated_through_pi():
    odometry = [
        ("/odom", point(EPOCH + ms * MS, 0.0, z), EPOCH) for ms, z in ((0, 3.1), (40, -3.1))
    ]
    (tick,) = play(make_aligner(motion="planar"), odometry + traffic("/main", 20, 21))
    assert abs(tick.step.motion[2]) == pytest.approx(np.pi)


@pytest.mark.parametrize("end", [0, 1000])
def test_silent_topics_do_not_stall_the_rest(end):
    messages = traffic("/main") + traffic("/fast", end=end) + traffic("/odom", end=end)
    rows = table(play(make_aligner("/fast", motion="planar"), messages, flush=False))
    assert len(rows) == 30
    assert np.isnan(rows[-10:, 2:]).all()


def test_others_keep_the_pace_while_its_topic_is_silent():
    messages = traffic("/main", end=1000) + traffic("/fast", end=4000)
    rows = table(play(make_aligner("/fast"), messages, flush=False))
    assert rows[-1, 0] > 3
    assert 0.07 < np.diff(rows[10:, 0]).mean() < 0.11
    assert np.isnan(rows[10:, 1]).all()


def test_a_pace_that_returns_with_a_long_delay_is_not_starved():
    messages = traffic("/main", end=500) + traffic("/main", 3000, 6000, delay=1200)
    rows = table(play(make_aligner("/fast"), messages + traffic("/fast", end=7000)))
    assert set(range(4000, 6000, 100)) <= set(rows[:, 1])


def test_polling_releases_a_step_when_everything_is_quiet():
    aligner = make_aligner(motion="planar")
    assert play(aligner, traffic("/main", end=1), flush=False) == []
    assert aligner.poll(EPOCH + 1000 * MS) == []
    assert len(aligner.poll(EPOCH + 2100 * MS)) == 1


def test_equal_and_out_of_order_stamps_are_dropped_and_counted():
    aligner = make_aligner()
    stamps = [0, 100, *[100] * 10, 50, 200]
    ticks = play(aligner, [("/main", point(EPOCH + ms * MS, 1.0), EPOCH) for ms in stamps])
    assert [tick.step.t for tick in ticks] == [0, 0.1, 0.2]
    assert (aligner.dropped, aligner.jumps) == (11, 0)


@given(
    st.sampled_from(["/main", "/odom"]),
    st.integers(3, 25),
    st.sampled_from([-(10**9), -2000, -300, 2000, 10**9]),
)
def test_one_stray_stamp_is_dropped_and_is_no_jump(topic, at, error_ms):
    aligner, messages = make_aligner(motion="planar"), {name: traffic(name) for name in PERIODS}
    receive_ns = messages[topic][at][2]
    messages[topic][at] = topic, point(receive_ns + error_ms * MS, -1.0), receive_ns
    ticks = play(aligner, messages["/main"] + messages["/odom"])
    assert (aligner.dropped, aligner.jumps, len(ticks)) == (1, 0, 30 - (topic == "/main"))
    np.testing.assert_allclose(table(ticks)[:, 1], 1000 * table(ticks)[:, 0])
    assert not any(tick.restart for tick in ticks)


@pytest.mark.parametrize("delay", [0, 150])
def test_a_loop_restarts_once(delay):
    aligner, messages = make_aligner(motion="planar"), []
    for start in (EPOCH, EPOCH + 3000 * MS):
        messages += traffic("/main", delay=delay, received_from=start)
        messages += traffic("/odom", received_from=start)
    ticks = play(aligner, messages)
    assert [index for index, tick in enumerate(ticks) if tick.restart] == [len(ticks) - 30]
    np.testing.assert_allclose(table(ticks[-30:])[:, -1], np.arange(0, 3000, 100))
    assert aligner.jumps == 1


def test_a_short_loop_and_a_leap_ahead_restart():
    aligner = make_aligner()
    play(aligner, traffic("/main", end=900))
    assert any(tick.restart for tick in play(aligner, traffic("/main", end=900)))
    assert play(aligner, traffic("/main", origin=2 * EPOCH // 3 + EPOCH // 2))[0].restart


def test_older_stamps_are_accepted_after_a_reset():
    aligner = make_aligner()
    play(aligner, traffic("/main"))
    aligner.reset()
    (tick,) = play(aligner, traffic("/main", 2500, 2501))
    assert (tick.restart, aligner.dropped) == (False, 0)


def test_zero_stamps_use_the_receive_time_with_one_warning():
    warnings = []
    ticks = play(make_aligner(warnings=warnings), unstamped(traffic("/main")))
    assert [tick.stamp_ns for tick in ticks] == [EPOCH + ms * MS for ms in range(0, 3000, 100)]
    assert len(warnings) == 1
    assert "/main" in warnings[0]


def test_no_message_waits_if_a_first_zero_turns_out_to_be_no_stamp():
    aligner = make_aligner(clock="simulated", warnings=[])
    assert [len(aligner.push(*each)) for each in unstamped(traffic("/main", end=400))] == [1] * 4
    assert aligner.dropped == 0


def test_a_simulator_may_start_at_zero():
    ticks = play(make_aligner(clock="simulated"), traffic("/main", origin=0))
    assert [tick.stamp_ns for tick in ticks[:2]] == [0, 100 * MS]


@pytest.mark.parametrize("without_stamps", ["/main", "/odom"])
def test_simulated_headers_and_wall_receive_times_are_put_on_one_clock(without_stamps):
    messages = []
    for topic, start in (("/odom", 0), ("/main", 50)):
        sent = traffic(topic, start, origin=5000 * MS)
        messages += unstamped(sent) if topic == without_stamps else sent
    aligner = make_aligner(motion="planar", warnings=[])
    rows = table(play(aligner, messages))
    assert (len(rows), aligner.jumps) == (30, 0)
    np.testing.assert_allclose(rows[1:, -1], rows[1:, 1])


def test_a_bad_message_changes_nothing():
    aligner = make_aligner(motion="planar")
    with pytest.raises(KbrError, match="/main: the frame is 'rear'"):
        aligner.push("/main", point(2 * EPOCH // 3, 1.0, frame="rear"), EPOCH)
    with pytest.raises(KbrError, match="/odom: the odometry is not finite"):
        aligner.push("/odom", point(EPOCH, np.nan), EPOCH)
    assert aligner.odometry is None
    aligner.push("/odom", point(EPOCH, 1.0), EPOCH)
    assert len(aligner.push("/main", point(EPOCH, 1.0, frame="robot2/base"), EPOCH)) == 1


def test_a_damaged_source_is_refused():
    source = {"kind": BAG, "observations": [{"topic": "/a", "type": POINT}], "motion": None}
    with pytest.raises(KbrError, match="damaged"):
        Aligner(Layout(StateSpace(("x",)), (Sensor("a", 1),), source=source))

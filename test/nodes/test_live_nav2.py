"""The node in amcl's place, on a real laser bag."""

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from lifecycle_msgs.msg import State, Transition
from lifecycle_msgs.srv import ChangeState, GetState
from nav_msgs.msg import OccupancyGrid
from rclpy.serialization import deserialize_message
from room import START, scan
from ros_harness import (
    SECOND,
    initial_pose,
    latched,
    planar,
    pose_of,
    stamp_of,
    tf_message,
)
from std_srvs.srv import Empty

from kbr_filter import Config, train
from kbr_filter.logs.reader import read_runs
from kbr_filter.nodes.filter.inbox import message_class
from kbr_filter.nodes.filter.nav2 import LATCHED
from kbr_filter.nodes.replay.playlist import playlist


def chained(first, second):
    place = complex(*first[:2]) + np.exp(1j * first[2]) * complex(*second[:2])
    return np.array([place.real, place.imag, first[2] + second[2]])


def test_tf_gives_the_true_pose_though_its_odometry_drifts_against_the_topics(
    start_for_nav2, probe, data_folder, tmp_path
):
    folder, specs = data_folder / "fr079", {"state": "/truth", "observation": "/scan"}
    model = train(folder / "train", **specs, motion="/odom", config=Config(effort=0))
    model.save(tmp_path / "model.npz")
    ((run, stamps, _),) = read_runs(folder / "test/corridor", model.layout)
    client = start_for_nav2(model=tmp_path / "model.npz").listen()
    heard = probe.collect(f"{client.node.namespace}/tf", message_class("tf2_msgs/msg/TFMessage"))
    # The probe hears its own transforms too.
    probe.connect(
        f"{client.node.namespace}/tf", message_class("tf2_msgs/msg/TFMessage"), listeners=2
    )
    topics, items = playlist(folder / "test/corridor", model.layout, None)
    drifted = {}
    for topic, data, _ in items:
        message = deserialize_message(data, message_class(topics[topic]))
        if topic == "/odom":
            age = (stamp_of(message) - stamps[0]) / SECOND
            drifted[stamp_of(message)] = pose = chained(
                [0.02 * age, -0.03 * age, 0.004 * age], pose_of(message)
            )
            on_tf = tf_message(0, "odom", "base_link", pose)
            on_tf.transforms[0].header.stamp = message.header.stamp
            client.send("tf", on_tf)
        client.send(topic[1:], message)
        probe.wait(lambda: len(client.states) > len(drifted) - 20)

    def corrections():
        links = (
            each.transforms[0] for each in heard if each.transforms[0].header.frame_id == "map"
        )
        return {stamp_of(link) - SECOND // 10: link for link in links}

    probe.wait(lambda: len(client.states) == len(run) and stamps[-1] in corrections())
    found = corrections()
    assert {link.child_frame_id for link in found.values()} == {"odom"}
    places = [
        chained(
            planar(found[stamp].transform.translation, found[stamp].transform.rotation),
            drifted[stamp],
        )
        for stamp in stamps[9:]
    ]
    errors = np.array(places)[:, :2] - run.states[9:, :2]
    assert np.sqrt(np.mean(np.sum(errors**2, axis=1))) <= 0.05
    assert client.report()["status"] == "ok"

    # Late joiners, as nav2's navigator and its global costmap are.
    poses, grids = (
        latched(client, "amcl_pose", PoseWithCovarianceStamped),
        latched(client, "map", OccupancyGrid),
    )
    probe.wait(lambda: poses and grids)
    assert pose_of(poses[-1])[:2] == pytest.approx(run.states[-1, :2], abs=0.1)
    (grid,), walls = grids, model.occupancy()
    np.testing.assert_array_equal(np.reshape(grid.data, (grid.info.height, -1)), walls.cells)
    assert (grid.header.frame_id, grid.info.origin.position.x) == ("map", walls.origin[0])


def test_amcls_services_and_poses_are_the_bases_where_the_state_is_a_markers(
    start_for_nav2, probe, route, model_file
):
    from nav2_msgs.srv import SetInitialPose

    client = start_for_nav2(model=model_file("scan"), base_link_frame="marker").listen()
    namespace, mount = client.node.namespace, [0.5, 0.0, 1.0]
    static = tf_message(0, "base_link", "marker", mount)
    probe.node.create_publisher(type(static), f"{namespace}/tf_static", LATCHED).publish(static)
    heard, poses = (
        probe.collect(f"{namespace}/tf", type(static)),
        latched(client, "amcl_pose", PoseWithCovarianceStamped),
    )
    ticks = iter(range(0, 700, 2))

    def step():
        tick = next(ticks)
        state = client.step(("scan", scan(START + route.t[tick], route.poses[tick])))
        probe.wait(
            lambda: (
                heard
                and poses
                and stamp_of(heard[-1].transforms[0])
                == stamp_of(poses[-1])
                == round((START + route.t[tick]) * SECOND)
            )
        )
        return state

    while (state := step()) is not None and heard[-1].transforms[0].child_frame_id != "base_link":
        probe.idle(0.05)
    link = heard[-1].transforms[0].transform
    for base in (planar(link.translation, link.rotation), pose_of(poses[-1])):
        assert chained(base, mount)[:2] == pytest.approx(state[:2])

    count = len(poses)
    probe.call(f"{namespace}/request_nomotion_update", Empty)
    probe.wait(lambda: len(poses) > count)
    probe.call(f"{namespace}/set_initial_pose", SetInitialPose, pose=initial_pose([1, 2, 0]))
    client.report(lambda values: values["status"] != "lost")
    assert "starting again from" in client.node.log
    probe.call(f"{namespace}/reinitialize_global_localization", Empty)
    client.report(lambda values: values["reason"] == "searching")
    assert probe.call(f"{namespace}/amcl/get_state", GetState).current_state.label == "active"


@pytest.mark.parametrize("autostart", [True, False])
def test_nav2s_lifecycle_manager_gets_the_states_that_it_expects(
    start, probe, route, model_file, autostart
):
    client = start(model=model_file("scan"), autostart=autostart)

    def change(transition):
        request = Transition(id=transition)
        answer = probe.call(f"{client.node.name}/change_state", ChangeState, transition=request)
        return answer.success, probe.call(
            f"{client.node.name}/get_state", GetState
        ).current_state.id

    assert change(Transition.TRANSITION_CONFIGURE) == (True, State.PRIMARY_STATE_INACTIVE)
    assert change(Transition.TRANSITION_ACTIVATE) == (True, State.PRIMARY_STATE_ACTIVE)
    assert change(Transition.TRANSITION_CONFIGURE) == (False, State.PRIMARY_STATE_ACTIVE)
    assert client.listen().step(("scan", scan(START, route.poses[0]))).shape == (3,)

"""nav2's habits, in a warehouse whose aisles look alike: hints, a dead laser, and restarts."""

import numpy as np
import pytest
import yaml
from building import PLANAR
from geometry_msgs.msg import PoseWithCovarianceStamped
from ros_harness import SECOND, floats, initial_pose, stamp_of, tf_message, unique
from warehouse import ALL_ROUND, ERRAND, SURVEY, drive, stock

from kbr_filter import Config, Model, train, update

START = 1000


@pytest.fixture(scope="module")
def warehouse(tmp_path_factory):
    """The model's path, and a drive that starts between the racks."""
    beams = {"angle_min": ALL_ROUND[0], "angle_increment": ALL_ROUND[1] - ALL_ROUND[0]}
    config, path = Config(effort=0, scans={"observation": beams}), tmp_path_factory.mktemp("hints")
    train(drive(SURVEY, stock(0, 1.0)), **PLANAR, config=config).save(path / "model.npz")
    return path / "model.npz", drive(ERRAND, stock(0, 1.0))


def error_after(client, run, row):
    values = floats([START + run.t[row], *run.observations[row], *run.motion[row]])
    return np.hypot(*(client.step(("stamped_observation", values)) - run.states[row])[:2])


def give(client, pose, words):
    client.node.clear_log()
    client.send("initialpose", pose)
    client.wait_for_log(words)


def test_a_right_hint_settles_the_aisle_and_a_wrong_one_is_never_published(
    start_for_nav2, warehouse
):
    path, run = warehouse
    client = start_for_nav2(model=path).listen()
    for row in range(8):
        error_after(client, run, row)
    assert client.report()["status"] == "lost"
    give(client, initial_pose(run.states[8] + [0.2, 0.1, 0.05]), "starting again")
    assert error_after(client, run, 8) < 0.05
    assert client.report()["status"] == "ok"

    give(client, PoseWithCovarianceStamped(), "nav2's default")
    assert error_after(client, run, 9) < 0.05
    give(client, initial_pose([2, 19, 1]), "starting again")
    assert max(error_after(client, run, row) for row in range(10, 14)) < 0.05
    assert "contradict the initial pose" in client.node.log
    assert client.report()["status"] == "ok"


def test_the_transform_goes_stale_while_the_laser_is_dead(start_for_nav2, probe, warehouse):
    path, run = warehouse
    first = ",".join(map(str, run.states[0]))
    client = start_for_nav2(model=path, initial_state=first, transform_tolerance=0).listen()
    topic, kind = f"{client.node.namespace}/tf", type(tf_message(0, "a", "b", [0, 0, 0]))
    heard = probe.collect(topic, kind)
    probe.connect(topic, kind, listeners=2)

    def drive_on(rows, is_blind):
        for row in rows:
            client.send("tf", tf_message(START + run.t[row], "odom", "base_link", run.motion[row]))
            probe.idle(0.12) if is_blind else error_after(client, run, row)
        probe.idle(0.5)
        links = [each.transforms[0] for each in heard]
        return (
            max(stamp_of(each) for each in links if each.header.frame_id == "map") / SECOND - START
        )

    assert drive_on(range(5), False) == run.t[4]
    assert run.t[4] + 1 < drive_on(range(5, 30), True) <= run.t[4] + 3
    assert drive_on(range(30, 35), False) == run.t[34]


def test_a_namespaced_node_reads_its_section_and_restarts_at_its_last_pose(
    start_for_nav2, probe, warehouse, tmp_path
):
    path, run = warehouse
    section = {"ros__parameters": {"tolerance": 0.77, "model": "is the launch file's"}}
    (tmp_path / "nav2.yaml").write_text(yaml.dump({"kbr_node": section}))
    options = {"model": path, "nav2_file": tmp_path / "nav2.yaml", "namespace": unique("/robot")}
    client = start_for_nav2(**options).listen()
    give(client, initial_pose(run.states[0]), "starting again")
    assert max(error_after(client, run, row) for row in range(10)) < 0.05
    assert client.report()["tolerance"] == "0.77"
    probe.watched.pop().process.terminate()
    client.node.process.wait()
    probe.wait(lambda: not probe.node.count_publishers(f"{client.node.name}/state"))
    probe.forget(f"{client.node.namespace}/stamped_observation")

    client = start_for_nav2(**options).listen()
    assert error_after(client, run, 10) < 0.05
    assert client.report()["status"] == "ok"


def test_an_updated_model_is_taken_without_losing_the_pose(start_for_nav2, warehouse, tmp_path):
    path, run = warehouse
    update(Model.load(path), drive(SURVEY, stock(0, 1.0), 1)).save(tmp_path / "new.npz")
    client = start_for_nav2(model=path, initial_state=",".join(map(str, run.states[0]))).listen()
    assert max(error_after(client, run, row) for row in range(4)) < 0.05
    assert client.set(model=str(tmp_path / "new.npz"))[0].successful
    assert max(error_after(client, run, row) for row in range(4, 8)) < 0.05
    assert client.report()["status"] == "ok"

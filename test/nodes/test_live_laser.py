import numpy as np
from rclpy.serialization import deserialize_message
from ros_harness import pose_of, stamp_of

from kbr_filter import Config, train
from kbr_filter.logs.reader import read_runs
from kbr_filter.nodes.filter.inbox import message_class
from kbr_filter.nodes.replay.playlist import playlist


def test_a_node_localises_a_real_laser_bag_from_nothing(start, probe, data_folder, tmp_path):
    folder, specs = data_folder / "fr079", {"state": "/truth", "observation": "/scan"}
    model = train(folder / "train", **specs, motion="/odom", config=Config(effort=0))
    model.save(tmp_path / "model.npz")
    client = start(model=tmp_path / "model.npz", max_lag=600, sensor_timeout=600).listen()
    topics, items = playlist(folder / "test/corridor", model.layout, None)
    for topic, data, _ in items:
        client.send(topic[1:], deserialize_message(data, message_class(topics[topic])))
    ((run, stamps, _),) = read_runs(folder / "test/corridor", model.layout)
    probe.wait(lambda: len(client.states) == len(run) and stamp_of(client.poses[-1]) == stamps[-1])
    poses = {stamp_of(message): pose_of(message) for message in client.poses}
    offsets = np.array([poses[stamp] for stamp in stamps]) - run.states
    assert np.sqrt(np.mean(np.sum(offsets[9:, :2] ** 2, axis=1))) <= 0.05
    assert client.report()["status"] == "ok"

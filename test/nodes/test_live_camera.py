"""A camera's node, on a robot whose lens is not the one that training had."""

from dataclasses import replace

import pytest
from flights import Lens, flight, write_flight
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import CameraInfo, Image

from kbr_filter import Config, train
from kbr_filter.logs.bags.bag import Bag

KINDS = {"/eye/camera_info": CameraInfo, "/eye/image_raw": Image}


@pytest.mark.slow
def test_it_follows_camera_info(start, tmp_path):
    lens, poses = Lens(), flight(4, 0)
    log = write_flight(tmp_path / "first", poses, lens, lens)
    model = train(log, state="/truth", observation="/eye/image_raw", config=Config(effort=0))
    model.save(tmp_path / "model.npz")
    client = start(model=tmp_path / "model.npz", sensor_timeout=600).listen()
    longer = replace(lens, focal=1.3 * lens.focal)
    with Bag(write_flight(tmp_path / "second", poses[:15], longer, longer)) as bag:
        messages = [
            (each.topic[1:], deserialize_message(bytes(bag.cdr(each)), KINDS[each.topic]))
            for each in bag.records(KINDS)
        ]
    for info, image in zip(messages[::2], messages[1::2], strict=True):
        state = client.step(info, image)
    assert state[:3] == pytest.approx(poses[14, :3], abs=0.05)

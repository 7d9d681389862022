import numpy as np
import pytest

from kbr_filter.inference.spaces import wrap
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.simulation.camera import CEILING_RGB, FLOOR_RGB, ROOM_HALF_SIZE, Camera
from kbr_filter.simulation.recording import IMAGE_TOPIC, record
from kbr_filter.simulation.robot import drive


@pytest.mark.parametrize("seed", range(5))
def test_the_robot_drives_forwards_inside_the_room_and_its_odometry_drifts(seed):
    route = drive(120, seed)
    assert (np.abs(route.poses[:, :2]) < np.array(ROOM_HALF_SIZE) - 0.5).all()
    dx, dy = np.diff(route.poses[:, :2], axis=0).T
    assert np.abs(wrap(np.arctan2(dy, dx) - route.poses[1:, 2])).max() < 0.1
    errors = np.hypot(*(route.dead_reckoning() - route.poses)[:, :2].T)
    assert errors[:20].max() < 0.1 < errors.max()
    np.testing.assert_array_equal(route.odometry, drive(120, seed).odometry)


def test_turning_left_moves_the_view_to_the_right():
    camera = Camera(97, 73)
    ahead, turned = (camera.render(np.array([0.0, 0.0, yaw])).astype(int) for yaw in (0.0, 0.3))
    column = np.abs(turned[36] - ahead[36, 48]).sum(axis=1)[50:75].argmin() + 50
    assert column == pytest.approx(48 + np.tan(0.3) * 48.5 / np.tan(np.radians(50)), abs=2)
    assert (tuple(ahead[0, 48]), tuple(ahead[-1, 48])) == (CEILING_RGB, FLOOR_RGB)


def test_a_recording_holds_every_frame_at_the_given_brightness(tmp_path):
    route = drive(1, 0)
    record(route, tmp_path / "bag", brightness=0.5)
    with Bag(tmp_path / "bag") as bag:
        images = [message.data for _, message in bag.messages([IMAGE_TOPIC])]
    plain = [pixels for _, pixels in route.frames()]
    assert len(images) == len(plain) == 10
    assert np.mean(images) == pytest.approx(np.mean(plain) / 2, rel=0.01)

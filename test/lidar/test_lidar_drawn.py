"""Maps as other people draw them: smeared, solid, or with glass; and a corridor that repeats."""

from itertools import pairwise

import cv2
import numpy as np
import pytest
from building import HALF_CIRCLE, WALLS, drawn, laser_run, saved_map, scans
from worlds import position_errors, replay, rms

from kbr_filter import Config, Run
from kbr_filter.data.layout import SCAN_KIND, Layout, Sensor
from kbr_filter.data.maps import FREE, OCCUPIED, GridMap
from kbr_filter.geometry.states import PLANAR, pose_space
from kbr_filter.logs.maps.nav2 import read_map
from kbr_filter.model.from_map import stated_model
from kbr_filter.sensors.lidar.depth import half_thicknesses

BEAMS = {"angle_min": HALF_CIRCLE[0], "angle_increment": np.radians(1)}


def in_map(folder, pixels):
    """A model of the map alone, which takes arrays."""
    sensor = Sensor("scan", len(HALF_CIRCLE), (), True, {"kind": SCAN_KIND, **BEAMS})
    layout = Layout(pose_space(PLANAR), (sensor,), "planar")
    saved = read_map(saved_map(folder, pixels))
    return stated_model(saved, layout, np.empty((0, len(HALF_CIRCLE))), Config())


def trusted_errors(model, run):
    estimates = replay(model.filter(), run)
    lost = np.array([each.status == "lost" for each in estimates])
    return position_errors(estimates, run)[~lost], lost


@pytest.mark.parametrize("cells", [2, 4])
def test_a_smeared_wall_shifts_no_pose(tmp_path, cells):
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * cells + 1,) * 2)
    pixels = np.where(cv2.erode(drawn(), disc) == 0, 0, drawn()).astype(np.uint8)
    errors, lost = trusted_errors(in_map(tmp_path, pixels), laser_run(2))
    assert lost.mean() < 0.1
    assert rms(errors) < 0.03


def test_a_floor_plan_s_solid_walls_are_met_at_their_faces(tmp_path):
    outer = WALLS[:5]
    pixels = np.where(drawn(walls=outer) == 254, drawn(), 0).astype(np.uint8)
    model = in_map(tmp_path, pixels)
    assert model.maps[0].learns
    errors, lost = trusted_errors(model, laser_run(2))
    assert lost.mean() < 0.1
    assert rms(errors) < 0.03


def test_half_a_wall_s_thickness_points_to_its_middle():
    cells = np.full((20, 20), FREE, np.int8)
    cells[:, 5:12], cells[:, 15] = OCCUPIED, OCCUPIED
    patches = np.array([[x, 0.5, way, 0] for x, way in [(0.275, 1), (0.575, 1), (0.775, -1)]])
    halves = half_thicknesses(GridMap(cells, (0.0, 0.0, 0.0), 0.05), patches)
    assert halves == pytest.approx([0.15, -0.15, 0])


def test_glass_that_the_plan_draws_hides_no_place(tmp_path):
    run = laser_run(2, laps=0.25)
    ways = 0.6 * np.column_stack([-np.sin(run.states[::5, 2]), np.cos(run.states[::5, 2])])
    glass = [pair for side in (1, -1) for pair in pairwise(run.states[::5, :2] + side * ways)]
    errors, lost = trusted_errors(in_map(tmp_path, drawn(walls=np.vstack([WALLS, glass]))), run)
    assert not lost[15:].any()
    assert rms(errors) < 0.03


def test_the_way_tells_a_place_in_a_corridor_where_no_single_scan_does(tmp_path):
    """The lidar sees 3 m, and so at most two of the buttresses. Only their sequence is unique."""
    lines = [[(0, 0), (22, 0)], [(0, 2), (22, 2)]]
    for x, side in zip(range(2, 22, 2), [0, 0, 1, 1, 0, 1, 0, 0, 0, 1], strict=True):
        lines.append([(x, 2 * side), (x, 0.5 + side), (x + 1.2, 2 * side)])
    walls = np.array([pair for line in lines for pair in pairwise(line)], float)
    pixels = np.full((480, 480), 205, np.uint8)
    pixels[-61:-20, 20:460] = 254
    pixels[drawn(walls=walls) == 0] = 0
    x = np.arange(2.2, 16, 0.15)
    poses = np.column_stack([x, 1 + 0 * x, 0 * x])
    ranges = scans(poses, walls=walls)
    run = Run(poses, np.where(ranges < 3, ranges, np.inf), t=x, motion=poses - poses[0])
    errors, lost = trusted_errors(in_map(tmp_path, pixels), run)
    assert lost[:10].all()
    assert not lost[-20:].any()
    assert errors.max() < 0.2

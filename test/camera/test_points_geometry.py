import cv2
import numpy as np
import pytest
from flights import Lens
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from kbr_filter.inference.spaces import StateSpace
from kbr_filter.messages.pictures import Picture
from kbr_filter.sensors.camera import snapshots
from kbr_filter.sensors.camera.points.body import Body
from kbr_filter.sensors.camera.points.geometry import Points, Pose, spun
from kbr_filter.sensors.camera.points.lenses import stated_optics
from kbr_filter.sensors.camera.points.optics import Optics
from kbr_filter.sensors.camera.points.patches import Patches, pyramid_of
from kbr_filter.sensors.camera.points.solving import solved

seeds = st.integers(0, 2**32 - 1)
SIZE = 320, 240


def some_pixels(generator, count=60):
    return generator.uniform([15, 15], np.subtract(SIZE, 15), (count, 2))


def some_pose(generator):
    return Pose(
        generator.normal(size=3), Rotation.from_rotvec(generator.normal(size=3)).as_matrix()
    )


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
def test_even_noise_fits_into_a_snapshot(dtype):
    pixels = np.random.default_rng(0).integers(0, 256, (480, 640)).astype(dtype)
    size = snapshots.snapshot_size(640, 480, False)
    file = snapshots.snapshot(Picture(pixels, "mono"), size)
    assert snapshots.picture_in(file, size).shape == (240, 320)


@given(seeds)
def test_damaged_snapshots_hold_no_picture(seed):
    values = np.random.default_rng(seed).integers(0, 256, 300, np.uint8)
    assert snapshots.picture_in(values, SIZE) is None


def test_depths_keep_their_metres_and_their_holes():
    millimetres = np.tile(np.linspace(0, 9000, 80).repeat(4).astype(np.uint16), (240, 1))
    values = snapshots.snapshot(Picture(millimetres, "depth"), (80, 60))
    depths = snapshots.depths_in(values, (80, 60))[0]
    assert np.isnan(depths[0])
    np.testing.assert_allclose(depths[2:], millimetres[0, 8::4] / 1000, rtol=0.012)


@given(seeds, st.floats(170, 500), st.floats(0, 0.6), st.floats(-0.08, 0.1))
def test_a_pixel_s_ray_lands_on_it(seed, focal, bulge, k1):
    optics = Optics(*SIZE, np.array([focal, 1.02, 150, 125, bulge, k1, 0.01]))
    pixels = some_pixels(np.random.default_rng(seed))
    np.testing.assert_allclose(optics.pixels(3 * optics.rays(pixels)), pixels, atol=1e-3)


@pytest.mark.parametrize(
    "lens",
    [
        Lens(),
        Lens(105, (-0.28, 0.074, 2e-4, 2e-5)),
        Lens(140, (0.1, -0.2, 0.001, -0.001, 0.1)),
        Lens(120, (2.0, 0.5, 0, 0, 0.01, 2.2, 0.9, 0.05), "rational_polynomial"),
        Lens(78, (0.01, -0.02, 0.005, 0.0), "equidistant"),
    ],
)
def test_a_stated_lens_has_opencv_s_angles_at_another_size(lens):
    stated = {"focal": [lens.focal] * 2, "centre": lens.matrix[:2, 2], "model": lens.model}
    optics = stated_optics(stated | {"distortion": lens.distortion}, lens.size, (88, 66))
    rays = optics.rays((np.indices(lens.size).T.reshape(-1, 2) + 0.5) / 2 - 0.5)
    true = lens.rays / np.linalg.norm(lens.rays, axis=1, keepdims=True)
    assert Rotation.align_vectors(true, rays)[1] / np.sqrt(len(rays)) < 0.15 / lens.focal


@given(
    seeds,
    st.sampled_from(
        [
            StateSpace(("z", "x", "y", "qx", "qy", "qz", "qw")),
            StateSpace(("qx", "qy", "qz", "qw")),
            StateSpace(("yaw", "y", "x"), ("yaw",)),
            StateSpace(("x", "y", "z", "yaw"), ("yaw",)),
        ]
    ),
)
def test_a_state_and_its_covariance_come_back_from_the_camera_s_pose(seed, space):
    generator = np.random.default_rng(seed)
    body, state = (
        Body(space, *some_pose(generator)),
        space.normalise(generator.normal(size=space.dim)),
    )
    step = 1e-5 * generator.normal(size=6)
    found, covariance = body.state(body.pose(state), np.outer(step, step))
    moved = space.minus(body.state(body.pose(state).stepped(step), np.eye(6))[0], state)
    np.testing.assert_allclose(space.minus(found, state), 0, atol=1e-9)
    np.testing.assert_allclose(covariance, np.outer(moved, moved), atol=1e-12)


@given(seeds)
def test_a_pose_and_a_rolling_shutter_are_solved_despite_outliers(seed):
    generator, optics = np.random.default_rng(seed), Optics.centred(*SIZE, 250.0, 0.3)
    pose, pixels, spin = some_pose(generator), some_pixels(generator), generator.normal(0, 0.01, 3)
    rays = spun(optics.rays(pixels) @ pose.turn.T, spin, optics.lateness(pixels))
    origins = pose.place + generator.normal(0, 0.3, rays.shape)
    offsets = pose.place + rays * generator.uniform(1.5, 6, (len(rays), 1)) - origins
    inverse_depth = 1 / np.linalg.norm(offsets, axis=1)
    points = Points(origins, offsets * inverse_depth[:, None], inverse_depth, 0.01 * inverse_depth)
    pixels[:10] += generator.choice([-15, 15], (10, 2))
    start = pose.stepped(generator.normal(0, 0.005, 6)), np.zeros(3)
    noise = np.tile(0.09 * np.eye(2), (len(rays), 1, 1))
    found = solved(optics, points, pixels, noise, start, np.full(9, 0.1), (8, 4, 2, 1, 1))
    np.testing.assert_allclose(found.pose.step_to(pose), 0, atol=1e-3)
    np.testing.assert_allclose(found.spin, spin, atol=1e-3)
    assert found.inliers.tolist() == list(range(10, len(rays)))


@given(seeds, st.integers(0, 2))
def test_patches_are_found_in_a_turned_and_dimmed_picture(seed, level):
    generator = np.random.default_rng(seed)
    source = cv2.resize(generator.uniform(0, 255, (24, 32)), SIZE, interpolation=cv2.INTER_CUBIC)
    move = cv2.getRotationMatrix2D(
        (160, 120), generator.uniform(-180, 180), generator.uniform(0.9, 1.2)
    )
    live = 0.4 * cv2.warpAffine(source, move, SIZE, flags=cv2.INTER_CUBIC) + 20
    pixels = generator.uniform([110, 70], [210, 170], (30, 2))
    true, warps = (
        pixels @ move[:, :2].T + move[:, 2],
        np.tile(np.linalg.inv(move[:, :2]), (30, 1, 1)),
    )
    patches = Patches([pyramid_of(source)], np.zeros(30, int), pixels, warps)
    guesses = true + generator.uniform(-1, 1, true.shape) * 2**level
    guesses[:3] = [[-1e9, 5], [np.nan, 100], [319, 239]]
    found = patches.find(pyramid_of(live), SIZE[1], level, guesses)
    assert found.rows.min() >= 3
    assert len(found.rows) >= 24
    assert np.median(np.linalg.norm(found.pixels - true[found.rows], axis=1)) < 0.25 * 2**level

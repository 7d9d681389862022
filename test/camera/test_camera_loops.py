import cv2
import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter

from kbr_filter.filters.beliefs.particle_loops import draw_moves
from kbr_filter.filters.beliefs.transitions import spread_along
from kbr_filter.filters.search import heaviest_place
from kbr_filter.messages.pictures import Picture
from kbr_filter.sensors.camera import gradients, warping
from kbr_filter.sensors.camera.cells import (
    BINS,
    COLUMNS,
    HEIGHT,
    LIFT_COST,
    REACH,
    ROWS,
    WIDTH,
    best_shifts,
    column_products,
    encoded,
    lifted,
    unit,
)
from kbr_filter.sensors.camera.detail import fine_detail
from kbr_filter.sensors.camera.gradients import gradient_cells
from kbr_filter.sensors.camera.keys import byte_basis, key_basis, key_of
from kbr_filter.simulation.camera import Camera


def shifted_cosine(live, stored, lift, shift):
    own = live[lift].reshape(COLUMNS, HEIGHT)[max(shift, 0) : COLUMNS + min(shift, 0)]
    other = stored.reshape(COLUMNS, HEIGHT)[max(-shift, 0) : COLUMNS - max(shift, 0)]
    lengths = np.linalg.norm(own) * np.linalg.norm(stored)
    return (1 - LIFT_COST * abs(lift - 1)) * np.sum(own * other) / lengths


@pytest.mark.parametrize("seed", range(5))
def test_the_loops_agree_with_numpy(seed):
    frames = np.random.default_rng(seed).normal(size=(4, WIDTH))
    live, codes = lifted(frames[0]), encoded(frames[1:])
    wide, stored = live.astype(float), codes.bytes.astype(float)
    shifts = [(lift, shift) for lift in range(3) for shift in range(-REACH, REACH + 1)]
    expected = [max(shifted_cosine(wide, each, *shift) for shift in shifts) for each in stored]
    np.testing.assert_allclose(best_shifts(live, codes, np.arange(3))[0], expected, rtol=1e-5)
    np.testing.assert_allclose(
        column_products(live[1], codes.bytes, np.array([2]))[0],
        stored[2].reshape(COLUMNS, -1) @ wide[1].reshape(COLUMNS, -1).T,
    )


@pytest.mark.parametrize("shift", [-6, -1, 0, 3])
def test_a_shift_is_measured(shift):
    frame = np.random.default_rng(0).normal(size=(COLUMNS, HEIGHT))
    live = lifted(np.roll(frame, shift, axis=0).ravel())
    cosines, found = best_shifts(live, encoded(frame.reshape(1, -1)), np.arange(1))
    assert cosines[0] > 0.8
    np.testing.assert_allclose(found[0], [shift, 0], atol=0.1)


def test_exposure_size_and_colour_change_the_cells_less_than_a_place_does():
    def cells(pixels, order="rgb"):
        return gradient_cells(Picture(pixels.astype(np.uint8), order))

    here, there = np.array([0.0, 0, 0]), np.array([1.0, 1, 2])
    pixels = Camera(192, 144).render(here)
    reference = cells(pixels)
    elsewhere = np.linalg.norm(cells(Camera(192, 144).render(there)) - reference)
    alike = cells(0.5 * pixels), cells(pixels[::2, ::2]), cells(pixels[..., 1], "mono")
    assert max(np.linalg.norm(each - reference) for each in alike) < 0.5 * elsewhere


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("order", ["mono", "depth"])
def test_any_picture_has_cells_between_zero_and_one(seed, order):
    generator = np.random.default_rng(seed)
    values = [0, 1, 500, np.nan, np.inf][: seed + 1]
    pixels = generator.choice(values, generator.integers(1, 400, 2)).astype(np.float32)
    cells = gradient_cells(Picture(pixels, order))
    assert cells.shape == (WIDTH,)
    assert ((cells >= 0) & (cells <= 1)).all()


@pytest.mark.parametrize("seed", range(3))
def test_fine_detail_is_what_a_blur_and_the_mean_column_leave(seed):
    frames = encoded(np.random.default_rng(seed).normal(size=(3, WIDTH))).bytes
    grids = frames.reshape(-1, COLUMNS, ROWS, BINS).astype(float)
    detail = grids - gaussian_filter(grids, (0, 1, 1, 0), mode="mirror", truncate=2)
    expected = detail - detail.mean(axis=1, keepdims=True)
    np.testing.assert_allclose(fine_detail(frames), expected.reshape(-1, WIDTH), atol=1e-3)


def test_a_key_forgives_a_shift():
    frames = np.random.default_rng(0).normal(size=(60, COLUMNS, HEIGHT))
    basis = key_basis(frames.reshape(60, -1))
    keys, moved = (unit(np.roll(frames, by, axis=1).reshape(60, -1) @ basis) for by in (0, 2))
    np.testing.assert_array_equal((moved @ keys.T).argmax(axis=1), np.arange(60))


def test_keys_from_bytes_point_as_the_exact_ones_do():
    frames = np.random.default_rng(0).normal(size=(60, WIDTH))
    basis, gains = byte_basis(frames)
    keys = np.array([key_of(each, basis, gains) for each in encoded(frames).bytes])
    np.testing.assert_allclose(unit(keys), unit(frames @ key_basis(frames)), atol=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_frames_are_rounded_to_the_whole_range_of_a_byte(seed):
    frames = np.random.default_rng(seed).normal(size=(3, WIDTH)) * [[1e-3], [50], [0]]
    rounded, scales = encoded(frames)
    exact = 127 * frames[:2] / np.abs(frames[:2]).max(axis=1, keepdims=True)
    assert np.abs(rounded[:2] - exact).max() < 0.501
    np.testing.assert_allclose(np.linalg.norm(rounded * scales[:, None], axis=1), [1, 1, 0])


@pytest.mark.parametrize("seed", range(3))
def test_the_cells_are_a_blurred_histogram_of_the_edges(seed):
    picture = Picture(np.random.default_rng(seed).integers(0, 255, (72, 144), np.uint8), "mono")
    plane = cv2.GaussianBlur(np.log(picture.pixels + gradients.DARK), (5, 5), 0.7)
    slopes = cv2.Sobel(plane, -1, 1, 0, ksize=1) + 1j * cv2.Sobel(plane, -1, 0, 1, ksize=1)
    apart = np.angle(slopes[..., None] * np.exp(-2j * np.pi * np.arange(BINS) / BINS))
    votes = np.abs(slopes)[..., None] * np.maximum(1 - np.abs(apart) * BINS / (2 * np.pi), 0)
    halves = votes.reshape(2 * ROWS, 3, 2 * COLUMNS, 3, BINS).sum(axis=(1, 3))
    cells = cv2.GaussianBlur(halves, (5, 5), 0.7).reshape(ROWS, 2, COLUMNS, 2, BINS).sum((1, 3))
    totals = cells.sum(axis=2, keepdims=True)
    expected = np.sqrt(cells / (totals + gradients.CONTRAST_FLOOR * totals.mean()))
    np.testing.assert_allclose(gradient_cells(picture), expected.swapaxes(0, 1).ravel(), atol=1e-3)


@pytest.mark.parametrize("lift", [-1, 0, 1])
def test_a_slot_holds_the_product_with_a_blend_of_live_columns(lift):
    frames = np.random.default_rng(0).normal(size=(3, WIDTH))
    live, codes = lifted(frames[0]), encoded(frames[1:])
    columns = live[lift + 1].reshape(COLUMNS, HEIGHT).astype(float)
    places = np.clip((np.arange(warping.SLOTS - 2) + 0.5) / warping.FINE - 0.5, 0, COLUMNS - 1)
    blends = unit(CubicSpline(np.arange(COLUMNS), columns, bc_type="natural")(places))
    blends *= np.interp(places, np.arange(COLUMNS), unit(np.linalg.norm(columns, axis=1)))[:, None]
    expected = (codes.bytes[1] * codes.scales[1]).reshape(COLUMNS, HEIGHT) @ blends.T
    (table,) = warping.slot_tables(live, codes, np.array([1]), np.array([lift]))
    np.testing.assert_allclose(table, np.pad(expected, [(0, 0), (1, 1)]), atol=1e-6)


@pytest.mark.parametrize("is_pinhole", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_columns_land_at_their_bearings(seed, is_pinhole):
    generator, lens = np.random.default_rng(seed), warping.Lens(0.2, 0.3, is_pinhole)
    taken, poses = generator.normal(size=(2, 20, 3))
    inverse_depth = generator.uniform(0.05, 0.5, (20, COLUMNS))
    things = (
        taken[:, :2] @ [[1], [1j]] + np.exp(1j * (taken[:, 2:] + lens.bearings)) / inverse_depth
    )
    seen = (things - poses[:, :2] @ [[1], [1j]]) * np.exp(-1j * (poses[:, 2:] + lens.mount))
    bearings = seen.imag / np.maximum(seen.real, 1e-9) if is_pinhole else np.angle(seen)
    places = warping.FINE * (COLUMNS / 2 - bearings / lens.turn) + 1
    slots = np.where((places >= 1) & (places < warping.SLOTS - 1), places, 0).astype(int)
    tables = generator.random((20, COLUMNS, warping.SLOTS), np.float32)
    points, frames = (
        warping.column_points(lens.bearings, taken, inverse_depth),
        np.arange(20)[:, None],
    )
    cosines, shares = warping.warped_cosines(poses, frames, tables, points, lens)
    expected = np.take_along_axis(tables, slots[..., None], 2).sum(axis=1)
    np.testing.assert_allclose(cosines, expected, rtol=1e-5)
    np.testing.assert_allclose(shares[:, 0], (slots > 0).mean(axis=1))


@pytest.mark.parametrize("seed", range(3))
def test_a_move_keeps_its_chance_and_its_mean(seed):
    generator, bounds = np.random.default_rng(seed), np.tile([0, 99], (100, 1))
    along, moves = np.cumsum(generator.uniform(0.5, 1, 100)), generator.uniform(-3, 3, 5)
    chances, rows = generator.dirichlet(np.ones(5)), np.array([0, 40, 99])
    targets, shares = spread_along(along, bounds, rows, moves, chances, 0.1)
    np.testing.assert_allclose(shares.reshape(3, 5, 4).sum(axis=2), np.tile(chances, (3, 1)))
    goals = np.interp(along[40] + moves, along, np.arange(100))
    assert targets[1] @ shares[1] == pytest.approx(goals @ chances)
    assert 0 == targets.min() < targets.max() == 99


@pytest.mark.parametrize("seed", range(3))
def test_the_cloud_s_loops_agree_with_numpy(seed):
    generator = np.random.default_rng(seed)
    places, weights = generator.normal(size=(50, 2)), generator.random(50)
    is_near = np.linalg.norm(places[:9, None] - places, axis=2) <= 1
    mode = weights * is_near[np.argmax(is_near @ weights)]
    np.testing.assert_allclose(
        heaviest_place(places, weights, np.arange(9), 1.0), mode / mode.sum()
    )
    likelihood, judged, uniform = (
        generator.random((7, 5)),
        np.arange(5.0),
        generator.random((2, 50)),
    )
    rows, columns = draw_moves(likelihood, judged, weights, 0.5, uniform)
    sums = np.cumsum(likelihood.sum(0) / (1 + (judged - weights[:, None]) ** 2 / 0.75) ** 3, axis=1)
    assert np.array_equal(columns, np.sum(sums / sums[:, -1:] < uniform[0, :, None], axis=1))
    sums = np.cumsum(likelihood, axis=0)[:, columns]
    assert np.array_equal(rows, np.sum(sums / sums[-1] < uniform[1], axis=0))

import numpy as np
import pytest

from kbr_filter.sensors.camera.cells import (
    COLUMNS,
    HEIGHT,
    LIFT_COST,
    REACH,
    WIDTH,
    best_shifts,
    column_products,
    encoded,
    lifted,
    unit,
)
from kbr_filter.sensors.camera.gradients import gradient_cells
from kbr_filter.sensors.camera.keys import key_basis
from kbr_filter.sensors.camera.pixels import Picture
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
        column_products(live[1], codes.bytes[0]),
        stored[0].reshape(COLUMNS, -1) @ wide[1].reshape(COLUMNS, -1).T,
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


def test_a_key_forgives_a_shift():
    frames = np.random.default_rng(0).normal(size=(60, COLUMNS, HEIGHT))
    basis = key_basis(frames.reshape(60, -1))
    keys, moved = (unit(np.roll(frames, by, axis=1).reshape(60, -1) @ basis) for by in (0, 2))
    np.testing.assert_array_equal((moved @ keys.T).argmax(axis=1), np.arange(60))

"""The lidar's compiled loops against plain references."""

from functools import cache

import numpy as np
import pytest
from building import HALF_CIRCLE, cast, laser_run
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from kbr_filter.sensors.lidar import icp, places, residuals, tiles, walls
from kbr_filter.sensors.lidar.beams import Laser, beam_table, hits_of
from kbr_filter.sensors.lidar.mapping import distinct_rows, fit_walls

FAN = Laser(0, 180, HALF_CIRCLE[0], np.radians(1))
GENERATORS = st.integers(0, 9999).map(np.random.default_rng)


@cache
def mapped():
    run = laser_run(1)
    return run, fit_walls([FAN], run.states, run.observations)


@given(GENERATORS, st.sampled_from([3, 10**3, 10**8]))
def test_every_point_finds_its_own_cell(generator, extent):
    known = np.unique(generator.integers(-extent, extent, (30, 2)), axis=0)
    assert np.array_equal(tiles.tiles_of_keys(tiles.tile_keys(known)), known)
    directory, cells = tiles.directory_of(known), generator.integers(len(known) * 4096, size=20)
    found = [tiles.cell_at(directory, x, y) for x, y in tiles.cell_centres(known, cells)]
    assert found == cells.tolist()
    assert (
        tiles.cell_at(directory, 3.3 * extent, 0.0) == tiles.cell_at(directory, np.nan, 0.0) == -1
    )


@given(GENERATORS)
def test_a_cell_knows_its_nearest_patch(generator):
    directory, nearest, _, patches = mapped()[1].grid[:4]
    points = (generator.integers(0, (280, 180), (20, 2)) + 0.5) * tiles.CELL
    distances = cdist(points, patches[:, :2])
    for point, row in zip(points, distances, strict=True):
        patch = walls.patch_at(directory, nearest, *point)
        assert row.min() > walls.REACH - 2 * tiles.CELL or row[patch] == pytest.approx(row.min())


def test_rays_stop_at_the_walls():
    run, fitted = mapped()
    errors = [
        walls.cast(fitted.grid, x, y, np.cos(yaw), np.sin(yaw), 50.0)[0]
        - cast((x, y, yaw), np.zeros(1))
        for x, y, yaw in run.states
    ]
    assert np.percentile(np.abs(errors), 80) < 0.06


@given(GENERATORS, st.sampled_from([0.0, 0.7]))
def test_the_normal_equations_are_weighted_least_squares(generator, widening):
    run, fitted = mapped()
    grid, row = fitted.grid, generator.integers(len(run))
    pose = run.states[row] + generator.normal(0, 0.03, 3)
    hits = hits_of(run.observations[row], *beam_table([FAN]), 180)
    normal, pull = np.zeros((3, 3)), np.zeros(3)
    for arm, share in zip(hits[:, :2] @ [1, 1j] * np.exp(1j * pose[2]), hits[:, -1], strict=True):
        end = pose[:2] + np.array([arm.real, arm.imag])
        if (at := walls.patch_at(*grid[:2], *end)) >= 0:
            patch, jacobian = fitted.patches[at], np.array([[1, 0, -arm.imag], [0, 1, arm.real]])
            variance = residuals.NOISE**2 + (residuals.NOISE_PER_METRE * abs(arm)) ** 2
            variance += widening**2 * (
                residuals.WIDEST**2 + (residuals.WIDEST_TURN * abs(arm)) ** 2
            )
            residual, along = patch[:2] - end, residuals.ALONG * patch[walls.ROUNDNESS]
            weight = (1 - along) * np.outer(patch[2:4], patch[2:4]) + along * np.eye(2)
            weight *= (
                share * patch[walls.WEIGHT] * variance / (variance + residual @ residual / 4) ** 2
            )
            normal, pull = (
                normal + jacobian.T @ weight @ jacobian,
                pull + residual @ weight @ jacobian,
            )
    information, gradient = residuals.normal_equations(grid, hits, tuple(pose), 1, widening)
    upper = [0, 0, 1, 0, 1, 2], [0, 1, 1, 2, 2, 2]
    assert information == pytest.approx(normal[upper])
    assert gradient == pytest.approx(pull)
    assert residuals.inverse(information) == pytest.approx(np.linalg.inv(normal)[upper])


@given(GENERATORS)
def test_the_search_compares_every_place_at_every_heading(generator):
    views = generator.integers(0, 183, (2, places.DIRECTIONS, places.BLOCK)).astype(np.uint8)
    directions, codes = (
        generator.permutation(72)[:9],
        generator.integers(1, 183, 9).astype(np.uint8),
    )
    costs, headings = places._compare(views, np.array([1]), directions, codes)
    turned = views[1, (directions + np.arange(72)[:, None]) % 72].astype(int)
    short = np.minimum(places.SHORT_CAP, codes[:, None] // places.CODES_PER_CAP)
    plain = np.abs(np.clip(turned - codes[:, None], -places.LONG_CAP, short)).sum(axis=1)
    assert np.array_equal(costs, plain.min(axis=0))
    assert np.array_equal(headings, plain.argmin(axis=0))


@given(GENERATORS)
def test_tracing_on_demand_picks_what_tracing_every_pose_would(generator):
    run, fitted = mapped()
    row = generator.integers(len(run))
    hits = hits_of(run.observations[row], *beam_table([FAN]), 180)
    poses = run.states[row] + generator.normal(0, [0.2, 0.2, 0.05], (places.FINALISTS, 3))
    beams = icp.COARSE_BEAMS, icp.TRACED_BEAMS
    fits = [icp.measure(fitted.grid, hits, tuple(pose), *beams) for pose in poses]
    scores = np.array([icp.log_likelihood(fit) for fit in fits])
    best, *others = np.argsort(-scores, kind="stable")
    plain = [poses[best]]
    for at in others:
        is_new = np.min((poses[at] - plain) ** 2 @ [1, 1, 4]) > 0.3**2
        if is_new and icp.novelty(fits[at]) < 1 and scores[at] > scores[best] - places.HOPELESS:
            plain.append(poses[at])
    found = places._best_distinct(fitted.grid, hits, poses)
    assert np.array_equal(found, plain[: places.PROPOSALS])


def test_standing_still_adds_no_scans():
    poses = np.vstack([np.full((1000, 3), 0.1), np.outer(np.arange(1, 11), [1, 0, 0])])
    assert distinct_rows(poses).tolist() == [0, 500, *range(1000, 1010)]


def test_a_descent_stops_near_where_plain_steps_would_end():
    (run, fitted), misses = mapped(), []
    precision, noise = (400.0, 0.0, 400.0, 0.0, 0.0, 400.0), np.random.default_rng(0)
    for state, observation in zip(run.states[::5], run.observations[::5], strict=True):
        hits = hits_of(observation, *beam_table([FAN]), 180)
        mean = plain = tuple(state + noise.normal(0, [0.02, 0.02, 0.005]))
        for _ in range(50):
            information, pull = residuals.normal_equations(fitted.grid, hits, plain, 1, 0.0)
            total = tuple(pull + 400 * np.subtract(mean, plain))
            inverse = residuals.inverse(residuals.added(information, precision))
            plain = tuple(np.add(plain, residuals.times(inverse, total)))
        quick = icp.descend(fitted.grid, hits, mean, mean, precision, icp.FINE_STEPS)[0]
        misses.append(np.hypot(*np.subtract(quick, plain)[:2]))
    assert np.median(misses) < 0.003
    assert max(misses) < 0.01

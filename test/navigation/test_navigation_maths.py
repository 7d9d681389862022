"""The strapdown step, preintegration, the sensors' slopes and geodesy, against exact answers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from outdoors import ASKEW

from kbr_filter import KbrError
from kbr_filter.filters.navigation import loops
from kbr_filter.filters.paper.factorised import KALMAN
from kbr_filter.geometry import se3
from kbr_filter.geometry.geodesy import Georeference, checked_datum
from kbr_filter.geometry.manifold import coordinate_kinds, pose_axes
from kbr_filter.geometry.states import PLANAR, SPATIAL, pose_space
from kbr_filter.motion import kinematics, strapdown
from kbr_filter.motion.inertial import Imu, Inertial
from kbr_filter.motion.model import Motion
from kbr_filter.motion.preintegration import composed, sampled
from kbr_filter.sensors.direct import linearising, ridge, roles
from kbr_filter.simulation.vehicles import drone

SEEDS = st.integers(0, 10**6)
QUICK = settings(max_examples=20, deadline=None, derandomize=True)
SPACE = pose_space(SPATIAL)
INERTIAL = Inertial(Motion(SPACE, np.ones((6, kinematics.COLUMNS))), Imu.usual(False))


def anywhere(generator):
    hidden = 0.01 * generator.normal(size=strapdown.HIDDEN)
    hidden[:9] *= 200
    return SPACE.normalise(generator.normal(size=7)), hidden


@QUICK
@given(SEEDS)
def test_the_jacobian_is_the_step_s(seed):
    generator = np.random.default_rng(seed)
    (state, hidden), dt = anywhere(generator), 0.05
    increment = np.r_[dt * generator.normal(size=9), 0, 0, 0, 0, dt]

    def moved(error):
        own, rest = SPACE.plus(state, error[:6]), hidden + error[6:]
        return own, rest, INERTIAL.advance(own, rest, dt, increment)[0]

    *middle, jacobian = moved(np.zeros(6 + len(hidden)))
    for at, nudge in enumerate(1e-6 * np.eye(6 + len(hidden))[: jacobian.shape[1]]):
        own, rest, _ = moved(nudge)
        slope = np.r_[SPACE.minus(own, middle[0]), (rest - middle[1])[:3]] / 1e-6
        np.testing.assert_allclose(slope, jacobian[:9, at], atol=3e-3)


@pytest.mark.parametrize("mount", [se3.IDENTITY, ASKEW])
@pytest.mark.parametrize("stride", [7, 400])
def test_integrated_samples_follow_the_flight_forwards_and_back(mount, stride):
    trip, turn = drone(4, 0), se3.matrix(mount)
    forces, rates = (each @ turn.T for each in np.hsplit(trip.imu(mount), 2))
    samples, state, hidden = (
        np.hstack([rates, forces]),
        trip.poses[3].copy(),
        np.zeros(strapdown.HIDDEN),
    )
    hidden[:3], ends, moves = trip.twists[3, :3], range(3 + stride, 1500, stride), []
    for end in ends:
        # The IMU is sampled half as often as the steps may end.
        rows = np.arange((end - stride) // 2 * 2, end + 1, 2)
        parts = sampled(
            trip.t[rows], samples[rows], np.array(mount[:3]), *trip.t[[end - stride, end]]
        )
        moves.append((stride / 400, composed(parts)))
        INERTIAL.advance(state, hidden, *moves[-1])
    np.testing.assert_allclose(SPACE.minus(state, trip.poses[ends[-1]]), 0, atol=0.02)
    for dt, increment in reversed(moves):
        INERTIAL.advance(state, hidden, -dt, increment)
    np.testing.assert_allclose(SPACE.minus(state, trip.poses[3]), 0, atol=1e-9)


@QUICK
@given(SEEDS, st.sampled_from([SPATIAL, PLANAR, SPATIAL[:2]]))
def test_a_direct_sensor_s_slopes_are_its_own(seed, names):
    generator, space = np.random.default_rng(seed), pose_space(names)
    d, table = space.tangent_dim, np.ones((4, linearising.COLUMNS))
    table[:, : roles.FEATURES] = generator.normal(size=(4, roles.FEATURES))
    state, hidden = space.normalise(generator.normal(size=space.dim)), generator.normal(size=d + 4)
    kernel = np.eye(3, roles.FEATURES), generator.normal(size=(5, 7))

    def row(error):
        own = (
            space.plus(state, error[:d])[None],
            (hidden + error[d:])[None],
            np.zeros((1, 2 * d + 4, 2 * d + 4)),
        )
        return linearising.rows(
            own, np.ones((2, 4)), 1e-3, table, *kernel, pose_axes(space), np.empty(0), d
        )[0]

    middle = row(np.zeros(2 * d + 4))
    slopes = [(middle - row(nudge))[:, -2] / 1e-6 for nudge in 1e-6 * np.eye(2 * d + 4)]
    np.testing.assert_allclose(np.transpose(slopes), middle[:, :-2], atol=0.02)


def test_a_mount_is_linear_in_the_features():
    trip = drone(1, 0)

    def features(own):
        return np.hstack([own.poses[:, :3], se3.matrix(own.poses).reshape(-1, 9), own.twists])

    mounted = features(trip) @ roles.at_mount(ASKEW).T
    np.testing.assert_allclose(mounted[1:-1], features(trip.at(ASKEW))[1:-1], atol=1e-4)


@QUICK
@given(SEEDS)
def test_rows_in_turn_are_one_kalman_update(seed):
    generator, space = np.random.default_rng(seed), pose_space(SPATIAL[:2])
    root, slopes = generator.normal(size=(2, 5, 5))
    covariance, misses = root @ root.T, 0.2 * generator.uniform(size=5)
    gain = covariance @ slopes.T @ np.linalg.inv(slopes @ covariance @ slopes.T + np.eye(5))
    gaussians = np.zeros((1, 2)), np.zeros((1, 3)), covariance[None].copy()
    loops.take(
        gaussians,
        np.column_stack([slopes, misses, np.ones(5)])[None],
        coordinate_kinds(space),
        KALMAN,
    )
    np.testing.assert_allclose(np.hstack(gaussians[:2])[0], gain @ misses, atol=1e-9)
    np.testing.assert_allclose(gaussians[2][0], covariance - gain @ slopes @ covariance, atol=1e-9)


def test_an_error_is_split_into_its_white_and_its_slow_part():
    generator, slow = np.random.default_rng(0), np.zeros(20_000)
    for row in range(1, len(slow)):
        slow[row] = (
            np.exp(-0.1 / 5) * slow[row - 1]
            + 2 * (1 - np.exp(-0.2 / 5)) ** 0.5 * generator.normal()
        )
    found = ridge.white_and_slow(0.1 * np.arange(len(slow)), generator.normal(slow, 0.5))
    assert found == pytest.approx((0.5, 2, 5), rel=0.35)


@QUICK
@given(st.floats(-89, 89), st.floats(-180, 180), st.floats(-2e4, 2e4), st.floats(-2e4, 2e4))
def test_geodetic_coordinates_come_back(latitude, longitude, east, north):
    where = Georeference.at((latitude, longitude, 300.0))
    fix = where.to_geodetic([east + 1, north, 12])
    assert where.from_geodetic(*fix) == pytest.approx([east + 1, north, 12], abs=1e-4)


def test_a_degree_of_latitude_is_as_long_as_it_should_be():
    north = Georeference.at((45, 7, 0)).from_geodetic(45.001, 7)
    assert north[:2] == pytest.approx([0, 111.132], abs=2e-3)


@pytest.mark.parametrize("text", ["48", "48,11,5,1", "91,0,0", "48N,11E", "nan,1,1", ""])
def test_a_bad_datum_is_named(text):
    with pytest.raises(KbrError, match="LAT,LON,ALT"):
        checked_datum(text)

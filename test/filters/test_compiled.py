"""Each compiled loop against a plain numpy reference."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from kbr_filter.compiled import neighbours
from kbr_filter.compiled.numbering import numbered
from kbr_filter.filters.beliefs import bank
from kbr_filter.filters.beliefs import particle_loops as particles
from kbr_filter.filters.beliefs import sample_loops as weights
from kbr_filter.geometry import manifold
from kbr_filter.geometry.manifold import coordinate_kinds
from kbr_filter.inference.rules import weighted_rule
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.motion import kinematics
from kbr_filter.motion.model import NO_ODOMETRY, Motion
from kbr_filter.motion.odometry import body_increments
from kbr_filter.sensors.vectors import comparing, embedding
from kbr_filter.sensors.vectors.field import ObservationField

PLANAR = StateSpace(("x", "y", "yaw"), ("yaw",))
SPATIAL = StateSpace(("x", "y", "z", "qx", "qy", "qz", "qw"))
SPACES = st.sampled_from([StateSpace(("a", "b", "c"), ("a", "c")), PLANAR, SPATIAL])
GENERATORS = st.integers(0, 9999).map(np.random.default_rng)


def some_motion(space, generator):
    return Motion(space, generator.uniform(0.5, 2, (space.tangent_dim, kinematics.COLUMNS)))


@given(SPACES, GENERATORS)
def test_manifold_matches_the_state_space(space, generator):
    kinds, d = coordinate_kinds(space), space.tangent_dim
    state, step = space.normalise(generator.normal(0, 2, space.dim)), generator.uniform(-1, 1, d)
    moved = state.copy()
    manifold.plus(moved, step, kinds)
    assert space.minus(moved, state) == pytest.approx(step)
    assert manifold.minus(moved[None], np.arange(1), state, kinds)[:, 0] == pytest.approx(step)

    scales = np.full(d, 1.5)
    point, slope = manifold.embed(state, kinds, scales, space.embedded_dim)
    assert point == pytest.approx(space.embed(state, scales))
    nudged = space.embed(space.plus(state, 1e-7 * np.eye(d)), scales)
    assert slope == pytest.approx((nudged - point) / 1e-7, abs=1e-5)


@given(SPACES, GENERATORS)
def test_moments_match_the_state_space(space, generator):
    centre = space.normalise(generator.normal(0, 2, space.dim))
    states = space.plus(centre, generator.normal(0, 0.02, (30, space.tangent_dim)))
    masses = generator.dirichlet(np.ones(30))
    mean, covariance = np.empty(space.dim), np.empty((space.tangent_dim,) * 2)
    manifold.moments(states, np.arange(30), masses, coordinate_kinds(space), mean, covariance)
    expected_mean, expected_covariance = space.moments(states, masses)
    assert space.minus(mean, expected_mean) == pytest.approx(0, abs=1e-4)
    assert covariance == pytest.approx(expected_covariance, abs=3e-5)


@given(SPACES, GENERATORS)
def test_a_move_has_the_stated_jacobian_and_is_undone_by_body_increments(space, generator):
    motion, d = some_motion(space, generator), space.tangent_dim
    start, pace = space.normalise(generator.normal(size=space.dim)), generator.normal(size=d)

    def moved(error):
        state, velocity = space.plus(start, error[:d]), pace + error[d:]
        return state, velocity, motion.advance(state, velocity, 0.05, None)

    state, velocity, (jacobian, noise) = moved(np.zeros(2 * d))
    for column, error in enumerate(1e-6 * np.eye(2 * d)):
        other, other_velocity, _ = moved(error)
        change = np.concatenate([space.minus(other, state), other_velocity - velocity]) / 1e-6
        assert change == pytest.approx(jacobian[:, column], abs=2e-4)
    assert np.linalg.eigvalsh(noise).min() > 0
    tau = motion.constants[:, kinematics.PERSISTENCE]
    step = pace * tau * -np.expm1(-0.05 / tau)
    assert body_increments(space, start[None], state[None])[0] == pytest.approx(step)


def test_particles_move_like_a_gaussian():
    generator = np.random.default_rng(0)
    motion, count = some_motion(PLANAR, generator).with_agility(1e-3), 40_000
    state, velocity = np.array([1.0, 2.0, 3.1]), np.array([1.0, 0.2, 0.5])
    clouds = np.tile(state, (count, 1)), np.tile(velocity, (count, 1))
    normals = generator.normal(size=6 * count)
    states, velocities = particles.move(
        *clouds, 0.3, NO_ODOMETRY, motion.kinds, motion.constants, normals
    )
    noise = motion.advance(state, velocity, 0.3, None)[1]
    errors = np.hstack([PLANAR.minus(states, state), velocities - velocity])
    assert errors.mean(axis=0) == pytest.approx(0, abs=1e-3)
    assert np.cov(errors.T) == pytest.approx(noise, abs=0.03 * noise.max())


@given(GENERATORS, st.integers(1, 400), st.integers(1, 40))
def test_the_tree_finds_the_nearest(generator, size, count):
    points, query = generator.integers(0, 6, (size, 3)) + 0.0, generator.uniform(-1, 7, 3)
    order, axes = neighbours.arrange(points)
    rows, squares = neighbours.nearest(points[order], axes, 0, size, query, count)
    assert squares == pytest.approx(np.sort(np.sum((points - query) ** 2, axis=1))[:count])
    assert np.sum((points[order][rows] - query) ** 2, axis=1) == pytest.approx(squares)


@given(GENERATORS)
def test_the_embedding_is_kernel_ridge_regression(generator):
    points, query = generator.normal(size=(25, 2)), generator.normal(size=2)
    order, axes = neighbours.arrange(points)
    points, values = points[order], generator.normal(size=(25, 1))
    field = ObservationField(
        np.vstack([points, points[:1]]),
        np.append(axes, 0),
        np.vstack([values, values[:1]]),
        np.ones(26),
        np.array([0, 25, 26]),
        np.array([[0]]),
        np.array([False]),
        np.array([[1.5, 0.1]]),
    )

    def kernel(a, b):
        a, b = (a - query) / 1.5, (b - query) / 1.5
        return 1 / (1 + cdist(a, b, "sqeuclidean")) + embedding.LEVEL + embedding.TREND * a @ b.T

    at = query + 1e-6 * np.array([[0, 0], [1, 0], [0, 1]])
    mu = np.linalg.solve(kernel(points, points) + 0.1 * np.eye(25), kernel(points, at))
    dense = (values - values.mean())[:, 0] @ mu + values.mean()
    expected, variance = embedding.expect(field.arrays, 0, query, np.eye(2))
    assert expected[:, 0] == pytest.approx([dense[0], *(dense[1:] - dense[0]) / 1e-6], abs=1e-4)
    assert variance == pytest.approx(1.1 + embedding.LEVEL - kernel(at[:1], points)[0] @ mu[:, 0])


@given(GENERATORS)
def test_thinning_is_unbiased_and_keeps_heavy_entries(generator):
    masses, total = generator.dirichlet(np.full(60, 0.3)), np.zeros(60)
    for phase in (np.arange(400) + 0.5) / 400:
        chosen, boosts = weights.thin(masses, 12, phase)
        assert len(set(chosen)) == len(chosen) <= 13
        assert set(np.flatnonzero(masses > 1 / 12)) <= set(chosen)
        total[chosen] += masses[chosen] * boosts / 400
    assert total == pytest.approx(masses, abs=1e-3)


@given(GENERATORS)
def test_the_sparse_transfer_is_a_matrix_product(generator):
    targets = generator.integers(0, 50, (50, 4)).astype(np.int32)
    shares = generator.dirichlet(np.ones(4), 50).astype(np.float32)
    rows, masses, sums = (
        generator.permutation(50)[:20],
        generator.dirichlet(np.ones(20)),
        np.zeros(50),
    )
    dense = np.zeros((50, 50))
    np.add.at(dense, (np.arange(50)[:, None], targets), shares)
    reached, moved = weights.transfer(masses, rows, targets, shares, sums, 50, 0.5)
    assert np.bincount(reached, moved, 50) == pytest.approx(masses @ dense[rows], abs=1e-6)
    assert not sums.any()


@given(GENERATORS, st.sampled_from([1e-3, 0.1]))
def test_with_every_sample_active_the_update_is_the_dense_weighted_rule(generator, ridge):
    features = generator.uniform(-1, 1, (40, 3)).astype(np.float32)
    prior, gains = generator.dirichlet(np.ones(40)), generator.uniform(0.5, 1.5, 3)
    observation = np.array([0.2, np.nan, -0.4])
    scaled = np.vstack([features, observation])[:, [0, 2]] * gains[[0, 2]]
    gram = np.exp(-cdist(scaled, scaled, "sqeuclidean") / 2)
    dense = np.maximum(weighted_rule(prior, gram[:40, :40], gram[40, :40], ridge), 0)
    rows = np.arange(40)
    squares, offsets = comparing.compare(observation, rows, features, gains, np.zeros(3, bool))
    found = weights.weighted_rule(offsets, rows, prior, np.exp(-squares / 2), ridge, 40)
    assert np.maximum(found, 0) == pytest.approx(dense, abs=1e-4)


@given(GENERATORS, st.integers(1, 3))
def test_a_gaussian_factor_is_a_kalman_update(generator, measured):
    root, slopes = generator.normal(size=(6, 8)), generator.normal(size=(measured, 3))
    covariance, residuals = root @ root.T, generator.normal(size=measured)
    states, velocities, covariances = np.zeros((1, 3)), np.zeros((1, 3)), covariance[None].copy()
    factor, kinds = (
        ((slopes.T @ residuals)[None], (slopes.T @ slopes)[None]),
        np.full(3, manifold.PLAIN),
    )
    bank.condition((states, velocities, covariances), np.ones(1, bool), *factor, kinds)
    jacobian = np.pad(slopes, [(0, 0), (0, 3)])
    gain = np.linalg.solve(
        jacobian @ covariance @ jacobian.T + np.eye(measured), jacobian @ covariance
    ).T
    assert [*states[0], *velocities[0]] == pytest.approx(gain @ residuals)
    assert covariances[0] == pytest.approx(covariance - gain @ jacobian @ covariance)


@given(GENERATORS, st.integers(1, 10**6))
def test_rows_are_numbered_as_they_first_appear(generator, largest):
    rows = generator.integers(largest, size=(30, 3)) * 64
    distinct, places = numbered(rows)
    assert distinct.tolist() == list(dict.fromkeys(rows.ravel().tolist()))
    assert np.array_equal(distinct[places], rows)


@given(GENERATORS, st.floats(0, 0.999))
def test_resampling_gives_each_row_its_share(generator, phase):
    weights = generator.dirichlet(np.full(20, 0.3))
    counts = np.bincount(particles.draw(weights, 50, phase), minlength=20)
    assert np.abs(counts - 50 * weights).max() <= 1

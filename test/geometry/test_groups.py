"""SE(2) and SE(3) obey the same laws, and one pose graph serves both."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from kbr_filter.geometry import se2, se3
from kbr_filter.registration.chains import bridged
from kbr_filter.registration.pose_graph import (
    Edges,
    edge_factors,
    gauss_newton_step,
    information_of,
    prior_factors,
)

GENERATORS = st.integers(0, 999).map(np.random.default_rng)
pytestmark = pytest.mark.parametrize("group", [se2, se3], ids=["se2", "se3"])


def any_poses(group, generator, count=6, size=1.0):
    steps = generator.uniform(-1.7, 1.7, (count, group.STEP)) * size
    return group.plus(np.array(group.IDENTITY), steps)


def assert_same(group, poses, others, tolerance=1e-9):
    assert np.abs(group.minus(poses, others)).max() < tolerance


@given(GENERATORS)
def test_each_operation_has_its_inverse_for_one_pose_and_for_many(group, generator):
    a, b = any_poses(group, generator), any_poses(group, generator)
    assert_same(group, group.compose(a, group.between(a, b)), b)
    assert_same(group, group.plus(a, group.minus(b, a)), b)
    assert_same(group, group.compose(group.inverse(a), b), group.between(a, b))
    assert_same(group, group.compose(a[0], b[0]), group.compose(a, b)[0])
    assert_same(group, group.compose(a[0], b)[1], group.compose(a[0], b[1]))


@given(GENERATORS)
def test_points_move_as_scipy_moves_them(group, generator):
    poses, points = any_poses(group, generator), generator.normal(size=(6, group.PLACE))
    full = se3.from_planar(poses) if group is se2 else poses
    padded = np.pad(points, [(0, 0), (0, 3 - group.PLACE)])
    wanted = (Rotation.from_quat(full[:, 3:]).apply(padded) + full[:, :3])[:, : group.PLACE]
    assert group.apply(poses, points) == pytest.approx(wanted)
    assert group.apply(poses[0], points)[0] == pytest.approx(wanted[0])
    assert_same(se3, se3.from_matrix(se3.matrix(full[0]), full[0, :3]), full[0])


@given(GENERATORS)
def test_a_twist_makes_the_move_that_it_was_taken_from(group, generator):
    twist = generator.normal(size=group.STEP)
    (move,) = group.at_twist(twist, np.array([0.05]))
    assert group.twist_of(move, 0.05) == pytest.approx(twist, abs=0.02)


@given(GENERATORS)
def test_the_graph_takes_its_shape_from_the_edges(group, generator):
    true, nodes = any_poses(group, generator), np.arange(6)
    information = information_of(np.full((5, group.STEP), 0.01))
    edges = Edges(nodes[:-1, None] + [0, 1], group.between(true[:-1], true[1:]), information)
    rough = poses = group.plus(
        true, generator.normal(0, 0.05, (6, group.STEP)) * (nodes > 0)[:, None]
    )
    for _ in range(5):
        priors = prior_factors(nodes, group.minus(poses, rough), np.where(nodes, 30, 1e-3)[:, None])
        step = gauss_newton_step([edge_factors(group, poses, edges), priors], 6, group.STEP)
        poses = group.plus(poses, step)
    assert_same(group, poses, true, 1e-3)


@pytest.mark.parametrize(("drift", "closes"), [(0.005, True), (0.1, False)])
def test_a_gap_is_bridged_only_if_the_chain_meets_its_end(group, drift, closes):
    true = any_poses(group, np.random.default_rng(0), size=0.2)
    known = np.where(np.isin(range(6), [0, 5])[:, None], true, np.nan)

    def chain(rows, _start):
        return group.plus(true[rows], np.outer(rows, np.eye(group.STEP)[0]) * drift)

    found = bridged(group, known, np.zeros(6), chain)
    assert np.isfinite(found).all() == closes
    if closes:
        assert_same(group, found, true, 0.01)

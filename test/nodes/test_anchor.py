"""Where the map joins the tf tree."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kbr_filter.geometry.se3 import compose, from_planar
from kbr_filter.geometry.states import PLANAR, SPATIAL, pose_space
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.logs.bags.writer import build_header, build_message, pose_fields
from kbr_filter.nodes.filter.anchor import Anchor, OdometryPose
from kbr_filter.nodes.filter.frames import Frames
from kbr_filter.sensors.alignment.tf_tree import TfTree

MS = 10**6
POSES = st.tuples(st.floats(-9, 9), st.floats(-9, 9), st.floats(-3, 3)).map(from_planar)
OF_BASE, OF_MARKER = Frames("map", "odom", "base_link"), Frames("map", "odom", "marker")
CAMERA = [0.2, 0.1, 0.5, -0.5, 0.5, -0.5, 0.5]


def tell(tree, parent, child, pose, ms=None):
    parts = dict(zip(("translation", "rotation"), pose_fields(pose).values(), strict=True))
    fields = {"header": build_header((ms or 0) * MS, parent), "child_frame_id": child}
    transform = build_message("geometry_msgs/msg/TransformStamped", **fields, transform=parts)
    tree.add([transform], ms is None, "map")


def assert_same(pose, other):
    assert pose[:3] == pytest.approx(other[:3], abs=1e-6)
    assert abs(np.dot(pose[3:], other[3:])) == pytest.approx(1)


@given(POSES, POSES, POSES, POSES)
def test_tf_composes_to_the_estimate_whatever_the_motion_topic_says(estimate, on_tf, raw, mount):
    tree = TfTree()
    tell(tree, "base_link", "marker", mount)
    tell(tree, "odom", "base_link", on_tf, 100)
    tell(tree, "map", "odom", raw, 100)
    for wheels in (OdometryPose("base_link", raw), None):
        link = Anchor(tree, pose_space(PLANAR)).after_estimate(
            100 * MS, estimate, OF_MARKER, wheels
        )
        assert (link.child, link.drifts) == ("odom", True)
        assert_same(compose(compose(link.pose, on_tf), mount), estimate)


@given(POSES, POSES)
def test_a_cameras_pose_places_the_base_or_the_topics_odom(estimate, raw):
    tell(tree := TfTree(), "base_link", "marker", CAMERA)
    anchor, camera = Anchor(tree, pose_space(SPATIAL)), compose(estimate, CAMERA)
    alone = anchor.after_estimate(MS, camera, OF_MARKER, None)
    assert (alone.child, alone.drifts) == ("base_link", False)
    assert_same(alone.pose, estimate)
    driven = anchor.after_estimate(MS, camera, OF_MARKER, OdometryPose("base_link", raw))
    assert driven.child == "odom"
    assert_same(compose(driven.pose, raw), estimate)


def test_a_state_whose_frame_tf_lacks_is_taken_for_the_odometrys_child():
    tell(tree := TfTree(), "odom", "base_footprint", from_planar([1, 0, 0]), 100)
    wheels = OdometryPose("base_footprint", from_planar([7, 7, 1]))
    link = Anchor(tree, pose_space(PLANAR)).after_estimate(
        100 * MS, from_planar([3, 0, 0]), OF_MARKER, wheels
    )
    assert_same(link.pose, from_planar([2, 0, 0]))


def test_an_estimate_waits_for_tf_to_reach_its_stamp():
    tell(tree := TfTree(), "odom", "base_link", from_planar([0, 0, 0]), 100)
    anchor = Anchor(tree, pose_space(PLANAR))
    assert anchor.after_estimate(150 * MS, from_planar([5, 0, 0]), OF_BASE, None) is None
    tell(tree, "odom", "base_link", from_planar([1, 0, 0]), 200)
    link = anchor.after_tf(OF_BASE, None)
    assert link.stamp_ns == 200 * MS
    assert_same(link.pose, from_planar([4.5, 0, 0]))
    # A silent tf does not hold the correction up for ever.
    assert_same(
        anchor.after_estimate(2000 * MS, from_planar([9, 0, 0]), OF_BASE, None).pose,
        from_planar([8, 0, 0]),
    )


def test_a_position_without_a_heading_only_shifts_the_odom_frame():
    tell(tree := TfTree(), "odom", "base_link", from_planar([1, 1, 2]), 100)
    link = Anchor(tree, StateSpace(("x", "y"))).after_estimate(
        100 * MS, from_planar([3, 4, 0]), OF_BASE, None
    )
    assert_same(link.pose, from_planar([2, 3, 0]))


def test_the_tree_survives_a_loop_a_bad_pose_and_a_clock_that_jumps_back():
    tree = TfTree()
    for parent, child in ("ab", "ba"):
        tell(tree, parent, child, from_planar([1, 0, 0]), 5000)
    tell(tree, "a", "b", [np.nan] * 7, 5100)
    assert (tree.ancestry("b"), tree.newest_ns("a", "b")) == (["b", "a"], 5000 * MS)
    tell(tree, "a", "b", from_planar([2, 0, 0]), 10)
    assert tree.newest_ns("a", "b") == 10 * MS
    assert tree.pose("a", "elsewhere", 0) is None

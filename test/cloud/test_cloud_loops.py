"""The 3-D lidar's compiled loops against plain references."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from kbr_filter.geometry import se3
from kbr_filter.sensors.cloud import icp, planes
from kbr_filter.sensors.cloud.table import Numbering, cells_of, keys_at
from kbr_filter.sensors.cloud.voxels import voxels_of

GENERATORS = st.integers(0, 9999).map(np.random.default_rng)


def any_pose(generator):
    return np.r_[generator.normal(0, 20, 3), Rotation.from_quat(generator.normal(size=4)).as_quat()]


def sheet(generator, count):
    return generator.uniform(-8, 8, (count, 3)) * [1, 1, 0]


@given(GENERATORS, st.sampled_from([2, 50, 10_000]))
def test_equal_cells_get_equal_numbers(generator, extent):
    points, numbering = generator.uniform(-extent, extent, (3000, 3)), Numbering()
    rows = np.concatenate([numbering.add(keys_at(part)) for part in np.split(points, 3)])
    assert np.array_equal(cells_of(numbering.keys[rows]), np.floor(points))
    assert numbering.count == len(np.unique(np.floor(points), axis=0))


@given(GENERATORS, st.integers(0, planes.LEVELS - 1))
def test_a_residual_is_the_height_above_the_plane_and_has_its_slope(generator, level):
    pose = any_pose(generator)
    fitted = planes.planes_of(
        voxels_of([se3.apply(pose, sheet(generator, 9000))], 1.0, np.zeros(3))
    )
    points, step = sheet(generator, 30) / 2 + [0, 0, 0.1], generator.normal(0, 1e-5, 6)
    rows, moved = (icp.residuals(fitted, points, at, level) for at in (pose, se3.plus(pose, step)))
    assert np.median(np.abs(np.abs(rows[:, 6]) - 0.1)) < 1e-3
    assert np.median(np.abs(moved[:, 6] - rows[:, 6] - rows[:, :6] @ step)) < 1e-8


def test_slabs_give_the_planes_of_the_whole(monkeypatch):
    generator, still = np.random.default_rng(0), np.eye(7)[6]
    voxels = voxels_of([points := generator.normal(0, [9, 5, 0.3], (9000, 3))], 1.0, np.zeros(3))
    whole = icp.residuals(planes.planes_of(voxels), points, still, 1)
    monkeypatch.setattr(planes, "SLAB", 100)
    assert icp.residuals(planes.planes_of(voxels), points, still, 1) == pytest.approx(whole)

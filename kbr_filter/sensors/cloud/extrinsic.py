"""Where a lidar sits in the state's frame, from how it moves against the truth."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array
from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import IDENTITY, PLANAR_AXES, compose, inverse
from kbr_filter.sensors.cloud.chain import Link
from kbr_filter.sensors.cloud.icp import LEVER, size_of

FEWEST_LINKS = 8
# Moves are compared over so many links, so that the truth's jitter fades.
SPAN = 4
# A mount is taken if it leaves less than this share of the misses, and moves points by so much.
CLEARLY_BETTER, SMALLEST = 0.6, 0.2
_STILL, _WEIGHTS = np.array(IDENTITY), np.repeat([1.0, LEVER], 3)


def _first_turn(own: Array, given: Array, is_planar: bool) -> Rotation:
    """It lines up the moves' directions, and their axes. What those leave open stays unturned."""
    ours, theirs = ((se3.minus(each, _STILL) * _WEIGHTS).reshape(-1, 3) for each in (own, given))
    hint = 0.03 * np.linalg.norm(ours) * np.eye(3)
    turn = Rotation.align_vectors(np.vstack([theirs, hint]), np.vstack([ours, hint]))[0]
    if is_planar and turn.apply([0, 0, 1])[2] > 0.7:
        return Rotation.from_rotvec([0, 0, turn.as_rotvec()[2]])
    return turn


def fitted_mount(links: Sequence[Link], given: Array, is_planar: bool) -> Array | None:
    """In voxels; None if the lidar's frame is as good as the state's."""
    if len(links) < FEWEST_LINKS + SPAN:
        return None
    starts, _, moves, _ = map(np.array, zip(*links, strict=True))
    rows = np.flatnonzero(starts[SPAN - 1 :] - starts[: 1 - SPAN] == SPAN - 1)
    if len(rows) < FEWEST_LINKS:
        return None
    own, axes = moves[rows], PLANAR_AXES if is_planar else list(range(6))
    for ahead in range(1, SPAN):
        own = compose(own, moves[rows + ahead])
    true = se3.between(given[starts[rows]], given[starts[rows] + SPAN])
    first = np.r_[0, 0, 0, _first_turn(own, true, is_planar).as_quat()]

    def mount_of(values: Array) -> Array:
        return se3.plus(first, values @ np.eye(6)[axes] / _WEIGHTS)

    def misses(mount: Array) -> Array:
        seen = compose(compose(mount, own), inverse(mount))
        return (se3.minus(seen, true) * _WEIGHTS)[:, axes]

    # A drive that never turns shows nothing of the lever, which then stays at zero.
    fit = least_squares(
        lambda values: np.r_[misses(mount_of(values)).ravel(), 0.05 * values],
        np.zeros(len(axes)),
        loss="soft_l1",
        f_scale=0.2,
    )
    mount = mount_of(fit.x)
    new, old = (np.linalg.norm(misses(each), axis=1).mean() for each in (mount, _STILL))
    is_clear = new < CLEARLY_BETTER * old and size_of(se3.minus(mount, _STILL)) > SMALLEST
    return mount if is_clear else None

"""An estimate as a satellite fix."""

from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.geometry.geodesy import GEODETIC, Georeference
from kbr_filter.inference.spaces import StateSpace

NO_FIX, FIX, COVARIANCE_KNOWN = -1, 0, 3
# Of a height that the state lacks.
ANY_HEIGHT = 1e6


def fix_fields(
    where: Georeference, space: StateSpace, mean: Array, covariance: Array, is_lost: bool
) -> dict[str, Any]:
    """Those of a NavSatFix, apart from its header."""
    axes, spread = space.error_axes, np.diag([0.0, 0.0, ANY_HEIGHT * (len(space.position) < 3)])
    turn = where.matrix[:, : len(axes)]
    return {
        **dict(zip(GEODETIC, where.to_geodetic(mean[space.position]).tolist(), strict=True)),
        "status": {"status": NO_FIX if is_lost else FIX},
        "position_covariance": (spread + turn @ covariance[axes][:, axes] @ turn.T).ravel(),
        "position_covariance_type": COVARIANCE_KNOWN,
    }

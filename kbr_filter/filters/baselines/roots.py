"""Square roots of covariances that rounding may have spoilt."""

import numpy as np
from scipy.linalg.lapack import dpotrf

from kbr_filter.base.arrays import Array
from kbr_filter.inference.spaces import nearest_psd


def definite(covariance: Array) -> tuple[Array, Array]:
    """The covariance, repaired if rounding has made it indefinite, and its Cholesky factor."""
    # numpy's own checks would take ten times as long.
    factor, failure = dpotrf(covariance, lower=True)
    if not failure:
        return covariance, factor
    repaired = nearest_psd(covariance)
    repaired += np.eye(len(repaired)) * (1e-9 * repaired.max() + 1e-18)
    return repaired, np.linalg.cholesky(repaired)


def square_root(covariance: Array) -> Array:
    return definite(covariance)[1].T

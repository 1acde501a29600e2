"""Products with the covariance matrix of the leave-one-out errors of kriging and least squares.

The errors are linear in the observations, so the model gives their covariance. An observation that
the others cannot predict has a row and a column of zeros.
"""

import numpy as np

from fpcore._types import Floats
from fpcore.solvers.kriging.process import Process

_INESTIMABLE = 1e-9  # The others cannot predict an observation whose leverage is this near to 1.


def kriging_covariances(process: Process, variances: Floats, columns: Floats) -> Floats:
    """Return the covariance of kriging's leave-one-out errors times columns of shape (n, k).

    The errors are D P y, where D is the diagonal matrix of their `variances` (Dubrule 1983). As
    P y has the covariance P, theirs is D P D.
    """
    if not process.scale:
        return np.zeros(columns.shape)
    variances = variances[:, np.newaxis]
    projected = np.empty(columns.shape)
    projected[process.order] = process.equations.project((variances * columns)[process.order])
    return np.asarray(variances * projected / (process.scale * process.trend.spread**2))


def least_squares_covariances(design: Floats, sd: Floats, columns: Floats) -> Floats:
    """Return the covariance of the deleted residuals of least squares times columns (n, k).

    `design` (n, p) is orthonormal, and `sd` (n,) holds the roots of the error variances V. With
    H the hat matrix and A = diag(1 / (1 − H_ii)), the covariance is A (I − H) V (I − H) A.
    """
    leverages = np.einsum("np,np->n", design, design)
    inflation = 1 / np.where(leverages > 1 - _INESTIMABLE, np.inf, 1 - leverages)[:, np.newaxis]

    def residuals(values: Floats) -> Floats:
        return np.asarray(values - design @ (design.T @ values))

    variances = np.square(sd)[:, np.newaxis]
    return np.asarray(inflation * residuals(variances * residuals(inflation * columns)))

"""What all predictors share in finding the joint covariance of their totals."""

import numpy as np

from fpcore._types import Floats
from fpcore.runtime.machine import require_memory


def require_joint_memory(size: int, entries_per_domain: int = 0) -> None:
    """Refuse a covariance of so many domains, if it and each domain's entries exceed memory."""
    require_memory(
        32 * int(size) * (int(size) + int(entries_per_domain)),
        f"The joint covariance of {size:,} domains",
        "Ask for fewer domains, or leave out joint=True.",
    )


def covariance_of_draws(draws: Floats) -> Floats:
    """Return the covariance (k, k) of equally likely draws of shape (draws, k)."""
    deviations = draws - draws[0]  # Equal draws then give exactly 0.
    deviations -= deviations.mean(axis=0)
    return np.asarray(deviations.T @ deviations / len(draws))


def with_variances(covariance: Floats, variances: Floats) -> Floats:
    """Return the matrix that has a covariance's correlations and these variances."""
    old = np.diagonal(covariance)
    factors = np.sqrt(np.divide(np.maximum(variances, 0), old, np.zeros(len(old)), where=old > 0))
    rescaled = covariance * np.outer(factors, factors)
    np.fill_diagonal(rescaled, variances)
    return np.asarray(rescaled)

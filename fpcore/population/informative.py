"""Whether a unit's chance of selection depended on its response, given the model."""

import numpy as np
from scipy import special

from fpcore._types import Floats, Integers

_LEVEL = 0.01  # of each test
_NO_SPREAD = 1e-9


def is_informative(scores: Floats, weights: Floats, domains: Integers | None) -> bool:
    """Return whether survey weights depend on the standardised residuals, or on their squares.

    These are the correlation tests of Pfeffermann and Sverchkov (1999), on the weights' logarithms.
    Sampling rates that differ by domain can hide a dependence, so it is sought within them too.
    """
    is_known = np.isfinite(scores)
    scores = scores[is_known]
    logs = np.log(weights[is_known])
    if _are_correlated(scores, logs, freedom=len(scores) - 2):
        return True
    if domains is None:
        return False
    _, members, sizes = np.unique(domains[is_known], return_inverse=True, return_counts=True)
    within = logs - (np.bincount(members, logs) / sizes)[members]
    return _are_correlated(scores, within, freedom=len(scores) - len(sizes) - 1)


def _are_correlated(scores: Floats, logs: Floats, freedom: int) -> bool:
    """Return whether the scores or their squares are significantly correlated with the logs."""
    if freedom < 1 or logs.std() < _NO_SPREAD:
        return False
    critical_t = special.stdtrit(freedom, 1 - _LEVEL / 2)
    critical_correlation = critical_t / np.sqrt(freedom + critical_t**2)
    return any(
        values.std() > _NO_SPREAD and abs(np.corrcoef(values, logs)[0, 1]) > critical_correlation
        for values in (scores, scores**2)
    )

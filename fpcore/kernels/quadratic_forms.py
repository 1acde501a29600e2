"""Large quadratic forms w'Cw, by the grid method with a check on its error."""

import numpy as np

from fpcore._types import Floats
from fpcore.errors import warn
from fpcore.kernels.grid import CUTOFF_CELLS
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.sums import EXACT_PAIRS, GridSum, direct_sum, group_forms

_TOLERANCE = 1e-3  # of a variance, which is half as much of its standard error
_PROBES = 32
_LAST_RESORT_PAIRS = 5e10


def quadratic_form(kernel: Kernel, points: Floats, weights: Floats, besides: float) -> float:
    """w'Cw + besides.

    A smooth field without a nugget can leave a form that is tiny beside its terms. So direct sums
    at a few points gauge the grid's error, and too large a one calls for a better method.
    """
    pairs = len(points) ** 2 / 2
    masses = np.cumsum(np.abs(weights))
    probes = np.searchsorted(masses, masses[-1] * (np.arange(_PROBES) + 0.5) / _PROBES)
    exact = direct_sum(kernel, points, weights, points[probes])
    for cells in (CUTOFF_CELLS, 3 * CUTOFF_CELLS)[: 1 if pairs <= EXACT_PAIRS else 2]:
        sums = GridSum.of(kernel, points, points, cells)(weights)
        form = besides + float(np.einsum("i,i", weights, sums))
        errors = masses[-1] * np.sign(weights[probes]) * (sums[probes] - exact)
        doubt = abs(errors.mean()) + 2 * errors.std() / np.sqrt(_PROBES)
        if doubt <= _TOLERANCE * form:
            return form
    if pairs <= _LAST_RESORT_PAIRS:
        return besides + float(group_forms(kernel, points, weights, np.array([0, len(points)]))[0])
    warn(
        "The grid method cannot resolve this standard error, so it is raised by an allowance for "
        "the doubt. Give the covariance a nugget, a shorter range or less smoothness."
    )
    return max(form, 0) + float(doubt)

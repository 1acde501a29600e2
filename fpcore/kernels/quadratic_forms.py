"""Large quadratic forms w'Cw, by the grid method with a check on its error."""

import numpy as np

from fpcore._types import Floats
from fpcore.errors import warn
from fpcore.kernels.grid import CUTOFF_CELLS
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.sums import EXACT_PAIRS, GridSum, direct_sum, group_forms

# This relative error is allowed in a variance, and so half as much in its standard error.
_TOLERANCE = 1e-3
# The grid's sums are compared with exact ones at this many points.
_PROBES = 32
# If no grid is accurate enough, up to this many pairs are summed directly.
_LAST_RESORT_PAIRS = 5e10


def quadratic_form(kernel: Kernel, points: Floats, weights: Floats, besides: float) -> float:
    """Return the variance w'Cw + besides, for placed points (n, dims) and their weights (n,).

    C is the points' covariance matrix without the nugget. `besides` is the rest of the variance,
    such as the nugget's part, which counts in the total against which the error is judged.

    A smooth field without a nugget can leave a variance that is tiny beside its terms, so that the
    grid method's small errors swamp it. Exact sums at a few points, drawn systematically with
    probability proportional to |w|, therefore estimate the error. If it is too large, a more
    accurate grid is tried, and then the direct sum.
    """
    pairs = len(points) ** 2 / 2
    cumulative_weights = np.cumsum(np.abs(weights))
    absolute_total = cumulative_weights[-1]
    marks = absolute_total * (np.arange(_PROBES) + 0.5) / _PROBES
    probes = np.searchsorted(cumulative_weights, marks)
    exact_sums = direct_sum(kernel, points, weights, points[probes])

    cutoffs = [CUTOFF_CELLS]
    if pairs > EXACT_PAIRS:
        cutoffs.append(3 * CUTOFF_CELLS)
    for cutoff_cells in cutoffs:
        sums = GridSum.of(kernel, points, points, cutoff_cells)(weights)
        variance = besides + float(np.einsum("i,i", weights, sums))
        # Each probe gives an estimate of the whole error. The bound adds two standard errors.
        errors = absolute_total * np.sign(weights[probes]) * (sums[probes] - exact_sums)
        error_bound = abs(errors.mean()) + 2 * errors.std() / np.sqrt(_PROBES)
        if error_bound <= _TOLERANCE * variance:
            return variance

    if pairs <= _LAST_RESORT_PAIRS:
        one_group = np.array([0, len(points)])
        return besides + float(group_forms(kernel, points, weights, one_group)[0])
    warn(
        "The grid method cannot resolve this standard error, so it is raised by an allowance for "
        "the doubt. Give the covariance a nugget, a shorter range or less smoothness."
    )
    return max(variance, 0) + float(error_bound)

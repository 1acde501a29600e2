"""The covariances between the block kriging errors of several domains' totals.

In the terms of `block.py`, domain d has the error w_d'y, so two errors have the covariance
w_d'Vw_e. The variances come from `block.py`, with the kriging weights λ.
"""

import numpy as np

from fpcore._progress import progress
from fpcore._types import Floats
from fpcore.errors import warn
from fpcore.kernels.grid import CUTOFF_CELLS
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.sums import GridSum, direct_sum, grid_pays, group_sums
from fpcore.solvers.kriging import block
from fpcore.solvers.kriging.block import KrigedDomains, SortedDomains
from fpcore.solvers.kriging.equations import (
    DENSE_PRODUCTS,
    IllConditionedError,
    KrigingEquations,
    product,
)

_EXACT_PAIRS = 1e8  # A job with this few pairs of units is summed directly throughout.
_LAST_RESORT_PAIRS = 5e10  # If no grid is accurate enough, so many pairs are summed directly.
# A grid must repeat a domain's variance to this relative error, twice what `quadratic_form` allows.
_TOLERANCE = 2e-3


def error_covariance(equations: KrigingEquations, domains: SortedDomains, own: Floats) -> Floats:
    """Return the covariance of the domains' errors, of shape (domains, domains).

    `own` holds the part of each variance that is due to the nuggets of the unobserved units.
    """
    try:
        batches = list(block.kriged_batches(equations, domains))
    except IllConditionedError:
        batches = list(block.kriged_from_neighbors(equations, domains))
    kriged = KrigedDomains(
        weights=np.column_stack([batch.weights for batch in batches]),
        variances=np.concatenate([batch.variances for batch in batches]),
    )
    weights = kriged.weights
    # Weights from neighbours leave some of the trend to the estimated coefficients.
    gaps = domains.design_totals - product(weights.T, equations.design)
    covariance = equations.kernel.nugget * product(weights.T, weights)
    covariance += gaps @ equations.coefficient_covariance @ gaps.T

    if _sums_directly(len(weights), domains):
        covariance += _direct_forms(equations, domains, weights)
    else:
        of_field = kriged.variances - np.diagonal(covariance)
        allowed = _TOLERANCE * (kriged.variances + own)
        covariance += _forms_by_domain(equations, domains, weights, of_field, allowed)
    np.fill_diagonal(covariance, kriged.variances + own)
    return np.asarray((covariance + covariance.T) / 2)


def _sums_directly(n: int, domains: SortedDomains) -> bool:
    """Return whether one pass over all pairs is quicker than a grid for each domain."""
    rows, dimensions = domains.points.shape
    pairs = (n + rows) ** 2 / 2
    is_slower = grid_pays(pairs / len(domains), n + rows / 2, dimensions)
    return n <= DENSE_PRODUCTS and (pairs <= _EXACT_PAIRS or not is_slower)


def _direct_forms(equations: KrigingEquations, domains: SortedDomains, weights: Floats) -> Floats:
    """Return the field's part Λ'CΛ − Λ'c − c'Λ + B'CB, summing over every pair of units."""
    kernel = equations.kernel
    observed = equations.points
    between_rows = np.zeros((len(domains), len(domains)))
    for d in progress(range(len(domains)), "Covariances"):
        domain = domains.part(d, d + 1)
        later = domains.part(d, len(domains))
        sums = direct_sum(kernel, domain.points, domain.weights, later.points)
        between_rows[d, d:] = between_rows[d:, d] = later.totals(sums)

    c = group_sums(kernel, domains.points, domains.weights, domains.offsets, observed)
    cross = product(c, weights)
    among_observed = product(kernel.correlations(observed, observed).T, weights)
    return kernel.partial_sill * product(weights.T, among_observed) - cross - cross.T + between_rows


def _forms_by_domain(
    equations: KrigingEquations,
    domains: SortedDomains,
    weights: Floats,
    diagonal: Floats,
    allowed: Floats,
) -> Floats:
    """Return the field's part w_d'Cw_e, with a grid from each domain to itself and the later ones.

    All of w_d and w_e goes through one grid, so that its errors cancel. It is accurate enough if
    it repeats the known `diagonal` to within the error `allowed`.
    """
    kernel = equations.kernel
    observed = equations.points
    n = len(observed)
    forms = np.empty((len(domains), len(domains)))
    is_resolved = np.zeros(len(domains), dtype=bool)
    for d in progress(range(len(domains)), "Covariances"):
        domain = domains.part(d, d + 1)
        later = domains.part(d, len(domains))
        sources = np.concatenate([observed, domain.points])
        targets = np.concatenate([observed, later.points])
        w = np.concatenate([weights[:, d], -domain.weights])
        for cutoff_cells in _accuracies(sources, targets):
            sums = _sums(kernel, sources, w, targets, cutoff_cells)
            row = np.einsum("n,nk->k", sums[:n], weights[:, d:]) - later.totals(sums[n:])
            forms[d, d:] = forms[d:, d] = row
            if cutoff_cells is None or abs(row[0] - diagonal[d]) <= allowed[d]:
                is_resolved[d] = True
                break
    if not is_resolved.all():
        warn(
            "The grid method cannot resolve the covariances between these totals, so the errors of "
            "contrasts may be off. Give the field a nugget, a shorter range or less smoothness."
        )
    return forms


def _accuracies(sources: Floats, targets: Floats) -> list[float | None]:
    """Return the grids' cutoffs that are to be tried in turn. None stands for the direct sum."""
    pairs = len(sources) * len(targets)
    if not grid_pays(pairs, len(sources) + len(targets), sources.shape[1]):
        return [None]
    if pairs <= _LAST_RESORT_PAIRS:
        return [CUTOFF_CELLS, 3 * CUTOFF_CELLS, None]
    return [CUTOFF_CELLS, 3 * CUTOFF_CELLS]


def _sums(
    kernel: Kernel, sources: Floats, weights: Floats, targets: Floats, cutoff_cells: float | None
) -> Floats:
    """Return covariance sums at the targets, on a grid with that cutoff or else directly."""
    if cutoff_cells is None:
        return direct_sum(kernel, sources, weights, targets)
    return GridSum.of(kernel, sources, targets, cutoff_cells)(weights)

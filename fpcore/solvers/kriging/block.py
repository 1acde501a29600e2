"""Finite population block kriging of totals by domain.

The method is that of Ver Hoef (2008), as in Dumelle et al. (2022, section 1.1.3). A domain's
unobserved total is b'y, and its predictor is λ'y over the sample. So the prediction error is w'y,
where w is λ on the sample and −b on the domain's rows, and the mean squared error is w'Vw for the
covariance matrix V of both.

Predictions and variances have the shape (domains,). The variances leave out the nuggets of the
unobserved units, which the caller adds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fpcore._progress import progress
from fpcore._types import Floats, Integers
from fpcore.kernels.grid import principal_axes
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.neighbors import NeighborSearch, spatial_order
from fpcore.kernels.quadratic_forms import quadratic_form
from fpcore.kernels.sums import EXACT_PAIRS, grid_pays, group_forms, group_sums, summation
from fpcore.kernels.sweep import SweptSums, WeightedPoints
from fpcore.solvers.base import SampleArrays, Solver, System
from fpcore.solvers.dense import Dense
from fpcore.solvers.kriging.equations import (
    DENSE_PRODUCTS,
    IllConditionedError,
    KrigingEquations,
    product,
)
from fpcore.solvers.kriging.large_domains import LargeDomain, first_sweeps, krige_large_domains
from fpcore.solvers.vecchia import Vecchia

_EXACT_FORM_PAIRS = 1e8  # A job with this few pairs of units is summed directly throughout.
_LEAST_SWEPT_ROWS = 20_000  # A smaller domain does not repay the setting up of a sweep.
_ENTRIES_PER_BATCH = 2**21  # This bounds the arrays of shape (n, domains).
_ENTRIES_SWEPT_AHEAD = 2**24  # This bounds the sums that `swept_together` keeps.
_FEW_DOMAINS = 16  # So many domains always get an exact variance each.
_LOCAL_NEIGHBORS = 60  # A variance's bound uses this many observations around each row.
_LOCAL_DENSE = 1200  # It uses the dense solver if they are no more than this in all.
_POINTS_PER_SEARCH = 2**16
_NEGLIGIBLE_MISFIT = 0.2  # This is a share of the standard error of a domain's mean.


@dataclass(frozen=True, eq=False)
class SortedDomains:
    """Unobserved rows, sorted by domain. Domain d has the rows offsets[d] to offsets[d + 1]."""

    points: Floats  # (rows, dimensions), placed
    weights: Floats  # (rows,): b, summed over the units that a row stands for
    offsets: Integers  # (domains + 1,)
    design_totals: Floats  # (domains, p): X'b, on the trend's orthonormal basis
    swept: Sequence[SweptSums | None] | None = None  # (domains,), if `swept_together` has them

    def __len__(self) -> int:
        return len(self.design_totals)

    def totals(self, values: Floats) -> Floats:
        """Return each domain's Σ b × value, from one value for each row."""
        return np.add.reduceat(values * self.weights, self.offsets[:-1])

    def part(self, start: int, stop: int) -> "SortedDomains":
        """Return the domains from `start` up to, but not including, `stop`."""
        offsets = self.offsets[start : stop + 1]
        rows = slice(offsets[0], offsets[-1])
        return SortedDomains(
            points=self.points[rows],
            weights=self.weights[rows],
            offsets=offsets - offsets[0],
            design_totals=self.design_totals[start:stop],
            swept=None if self.swept is None else self.swept[start:stop],
        )

    def as_large(self, d: int, observed: Floats) -> LargeDomain:
        """Return one domain in the form that a sweep takes."""
        own = self.part(d, d + 1)
        points = own.points
        if points.shape[1] == 3:
            axes = principal_axes(points)
            points = np.einsum("nk,ka->na", points, axes)
            observed = np.einsum("nk,ka->na", observed, axes)
        parts = WeightedPoints.in_memory(points, own.weights)
        return LargeDomain(parts, observed, own.design_totals[0])


class _Route(IntEnum):
    """The ways to sum a domain's covariances, from the smallest domains to the largest."""

    DIRECT = 0
    GRID = 1
    SWEEP = 2


class KrigedDomains(NamedTuple):
    """The kriging weights of some domains, and their variances."""

    weights: Floats  # λ, of shape (n, domains)
    variances: Floats


def sort_by_domain(
    points: Floats, b: Floats, domains: Integers, design_totals: Floats
) -> tuple[SortedDomains, Integers]:
    """Sort the rows that have a weight by domain, and return them with the domains that have any.

    The domains with the fewest rows come first. A single domain's rows are not copied.
    """
    size = len(design_totals)
    if not b.all():
        rows = np.flatnonzero(b)
        points = points.take(rows, axis=0)
        b = b[rows]
        domains = domains[rows]
    if size == 1:
        return SortedDomains(points, b, np.array([0, len(b)]), design_totals), np.arange(1)

    sizes = np.bincount(domains, minlength=size)
    ascending = np.argsort(sizes, kind="stable")
    # NumPy sorts small integer types by radix, in linear time.
    ranks = np.argsort(ascending).astype(np.min_scalar_type(size))
    order = np.argsort(ranks[domains], kind="stable")
    occupied = ascending[sizes[ascending] > 0]
    offsets = np.append(0, np.cumsum(sizes[occupied]))
    in_order = points.take(order, axis=0)
    return SortedDomains(in_order, b[order], offsets, design_totals[occupied]), occupied


def swept_together(
    kernels: Sequence[Kernel], observed: Floats, domains: SortedDomains
) -> list[SortedDomains]:
    """Return the domains once for each kernel, with the sums of one sweep that all kernels share.

    The kernels must place the points alike. If the sums would take much memory, none is made.
    """
    large = np.flatnonzero(_routes(len(observed), domains) == _Route.SWEEP)
    if len(kernels) * len(large) * len(observed) > _ENTRIES_SWEPT_AHEAD:
        return [domains] * len(kernels)
    with_sums = []
    for sums in first_sweeps(kernels, [domains.as_large(d, observed) for d in large.tolist()]):
        by_domain = dict(zip(large.tolist(), sums, strict=True))
        with_sums.append(replace(domains, swept=[by_domain.get(d) for d in range(len(domains))]))
    return with_sums


def needs_variance_bounds(system: System, domains: int) -> bool:
    """Return whether iterating over the whole sample once for each domain would cost too much."""
    is_large = len(system.sample.points) > DENSE_PRODUCTS
    return not system.exact and is_large and domains > _FEW_DOMAINS


def krige_domains(
    equations: KrigingEquations, values: Floats, domains: SortedDomains
) -> tuple[Floats, Floats]:
    """Return each domain's best linear unbiased predictor λ'values, and its variance w'Vw.

    `values` has shape (n,). This is quickest if the domains' sizes ascend.
    """
    estimates = []
    variances = []
    for batch in kriged_batches(equations, domains):
        estimates.append(np.einsum("nk,n->k", batch.weights, values))
        variances.append(batch.variances)
    return np.concatenate(estimates), np.concatenate(variances)


def kriged_batches(equations: KrigingEquations, domains: SortedDomains) -> Iterator[KrigedDomains]:
    """Yield the best linear unbiased weights and the variances, for a few domains at a time."""
    n = len(equations.points)
    routes = _routes(n, domains)
    exact_pairs = EXACT_PAIRS if n * len(domains.weights) <= EXACT_PAIRS else 0

    batches = list(_batches(routes, most=max(_ENTRIES_PER_BATCH // n, 1)))
    for start, stop in progress(batches, "Domains") if len(batches) > 1 else batches:
        batch = domains.part(start, stop)
        if routes[start] == _Route.SWEEP:
            yield _krige_by_sweeps(equations, batch, exact_pairs)
        elif routes[start] == _Route.GRID:
            singles = [batch.part(d, d + 1) for d in range(len(batch))]
            yield _krige_on_grid(equations, singles, exact_pairs)
        else:
            yield _krige_directly(equations, batch)


def _routes(n: int, domains: SortedDomains) -> Integers:
    """Return the quickest `_Route` for each domain, given n observations."""
    sizes = np.diff(domains.offsets)
    pairs = sizes * (n + sizes / 2)
    dimensions = domains.points.shape[1]
    on_grid = grid_pays(pairs, n + sizes, dimensions) & (pairs.sum() > _EXACT_FORM_PAIRS)
    by_size = np.where(sizes >= _LEAST_SWEPT_ROWS, _Route.SWEEP, _Route.GRID)
    return np.where(on_grid, by_size, _Route.DIRECT)


def _batches(routes: Integers, most: int) -> Iterator[tuple[int, int]]:
    """Yield the start and stop of runs of at most `most` domains that are summed the same way."""
    changes = 1 + np.flatnonzero(np.diff(routes))
    for run_start, run_stop in pairwise([0, *changes.tolist(), len(routes)]):
        for start in range(run_start, run_stop, most):
            yield start, min(start + most, run_stop)


def _krige_by_sweeps(
    equations: KrigingEquations, domains: SortedDomains, exact_pairs: float
) -> KrigedDomains:
    """Return the kriging weights (n, domains) and the variances, from a sweep over each domain.

    A domain for which the sweep is slow or too rough goes through `_krige_on_grid`.
    """
    large = [domains.as_large(d, equations.points) for d in range(len(domains))]
    swept = domains.swept or first_sweeps([equations.kernel], large)[0]
    weights = np.empty((len(equations.points), len(domains)))
    variances = np.empty(len(domains))
    failed = []
    for d, kriged in enumerate(krige_large_domains(equations, large, swept, exact_pairs > 0)):
        if kriged is None:
            failed.append(d)
        else:
            weights[:, d] = kriged.weights
            variances[d] = kriged.variance
    if failed:
        singles = [domains.part(d, d + 1) for d in failed]
        weights[:, failed], variances[failed] = _krige_on_grid(equations, singles, exact_pairs)
    return KrigedDomains(weights, variances)


def _krige_directly(equations: KrigingEquations, domains: SortedDomains) -> KrigedDomains:
    """Return the kriging weights (n, domains) and the variances, summing over every pair of units.

    With c = Cb at the observations, the variance is λ'Σλ − 2λ'c + b'Cb.
    """
    kernel = equations.kernel
    c = group_sums(kernel, domains.points, domains.weights, domains.offsets, equations.points).T
    solution = equations.solve(c, domains.design_totals.T)
    b_c_b = group_forms(kernel, domains.points, domains.weights, domains.offsets)
    variances = np.einsum("nk,nk->k", solution.weights, solution.covariances - 2 * c) + b_c_b
    return KrigedDomains(solution.weights, variances)


def _krige_on_grid(
    equations: KrigingEquations, singles: Sequence[SortedDomains], exact_pairs: float
) -> KrigedDomains:
    """Return the kriging weights (n, domains) and the variances, with covariance sums on a grid.

    Each of the `singles` holds one domain. The terms of λ'Σλ − 2λ'c + b'Cb nearly cancel. All of w
    goes through one grid, so that the grid's errors cancel too.
    """
    kernel = equations.kernel
    observed = equations.points
    c = [summation(kernel, one.points, observed, exact_pairs)(one.weights) for one in singles]
    design_totals = np.concatenate([one.design_totals for one in singles])
    weights = equations.solve(np.column_stack(c), design_totals.T).weights

    sample_nuggets = kernel.nugget * np.einsum("nk,nk->k", weights, weights)
    variances = np.empty(len(singles))
    for d, domain in enumerate(singles):
        points = np.concatenate([observed, domain.points])
        w = np.concatenate([weights[:, d], -domain.weights])
        variances[d] = quadratic_form(kernel, points, w, sample_nuggets[d])
    return KrigedDomains(weights, variances)


def krige_domains_with_bounds(
    equations: KrigingEquations, values: Floats, domains: SortedDomains, scale: float
) -> tuple[Floats, Floats]:
    """Return each domain's best linear unbiased predictor, and a close upper bound on its variance.

    This takes p + 1 solves however many domains there are. The variance is that of simple kriging
    plus that due to the coefficients. Only the first is approximate: it uses the observations near
    the domain, and more could only lower it.

    The `values` have `scale` times the kernel's covariance.
    """
    n, p = equations.design.shape
    # Column 0 of the solution is α = Σ⁻¹(y − Xβ). The others are H, for which β = H'y.
    solution = equations.solve(np.column_stack([values, np.zeros((n, p))]), np.eye(p, p + 1, 1))
    trend = values - solution.covariances[:, 0]
    beta = equations.design.T @ trend  # This is least squares, for X is orthonormal.
    beta_covariance = product(solution.weights[:, 1:].T, solution.covariances[:, 1:])

    misfits = trend - equations.design @ beta
    allowed = _NEGLIGIBLE_MISFIT**2 * scale * equations.neighborhood.variance * len(domains) / n
    sums = equations.sums_to(domains.points, EXACT_PAIRS / (p + 1))
    if sums is None or np.mean(misfits**2) > allowed:
        raise IllConditionedError

    # These are c'α and c'H for each domain, where c = Cb at the observations.
    totals = np.column_stack([domains.totals(sums(column)) for column in solution.weights.T])
    estimates = domains.design_totals @ beta + totals[:, 0]
    # With M the coefficients' covariance and g = X'b − X'Σ⁻¹c, they add g'Mg to the variance.
    g_m = domains.design_totals @ beta_covariance - totals[:, 1:]
    variances = np.einsum("dp,pd->d", g_m, np.linalg.solve(beta_covariance, g_m.T))

    search = NeighborSearch(equations.points)
    for d in progress(range(len(domains)), "Domains"):
        variances[d] += _local_variance(equations, search, domains.part(d, d + 1))
    return estimates, variances


def _local_variance(
    equations: KrigingEquations, search: NeighborSearch, domain: SortedDomains
) -> float:
    """Return the simple kriging variance of one domain's total, given the observations near it."""
    found = []
    for start in range(0, len(domain.points), _POINTS_PER_SEARCH):
        chunk = domain.points[start : start + _POINTS_PER_SEARCH]
        found.append(np.unique(search.nearest(chunk, _LOCAL_NEIGHBORS)))
    points = equations.points[np.unique(np.concatenate(found))]
    points = points[spatial_order(points)]

    # The variance does not depend on the values, and simple kriging has no design.
    zeros = np.zeros(len(points))
    kernel = equations.kernel.isotropic()
    solver: Solver = Dense() if len(points) <= _LOCAL_DENSE else Vecchia()
    system = solver._prepare(SampleArrays(points, zeros[:, np.newaxis], kernel.space))
    without_trend = replace(domain, design_totals=np.empty((1, 0)), swept=None)
    _, variances = krige_domains(KrigingEquations(system, kernel), zeros, without_trend)
    return float(variances[0])


def krige_domains_from_neighbors(
    equations: KrigingEquations, values: Floats, domains: SortedDomains
) -> tuple[Floats, Floats]:
    """Return each domain's sum of predictions from the nearest observations, and its variance.

    No system larger than a neighbourhood is solved, so this serves where the whole sample's is too
    ill-conditioned. The variance is w'Vw for the weights used, plus that due to the coefficients.
    """
    beta = equations.coefficients(values[:, np.newaxis])[:, 0]
    residuals = values - equations.design @ beta
    estimates = domains.design_totals @ beta
    variances = np.empty(len(domains))
    for d, kriged in enumerate(kriged_from_neighbors(equations, domains)):
        estimates[d] += kriged.weights[:, 0] @ residuals
        variances[d] = kriged.variances[0]
    return estimates, variances


def kriged_from_neighbors(
    equations: KrigingEquations, domains: SortedDomains
) -> Iterator[KrigedDomains]:
    """Yield each domain's simple kriging weights on the nearest observations, and its variance."""
    kernel = equations.kernel
    for d in progress(range(len(domains)), "Domains"):
        domain = domains.part(d, d + 1)
        all_weights = np.zeros(len(equations.points))
        for chunk, by_site in equations.neighborhood.weights(domain.points):
            all_weights += by_site.T @ domain.weights[chunk]
        used = np.flatnonzero(all_weights)
        weights = all_weights[used]
        design_gap = domain.design_totals[0] - weights @ equations.design[used]

        nonspatial = kernel.nugget * float(weights @ weights)
        nonspatial += float(design_gap @ equations.coefficient_covariance @ design_gap)
        points = np.concatenate([equations.points[used], domain.points])
        w = np.concatenate([weights, -domain.weights])
        if len(w) ** 2 / 2 > _EXACT_FORM_PAIRS:
            variance = quadratic_form(kernel, points, w, nonspatial)
        else:
            one_group = np.array([0, len(w)])
            variance = nonspatial + group_forms(kernel, points, w, one_group)[0]
        yield KrigedDomains(all_weights[:, np.newaxis], np.array([variance]))

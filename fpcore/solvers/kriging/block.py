"""Block kriging of weighted totals by domain (Dumelle et al. 2022, section 1.1.3).

A domain's prediction error is w'y, where w is the kriging weights λ on the sample and −b on the
domain's unobserved units. Its variance is w'Vw.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fpcore._progress import progress
from fpcore._types import Booleans, Floats, Integers
from fpcore.kernels.neighbors import NeighborSearch, spatial_order
from fpcore.kernels.quadratic_forms import quadratic_form
from fpcore.kernels.sums import EXACT_PAIRS, grid_pays, group_forms, group_sums, summation
from fpcore.solvers.base import SampleArrays, Solver
from fpcore.solvers.dense import Dense
from fpcore.solvers.kriging.equations import DENSE_PRODUCTS, Equations, UnresolvedError, product
from fpcore.solvers.vecchia import Vecchia

_EXACT_FORM_PAIRS = 1e8  # a job this small is summed directly throughout
_ENTRIES_PER_BATCH = 2**21  # of the n × domains arrays
_FEW_DOMAINS = 16
_LOCAL_NEIGHBORS = 60
_LOCAL_DENSE = 1200
_NEGLIGIBLE_MISFIT = 0.2  # of the standard error of a domain's mean


@dataclass(frozen=True, eq=False)
class Domains:
    """Unobserved units, sorted by domain. Domain d has the rows offsets[d] to offsets[d + 1]."""

    points: Floats  # placed
    weights: Floats  # b, summed over the units that a row stands for
    offsets: Integers
    trends: Floats  # (domains, p): X'b

    def __len__(self) -> int:
        return len(self.trends)

    def part(self, first: int, last: int) -> "Domains":
        offsets = self.offsets[first : last + 1]
        rows = slice(offsets[0], offsets[-1])
        return Domains(
            self.points[rows], self.weights[rows], offsets - offsets[0], self.trends[first:last]
        )


def solves_locally(exact: bool, observations: int, domains: int) -> bool:
    """Whether iterating over the whole sample once per domain would cost too much."""
    return not exact and observations > DENSE_PRODUCTS and domains > _FEW_DOMAINS


def krige_domains(equations: Equations, values: Floats, domains: Domains) -> tuple[Floats, Floats]:
    """λ'values, and w'Vw without the unobserved units' nuggets. It is quickest if sizes ascend."""
    n, sizes = len(values), np.diff(domains.offsets)
    pairs = sizes * (n + sizes / 2)
    large = grid_pays(pairs, n + sizes, domains.points.shape[1]) & (pairs.sum() > _EXACT_FORM_PAIRS)
    exact_pairs = EXACT_PAIRS if n * sizes.sum() <= EXACT_PAIRS else 0
    estimates, variances = np.empty((2, len(domains)))
    batches = list(_batches(large, max(_ENTRIES_PER_BATCH // n, 1)))
    for first, last in progress(batches, "Domains") if len(batches) > 1 else batches:
        part = domains.part(first, last)
        if large[first]:
            weights, variances[first:last] = _krige_large(equations, part, exact_pairs)
        else:
            weights, variances[first:last] = _krige_small(equations, part)
        estimates[first:last] = np.einsum("nk,n->k", weights, values)
    return estimates, variances


def _batches(large: Booleans, most: int) -> Iterator[tuple[int, int]]:
    edges = [0, *(1 + np.flatnonzero(np.diff(large))).tolist(), len(large)]
    for start, end in pairwise(edges):
        for first in range(start, end, most):
            yield first, min(first + most, end)


def _krige_small(equations: Equations, domains: Domains) -> tuple[Floats, Floats]:
    """Every sum is direct, so the blocks of w'Vw can be summed apart."""
    units = equations.kernel, domains.points, domains.weights, domains.offsets
    c = group_sums(*units, equations.points).T
    weights, covered = equations.solve(c, domains.trends.T)
    return weights, np.einsum("nk,nk->k", weights, covered - 2 * c) + group_forms(*units)


def _krige_large(
    equations: Equations, domains: Domains, exact_pairs: float
) -> tuple[Floats, Floats]:
    """All of w goes through one grid, so that the grid's errors cancel as the blocks do."""
    kernel, observed = equations.kernel, equations.points
    each = [domains.part(d, d + 1) for d in range(len(domains))]
    c = [summation(kernel, one.points, observed, exact_pairs)(one.weights) for one in each]
    weights = equations.solve(np.column_stack(c), domains.trends.T)[0]
    variances = kernel.nugget * np.einsum("nk,nk->k", weights, weights)
    for d, one in enumerate(each):
        points = np.concatenate([observed, one.points])
        w = np.concatenate([weights[:, d], -one.weights])
        variances[d] = quadratic_form(kernel, points, w, besides=variances[d])
    return weights, variances


def krige_domains_locally(
    equations: Equations, values: Floats, domains: Domains, scale: float
) -> tuple[Floats, Floats]:
    """The same estimates from p + 1 solves in all, and a close upper bound on their variances.

    The variance is that of simple kriging plus that due to the coefficients. Only the first is
    approximate: it uses the observations near the domain, and more could only lower it.
    The values have `scale` times the kernel's covariance.
    """
    n, p = equations.design.shape
    # Column 0 is Σ⁻¹ times the residuals. The rest are H, which weighs data into coefficients.
    solved, covered = equations.solve(
        np.column_stack([values, np.zeros((n, p))]), np.eye(p, p + 1, 1)
    )
    coefficients = equations.design.T @ (values - covered[:, 0])  # the design is orthonormal
    covariance = product(solved[:, 1:].T, covered[:, 1:])
    misfits = values - covered[:, 0] - equations.design @ coefficients
    allowed = _NEGLIGIBLE_MISFIT**2 * scale * equations.nearby.variance * len(domains) / n
    sums = equations.sums_to(domains.points, EXACT_PAIRS / (p + 1))
    if sums is None or np.mean(misfits**2) > allowed:
        raise UnresolvedError
    totals = np.column_stack(
        [
            np.add.reduceat(sums(column) * domains.weights, domains.offsets[:-1])
            for column in solved.T
        ]
    )
    gaps = domains.trends @ covariance - totals[:, 1:]
    variances = np.einsum("dp,pd->d", gaps, np.linalg.solve(covariance, gaps.T))

    search = NeighborSearch(equations.points)
    for d in progress(range(len(domains)), "Domains"):
        variances[d] += _local_variance(equations, search, domains.part(d, d + 1))
    return domains.trends @ coefficients + totals[:, 0], variances


def krige_domains_from_neighbors(
    equations: Equations, values: Floats, domains: Domains
) -> tuple[Floats, Floats]:
    """Return each domain's sum of predictions from the nearest observations, and its variance.

    No system larger than a neighbourhood is solved, so this serves where the whole sample's is too
    ill-conditioned. The variance is w'Vw for the weights used, plus that due to the coefficients.
    """
    beta = equations.coefficients(values[:, np.newaxis])[:, 0]
    estimates, variances = np.empty((2, len(domains)))
    for d in progress(range(len(domains)), "Domains"):
        domain = domains.part(d, d + 1)
        weights = np.zeros(len(values))
        for chunk, by_site in equations.nearby.weights(domain.points):
            weights += by_site.T @ domain.weights[chunk]
        near = np.flatnonzero(weights)
        weights = weights[near]
        gap = domain.trends[0] - weights @ equations.design[near]
        estimates[d] = weights @ values[near] + gap @ beta
        besides = equations.kernel.nugget * float(weights @ weights)
        besides += float(gap @ equations.coefficient_covariance @ gap)
        points = np.concatenate([equations.points[near], domain.points])
        w = np.concatenate([weights, -domain.weights])
        if len(w) ** 2 / 2 > _EXACT_FORM_PAIRS:
            variances[d] = quadratic_form(equations.kernel, points, w, besides)
        else:
            whole = np.array([0, len(w)])
            variances[d] = besides + group_forms(equations.kernel, points, w, whole)[0]
    return estimates, variances


def _local_variance(equations: Equations, search: NeighborSearch, domain: Domains) -> float:
    step = 2**16
    chunks = (domain.points[start : start + step] for start in range(0, len(domain.points), step))
    near = np.unique(
        np.concatenate([np.unique(search.nearest(c, _LOCAL_NEIGHBORS)) for c in chunks])
    )
    points = equations.points[near]
    points = points[spatial_order(points)]
    solver: Solver = Dense() if len(near) <= _LOCAL_DENSE else Vecchia()
    kernel, nothing = equations.kernel.isotropic(), np.zeros(len(near))
    local = Equations(solver._prepare(SampleArrays(points, nothing[:, None], kernel.space)), kernel)
    without_trend = Domains(domain.points, domain.weights, domain.offsets, np.empty((1, 0)))
    return float(krige_domains(local, nothing, without_trend)[1][0])

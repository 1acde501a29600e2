"""The tapered solver (Furrer, Genton and Nychka 2006; Kaufman, Schervish and Nychka 2008)."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import degrees, exp
from typing import ClassVar

import numpy as np
from scipy.sparse import csr_array

from fpcore._types import Floats, Integers
from fpcore.covariance import parameters, with_parameters
from fpcore.kernels.kernel import Kernel, Taper
from fpcore.kernels.neighbors import NeighborSearch, bounds
from fpcore.kernels.tapered import search_tree, tapered_matrix
from fpcore.kernels.vecchia import SINGULAR, SingularError, Terms, conditionals
from fpcore.solvers.base import Likelihood, SampleArrays, Solver, System
from fpcore.solvers.information import derivative_terms
from fpcore.solvers.sparse import cholesky

_STEP = 1e-6  # of the finite differences
_VARIANCE_NEIGHBORS = 100
_PILOT_PATCHES, _PILOT_PATCH_SIZE = 8, 300


@dataclass(frozen=True)
class Tapered(Solver):
    """Multiplies the covariance by a Wendland taper of `order` 0, 1 or 2 that ends at `radius`.

    Estimates are biased unless the radius is several times the range: see docs/large-samples.md.
    """

    radius: float
    order: int = 1

    def __post_init__(self) -> None:
        Taper(self.radius, self.order)

    def _prepare(self, sample: SampleArrays) -> System:
        return TaperedSystem(sample, Taper(self.radius, self.order))


@dataclass(frozen=True, eq=False)
class TaperedSystem:
    sample: SampleArrays
    taper: Taper

    @cached_property
    def elimination_order(self) -> Integers:
        """Along the longest axis, which keeps the matrix within a narrow band."""
        points = self.sample.points
        return np.argsort(points[:, bounds(points)[1].argmax()], kind="stable")

    @property
    def reach(self) -> float:
        return self.taper.radius

    def terms(self, kernel: Kernel) -> Terms:
        z, factor = self.sample.columns, self.factor(kernel)
        solved, logdet = factor.solved, factor.logdet
        gram = np.einsum("np,nq->pq", z, solved)
        if not kernel.varying:
            return Terms(len(z), logdet, gram)

        # The library has no selected inverse, so each derivative costs a factorisation, save one:
        # scaling both variances scales V, which gives the larger one's derivative from the other's.
        variances = kernel.partial_sill, kernel.nugget
        larger = int(variances[1] > variances[0])
        d_logdet, products = (
            np.empty(len(kernel.derivatives)),
            np.empty((len(kernel.derivatives), *z.shape)),
        )
        for j, name in enumerate(kernel.derivatives):
            if j != larger:
                moved, step = _move(kernel, name, typical_variance=exp(logdet / len(z)))
                other = self.factor(moved)
                d_logdet[j] = (other.logdet - logdet) / step
                products[j] = (other.multiply(solved) - factor.multiply(solved)) / step
        smaller = 1 - larger
        d_logdet[larger] = (len(z) - variances[smaller] * d_logdet[smaller]) / variances[larger]
        products[larger] = (z - variances[smaller] * products[smaller]) / variances[larger]
        return Terms(
            len(z), logdet, gram, d_logdet, *derivative_terms(solved, products, gram, factor.solve)
        )

    def factor(self, kernel: Kernel) -> "TaperedFactor":
        tapered = Kernel(kernel.covariance, kernel.space, factored=True, taper=self.taper)
        return TaperedFactor(self.sample, tapered, self.elimination_order)

    def pilot(self) -> Likelihood | None:
        """The least squares residuals of a few compact patches."""
        points = self.sample.points
        if len(points) < 3 * _PILOT_PATCHES * _PILOT_PATCH_SIZE:
            return None
        starts = np.arange(_PILOT_PATCHES) * (len(points) // _PILOT_PATCHES)
        rows = np.add.outer(starts, np.arange(_PILOT_PATCH_SIZE)).ravel()
        sample = SampleArrays(points[rows], self.sample.columns[rows, -1:], self.sample.space)
        return replace(self, sample=sample)

    def adapted(self, kernel: Kernel) -> System:
        return self


class TaperedFactor:
    exact: ClassVar[bool] = False

    def __init__(self, sample: SampleArrays, kernel: Kernel, order: Integers) -> None:
        self._sample, self._kernel = sample, kernel
        self._order, self._restore = order, np.argsort(order)
        self._points = kernel.place(sample.points[order])
        self._tree = search_tree(self._points)
        self._matrix: csr_array[np.float64] = tapered_matrix(kernel, self._tree)
        pivots, self._solve = cholesky(self._matrix)
        if not pivots.min() > SINGULAR * (kernel.partial_sill + kernel.nugget):
            raise SingularError
        self.logdet = float(np.log(pivots).sum())

    @cached_property
    def solved(self) -> Floats:
        """Σ⁻¹Z."""
        return self.solve(self._sample.columns)

    @cached_property
    def _search(self) -> NeighborSearch:
        return NeighborSearch(self._points)

    def multiply(self, columns: Floats) -> Floats:
        return np.asarray(self._matrix @ columns[self._order])[self._restore]

    def solve(self, columns: Floats) -> Floats:
        return self._solve(columns[self._order])[self._restore]

    def inverse_diagonal(self) -> Floats:
        """The reciprocal of each unit's variance given its nearest others."""
        near = self._search.nearest(self._points, _VARIANCE_NEIGHBORS + 1)
        own = near == np.arange(len(near))[:, np.newaxis]
        own[:, -1] |= ~own.any(axis=1)  # crowded out by units at the same place
        others = near[~own].reshape(len(near), -1)
        return 1 / conditionals(self._kernel, self._points, self._points, others)[1][self._restore]

    def krige(self, points: Floats) -> tuple[Floats, Floats]:
        """Variances condition on the nearest observations: a solve for each would be slow."""
        cross = tapered_matrix(self._kernel, self._tree, points)
        near = self._search.nearest(points, _VARIANCE_NEIGHBORS)
        variances = conditionals(self._kernel, self._points, points, near)[1]
        return cross @ self.solved[self._order], variances

    def smooth(self, points: Floats, columns: Floats) -> Floats:
        cross = tapered_matrix(self._kernel, self._tree, points)
        return np.asarray(cross @ self.solve(columns)[self._order])


def _move(kernel: Kernel, name: str, typical_variance: float) -> tuple[Kernel, float]:
    """The kernel a small step along one parameter of `Terms`, and that step."""
    value = parameters(kernel.covariance)[name] or 0.0
    if name in ("partial_sill", "nugget"):
        step = _STEP * max(value, typical_variance)
        moved = value + step
    else:
        step = -_STEP  # downward, for a ratio may be at its limit of 1
        moved = value + degrees(step) if name == "angle" else value * exp(step)
    return Kernel(with_parameters(kernel.covariance, **{name: moved}), kernel.space), step

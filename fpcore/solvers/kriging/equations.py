"""The universal kriging equations Σλ = c + Xμ, X'λ = t, solved under the true covariance.

Σ is the covariance matrix of the n observations, and X is their design, whose p columns are
orthonormal. The target has covariances c with the observations and covariates t. The unknowns are
the kriging weights λ and the Lagrange multipliers μ.

A dense factor solves the equations directly. An approximate one only preconditions conjugate
gradients, so the weights do not inherit the solver's approximation.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from fpcore._types import Floats
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.sums import EXACT_PAIRS, GridSum, Summation, summation
from fpcore.kernels.vecchia import SingularError
from fpcore.runtime.machine import memory_limit
from fpcore.solvers.base import System
from fpcore.solvers.dense import DenseSystem
from fpcore.solvers.kriging.neighborhood import NeighborhoodKriging

DENSE_PRODUCTS = 5000  # Up to this many observations, Σ may be formed as a dense matrix.
_COLUMNS_FOR_DENSE = 4  # Forming it pays for this many right-hand sides.
_TOLERANCE = 1e-9  # The iterations may leave this relative excess in the error variance.
_MOST_ITERATIONS = 300
_MOST_OVERSTATED = 100  # The solver's conditional variances may be this many times the true ones.


class IllConditionedError(ArithmeticError):
    """The equations of the whole sample are too ill-conditioned to be solved accurately."""


class Solution(NamedTuple):
    """The kriging weights for each of k targets."""

    weights: Floats  # λ, of shape (n, k)
    covariances: Floats  # Σλ: the covariances of the observations with each predictor λ'y
    converged: bool = True


class Dual(NamedTuple):
    """The dual form x'β + k'α of the universal kriging predictor, for k columns of values."""

    alpha: Floats  # (n, k)
    beta: Floats  # (p, k)
    misfits: Floats  # (n, k): the values less Xβ + Σα, which an exact solve makes zero


class _LeastSquares(NamedTuple):
    """Generalised least squares under the solver's own Σ⁻¹."""

    weights: Floats  # H = Σ⁻¹XM, of shape (n, p), so that the coefficients are H'y
    covariance: Floats  # M = (X'Σ⁻¹X)⁻¹


def product(a: Floats, b: Floats) -> Floats:
    """Return a @ b from SciPy's BLAS, whose threads NumPy's BLAS would compete with."""
    if not (a.size and b.size):
        return np.zeros((len(a), b.shape[1]))
    return blas.dgemm(1, a, b)


class KrigingEquations:
    """The universal kriging equations of one sample under one covariance."""

    def __init__(self, system: System, kernel: Kernel) -> None:
        self.kernel = kernel
        self.factor = system.factor(kernel)
        self.points = kernel.place(system.sample.points)
        self.design = system.sample.design
        self.response = system.sample.response
        self._sample = system.sample

    @cached_property
    def neighborhood(self) -> NeighborhoodKriging:
        """Kriging from the nearest observations alone, under the true covariance."""
        return NeighborhoodKriging(self.kernel, self.points)

    def sums_to(self, sites: Floats, exact_pairs: float) -> Summation | None:
        """Return covariance sums from the sample to placed sites, accurate enough to krige with.

        Sums of up to `exact_pairs` pairs are direct, and larger ones may use a grid. The result is
        None if the grid is too coarse and direct sums would take too long.
        """
        sums = summation(self.kernel, self.points, sites, exact_pairs)
        if not isinstance(sums, GridSum) or self.neighborhood.is_resolved_by(sums, sites):
            return sums
        # Sums to the sample itself are repeated in every iteration, so they cannot be this slow.
        if len(self.points) * len(sites) <= EXACT_PAIRS and sites is not self.points:
            return summation(self.kernel, self.points, sites, EXACT_PAIRS)
        return None

    @cached_property
    def _gls(self) -> _LeastSquares:
        solved = self.factor.solve(self.design) if self.design.size else self.design
        covariance = np.linalg.inv(product(self.design.T, solved))
        return _LeastSquares(product(solved, covariance), covariance)

    @property
    def coefficient_covariance(self) -> Floats:
        """The covariance (X'Σ⁻¹X)⁻¹ of the coefficients, under the solver's own Σ⁻¹."""
        return self._gls.covariance

    def coefficients(self, columns: Floats) -> Floats:
        """Return the GLS coefficients (p, k) of columns (n, k), under the solver's own Σ⁻¹."""
        return product(self._gls.weights.T, columns)

    def project(self, columns: Floats) -> Floats:
        """Return P times columns, where P = Σ⁻¹ − Σ⁻¹X(X'Σ⁻¹X)⁻¹X'Σ⁻¹ has the solver's own Σ⁻¹."""
        solved = self.factor.solve(columns)
        return solved - product(self._gls.weights, product(self.design.T, solved))

    def projection_diagonal(self) -> Floats:
        """Return the diagonal of P = Σ⁻¹ − Σ⁻¹X(X'Σ⁻¹X)⁻¹X'Σ⁻¹, of shape (n,)."""
        h, m = self._gls
        through_trend = np.einsum("np,np->n", product(h, np.linalg.inv(m)), h)
        return np.asarray(self.factor.inverse_diagonal() - through_trend)

    def dual_form(self, values: Floats, tolerance: float = _TOLERANCE) -> Dual:
        """Return the dual form of the universal kriging of each column of values (n, k).

        Its equations Σα + Xβ = y, X'α = 0 are the kriging equations with c = y and t = 0.
        """
        no_trend = np.zeros((self.design.shape[1], values.shape[1]))
        solution = self.solve(values, no_trend, tolerance)
        trend = values - solution.covariances
        beta = product(self.design.T, trend)  # This is least squares, for X is orthonormal.
        return Dual(solution.weights, beta, trend - product(self.design, beta))

    def solve(self, c: Floats, t: Floats, tolerance: float = _TOLERANCE) -> Solution:
        """Return the kriging weights for each column of covariances c (n, k) and trends t (p, k).

        Iterations stop once they could remove no more than `tolerance` of the error variance.
        Where they fail, a sample of moderate size is solved densely, and a larger one raises
        IllConditionedError.
        """
        if self.factor.exact:
            h, m = self._gls
            multipliers = product(m, t) - product(h.T, c)
            covariances = c + product(self.design, multipliers)
            return Solution(self.factor.solve(covariances), covariances)
        if self._can_iterate:
            solution = self.conjugate_gradients(c, t, tolerance)
            if solution.converged:
                return solution
        if self._dense is None:
            raise IllConditionedError
        return self._dense.solve(c, t)

    @cached_property
    def _can_iterate(self) -> bool:
        """Whether products with Σ are accurate, and the solver can tell when to stop.

        A taper can make a smooth field so rough that every residual looks negligible.
        """
        overstated = np.median(self._conditional_variances) / self.neighborhood.variance
        return bool(overstated <= _MOST_OVERSTATED) and self._sample_sums is not None

    @cached_property
    def _dense(self) -> "KrigingEquations | None":
        """The same equations with an exact factor, if that is affordable and exists."""
        n = len(self.points)
        if n <= DENSE_PRODUCTS and 8 * n**2 < memory_limit():
            with suppress(SingularError):
                return KrigingEquations(DenseSystem(self._sample), self.kernel)
        return None

    @cached_property
    def _sample_sums(self) -> Summation | None:
        """Accurate products with Σ less its nugget, if they are affordable."""
        return self.sums_to(self.points, DENSE_PRODUCTS**2)

    @cached_property
    def _conditional_variances(self) -> Floats:
        """Each observation's variance given all the others, according to the solver."""
        return 1 / self.factor.inverse_diagonal()

    def conjugate_gradients(self, c: Floats, t: Floats, tolerance: float = _TOLERANCE) -> Solution:
        """Iterate towards the kriging weights by conjugate gradients, preconditioned by `project`.

        The start is the solver's own solution. No step changes X'λ, so the predictor is unbiased
        whether or not the iterations converge. Each column of c (n, k) and t (p, k) stops alone.
        """
        targets = c.shape[1]
        times_sigma = self._multiplier(targets)
        weights = self.project(c) + product(self._gls.weights, t)
        covariances = times_sigma(weights)
        direction = np.zeros_like(weights)
        previous_excess = np.ones(targets)
        active = np.ones(targets, dtype=bool)
        for _ in range(_MOST_ITERATIONS):
            residual = c - covariances
            # The part along X never shrinks, and its rounding error would swamp the rest.
            residual -= product(self.design, self.coefficients(residual))
            descent = self.project(residual)
            # The error variance exceeds its minimum by about r'Pr, and is itself of the order of
            # the sum of λ² times each observation's conditional variance.
            excess = np.einsum("nk,nk->k", residual, descent)
            magnitude = np.einsum("nk,nk,n->k", weights, weights, self._conditional_variances)
            active &= excess > tolerance * magnitude
            if not active.any():
                return Solution(weights, covariances)

            momentum = np.divide(excess, previous_excess, np.zeros_like(excess), where=active)
            direction = descent + momentum * direction
            change = np.zeros_like(direction)
            change[:, active] = times_sigma(direction[:, active])
            curvature = np.einsum("nk,nk->k", direction, change)
            active &= curvature > 0
            length = np.divide(excess, curvature, np.zeros_like(excess), where=active)
            weights = weights + length * direction
            covariances = covariances + length * change
            previous_excess = excess
        return Solution(weights, covariances, converged=False)

    def _multiplier(self, count: int) -> Callable[[Floats], Floats]:
        """Return the quickest function that multiplies up to `count` columns by the true Σ."""
        if count >= _COLUMNS_FOR_DENSE and len(self.points) <= DENSE_PRODUCTS:
            matrix = self.kernel.matrix(self.points).T
            return lambda columns: product(matrix, columns)
        # Where no affordable sums are accurate enough, those of a coarse grid must do.
        sums = self._sample_sums or summation(
            self.kernel, self.points, self.points, DENSE_PRODUCTS**2
        )

        def multiply(columns: Floats) -> Floats:
            spatial = np.column_stack([sums(column) for column in columns.T])
            return spatial + self.kernel.nugget * columns

        return multiply

"""The kriging equations Σλ = c + Xμ, X'λ = t, under the true covariance whatever the solver."""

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
from fpcore.solvers.kriging.nearby import Nearby

# Up to this many observations, many right-hand sides share a dense Σ.
DENSE_PRODUCTS = 5000
_MOST_ITERATIONS = 300
_MOST_OVERSTATED = 100  # how far the solver's conditional variances may exceed the true ones


class UnresolvedError(ArithmeticError):
    """The equations of the whole sample are too ill-conditioned to be solved accurately."""


class Dual(NamedTuple):
    """The dual form x'β + k'α of universal kriging, for each of k columns of values."""

    alpha: Floats  # (n, k)
    beta: Floats  # (p, k)
    misfits: Floats  # (n, k): the values less Xβ + Σα, which an exact solve makes zero


class Refined(NamedTuple):
    """Where the iterations ended."""

    weights: Floats  # λ
    covered: Floats  # Σλ
    converged: bool


def product(a: Floats, b: Floats) -> Floats:
    """a @ b on SciPy's BLAS, which is the one that the solvers keep busy."""
    return blas.dgemm(1, a, b) if a.size and b.size else np.zeros((len(a), b.shape[1]))


class Equations:
    def __init__(self, system: System, kernel: Kernel) -> None:
        self.kernel, self.factor = kernel, system.factor(kernel)
        self.points = kernel.place(system.sample.points)
        self.design = system.sample.columns[:, :-1]
        self._sample = system.sample

    @cached_property
    def nearby(self) -> Nearby:
        """Kriging from the nearest observations alone, under the true covariance."""
        return Nearby(self.kernel, self.points)

    def sums_to(self, sites: Floats, exact_pairs: float) -> Summation | None:
        """Return covariance sums from the sample to placed sites, accurate enough to krige with.

        The result is None if a grid is too coarse for that and direct sums would take too long.
        """
        sums = summation(self.kernel, self.points, sites, exact_pairs)
        if not isinstance(sums, GridSum) or self.nearby.is_resolved_by(sums, sites):
            return sums
        if len(self.points) * len(sites) <= EXACT_PAIRS and sites is not self.points:
            return summation(self.kernel, self.points, sites, EXACT_PAIRS)
        return None

    @cached_property
    def _trend(self) -> tuple[Floats, Floats]:
        """H = Σ⁻¹XM, whose columns weigh the data into coefficients, and M = (X'Σ⁻¹X)⁻¹."""
        solved = self.factor.solve(self.design) if self.design.size else self.design
        inverse = np.linalg.inv(product(self.design.T, solved))
        return product(solved, inverse), inverse

    @property
    def coefficient_covariance(self) -> Floats:
        """(X'Σ⁻¹X)⁻¹, under the solver's own Σ⁻¹."""
        return self._trend[1]

    def coefficients(self, columns: Floats) -> Floats:
        """Generalised least squares, under the solver's own Σ⁻¹."""
        return product(self._trend[0].T, columns)

    def project(self, columns: Floats) -> Floats:
        """P columns, with P = Σ⁻¹ − Σ⁻¹XMX'Σ⁻¹ from the solver's own Σ⁻¹."""
        solved = self.factor.solve(columns)
        return solved - product(self._trend[0], product(self.design.T, solved))

    def projection_diagonal(self) -> Floats:
        h, m = self._trend
        through_trend = np.einsum("np,np->n", product(h, np.linalg.inv(m)), h)
        return np.asarray(self.factor.inverse_diagonal() - through_trend)

    def interpolate(self, values: Floats, tolerance: float = 1e-9) -> Dual:
        """Return the dual form of the universal kriging of each column of values (n, k)."""
        no_trend = np.zeros((self.design.shape[1], values.shape[1]))
        alpha, covered = self.solve(values, no_trend, tolerance)
        beta = product(self.design.T, values - covered)  # the design is orthonormal
        return Dual(alpha, beta, values - covered - product(self.design, beta))

    def solve(self, c: Floats, t: Floats, tolerance: float = 1e-9) -> tuple[Floats, Floats]:
        """λ and Σλ, for each column of c (n, k) and t (p, k).

        Iterations stop once they could remove no more than `tolerance` of the error variance.
        Where they fail, a sample of moderate size is solved densely, and a larger one raises
        UnresolvedError.
        """
        if self.factor.exact:
            h, m = self._trend
            covered = c + product(self.design, product(m, t) - product(h.T, c))
            return self.factor.solve(covered), covered
        if self._can_iterate:
            refined = self.refine(c, t, tolerance)
            if refined.converged:
                return refined.weights, refined.covered
        if self._dense is None:
            raise UnresolvedError
        return self._dense.solve(c, t)

    @cached_property
    def _can_iterate(self) -> bool:
        """Whether products with Σ are accurate, and the solver can tell when to stop.

        A taper can make a smooth field so rough that every residual looks negligible.
        """
        overstated = np.median(self._spreads) / self.nearby.variance
        return bool(overstated <= _MOST_OVERSTATED) and self._sums is not None

    @cached_property
    def _dense(self) -> "Equations | None":
        """The same equations with an exact factor, if it is affordable and exists."""
        n = len(self.points)
        if n <= DENSE_PRODUCTS and 8 * n**2 < memory_limit():
            with suppress(SingularError):
                return Equations(DenseSystem(self._sample), self.kernel)
        return None

    @cached_property
    def _sums(self) -> Summation | None:
        return self.sums_to(self.points, DENSE_PRODUCTS**2)

    def refine(self, c: Floats, t: Floats, tolerance: float = 1e-9) -> Refined:
        """Iterate towards the solution by conjugate gradients, preconditioned by P.

        No step changes X'λ, so λ is unbiased whether or not the iterations converge.
        """
        weights = self.project(c) + product(self._trend[0], t)
        multiply = self._multiplier(c.shape[1])
        covered = multiply(weights)
        direction, before = np.zeros_like(weights), np.ones(c.shape[1])
        moving = np.ones(c.shape[1], dtype=bool)
        for _ in range(_MOST_ITERATIONS):
            residual = c - covered
            # The part along X never shrinks, and its rounding error would swamp the rest.
            residual -= product(self.design, product(self._trend[0].T, residual))
            descent = self.project(residual)
            excess = np.einsum("nk,nk->k", residual, descent)
            # The error variance is of the order of Σ λ² / diag(Σ⁻¹).
            moving &= excess > tolerance * np.einsum("nk,nk,n->k", weights, weights, self._spreads)
            if not moving.any():
                return Refined(weights, covered, True)
            direction = (
                descent + np.divide(excess, before, np.zeros_like(excess), where=moving) * direction
            )
            change = np.zeros_like(direction)
            change[:, moving] = multiply(direction[:, moving])
            curvature = np.einsum("nk,nk->k", direction, change)
            moving &= curvature > 0
            length = np.divide(excess, curvature, np.zeros_like(excess), where=moving)
            weights, covered, before = (
                weights + length * direction,
                covered + length * change,
                excess,
            )
        return Refined(weights, covered, False)

    @cached_property
    def _spreads(self) -> Floats:
        return 1 / self.factor.inverse_diagonal()

    def _multiplier(self, count: int) -> Callable[[Floats], Floats]:
        if count >= 4 and len(self.points) <= DENSE_PRODUCTS:
            matrix = self.kernel.matrix(self.points).T
            return lambda columns: product(matrix, columns)
        sums = self._sums or summation(self.kernel, self.points, self.points, DENSE_PRODUCTS**2)
        return lambda columns: (
            np.column_stack([sums(column) for column in columns.T]) + self.kernel.nugget * columns
        )
